"""Predictive ability: how well the partial values agree with the dropped records.

An effect that was fitted beside the breeding values, to the dropped records, would carry those values into the records
that it corrects. So the further effects are the partial solve's, and the fixed ones are taken out by least squares
alone, of the records and of the predictions alike.
"""

import numpy as np

from ssnpblup.analyses.categorical import with_liability_scores
from ssnpblup.analyses.validation.figures import FEWEST, ROUNDING, Estimate, correlation
from ssnpblup.model.design import Design
from ssnpblup.model.fixed import FixedEffects
from ssnpblup.model.mixed_model import MixedModel, Solution
from ssnpblup.model.residuals import ResidualWeights
from ssnpblup.model.study import Study


def predictive_abilities(
    study: Study,
    design: Design,
    model: MixedModel,
    solution: Solution,
    values: np.ndarray,
    animals: np.ndarray,
    families: np.ndarray,
) -> dict[str, Estimate]:
    """By trait. The design is of the whole data; the model, its solution and the values are of the partial."""
    records = study.records
    assert records.held_out is not None
    genetic = np.zeros(solution.genetic.u.shape)
    genetic[study.index[:, None], study.effects] = values
    predicted = design.Z @ np.r_[np.zeros(len(solution.further)), genetic.ravel()].reshape(-1, design.traits)
    further = design.Z @ np.r_[solution.further, np.zeros(genetic.size)].reshape(-1, design.traits)
    both = np.stack([predicted, with_liability_scores(design, model, solution) - further], axis=2)
    rounding = ROUNDING * both.std(axis=0)

    # With the traits uncorrelated, so that one trait's records correct no other's. Pseudo-records get no weight.
    weights = ResidualWeights(design.patterns, model.least_squares.covariances.residual * np.eye(design.traits))
    design.X.add_product(-1.0, FixedEffects(design, weights).fit(both), both)

    owner, held_out = (values.take(design.record, mode="clip") for values in (records.animal, records.held_out))
    abilities, counted = {}, design.own_observed() & (held_out & np.isin(owner, animals))[:, None]
    for trait, name in enumerate(records.traits):
        cells = counted[:, trait]
        own, animal, counts = np.unique(owner[cells], return_inverse=True, return_counts=True)
        means = np.array([np.bincount(animal, column) / counts for column in both[cells, trait].T])
        if len(own) < FEWEST or predicted[cells, trait].std() <= rounding[trait, 0]:
            continue
        if (means.std(axis=1) > rounding[trait]).all():
            abilities[name] = correlation(means[0], means[1], families[own])
    return abilities
