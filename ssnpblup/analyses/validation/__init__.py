"""The LR method of Legarra and Reverter (2018): values from partial data against values from the whole."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from ssnpblup.analyses.squares import variance_factor
from ssnpblup.analyses.validation.errors import with_errors_of_model
from ssnpblup.analyses.validation.figures import FEWEST, ROUNDING, Estimate, agreement, families_of
from ssnpblup.analyses.validation.predictive import predictive_abilities
from ssnpblup.errors import InputError
from ssnpblup.inputs.reading import Inputs
from ssnpblup.inputs.spec.indexes import indexes_of
from ssnpblup.inputs.spec.schema import Spec
from ssnpblup.model.mixed_model import MixedModel, Solution
from ssnpblup.model.study import Study
from ssnpblup.solver.methods import Shared

FIGURES = ("bias", "dispersion", "correlation", "predictive_ability")
_FAR_BIAS, _FAR_DISPERSION = 0.25, 0.15
"""In genetic standard deviations, and from 1. Large data tell smaller ones from noise, but those change few choices."""
_CHANCE = 0.001
"""That a right model has any figure so many standard errors from its ideal."""


@dataclass(frozen=True)
class Solved:
    model: MixedModel
    solution: Solution
    values: np.ndarray
    """As they are published."""


@dataclass(frozen=True)
class Validation:
    animals: int
    effects: dict[str, dict[str, Estimate]]
    """The figures of each genetic effect and index, and the predictive ability of each trait, that can be had."""
    genetic_sd: dict[str, float]
    caveat: str | None

    def summary(self) -> dict[str, Any]:
        figures = {
            name: {
                key: number
                for figure, e in estimates.items()
                for key, number in ((figure, e.value), (f"{figure}_se", e.se))
            }
            for name, estimates in self.effects.items()
        }
        return {"animals": self.animals, "effects": figures, "caveat": self.caveat}

    def doubts(self) -> Iterator[tuple[str, str]]:
        """Each warning's name and text."""
        errors = -ndtri(_CHANCE / 4 / len(self.genetic_sd))
        for name, sd in self.genetic_sd.items():
            bias, dispersion = self.effects[name]["bias"], self.effects[name].get("dispersion")
            if sd and abs(bias.value) > max(_FAR_BIAS * sd, errors * bias.se):
                yield (
                    "validation-bias",
                    f"Validation: early values of {name} are too {'high' if bias.value > 0 else 'low'} by "
                    f"{abs(bias.value):.3g} (se {bias.se:.2g}), which is {abs(bias.value) / sd:.2f} genetic standard "
                    "deviations. So young animals are misplaced against older ones. Check the tuning, the groups and "
                    "the fixed effects, and the variances with `ssnpblup estimate`.",
                )
            if dispersion and abs(dispersion.value - 1) > max(_FAR_DISPERSION, errors * dispersion.se):
                yield (
                    "validation-dispersion",
                    f"Validation: the dispersion of {name} is {dispersion.value:.2f} (se {dispersion.se:.2g}), so its "
                    f"early values are too {'spread out' if dispersion.value < 1 else 'close together'}. Check the "
                    "variances and w with `ssnpblup estimate`, and the fixed effects.",
                )


def validation_animals(inputs: Inputs) -> np.ndarray:
    """The listed animals; or the genotyped ones (all, if none is) that lose their only records."""
    animals = inputs.population.validation_candidates()
    if inputs.population.validation_animals is None and inputs.genotypes:
        genotyped = np.intersect1d(animals, inputs.genotypes.animals)
        animals = genotyped if len(genotyped) else animals
    if len(animals) < FEWEST:
        raise InputError(
            f"validation has {len(animals)} animal(s) to compare, and needs at least {FEWEST}. Set an earlier "
            "validation.from, or list animals under validation.animals."
        )
    return animals


def validate(study: Study, spec: Spec, whole: Solved, partial: Solved, shared: Shared) -> Validation:
    animals, base = validation_animals(study.inputs), _base_animals(study)
    indexes = indexes_of(spec.indexes, spec.model, study.records.traits)
    families = families_of(study.animals.parents)
    of_whole, of_partial = (
        indexes.appended(solved.values[animals] - solved.values[base].mean(axis=0)) for solved in (whole, partial)
    )
    combinations, factor = study.combinations(spec), variance_factor(whole.model, whole.solution)
    genetic = factor * whole.model.least_squares.covariances.genetic
    sd = np.sqrt(np.einsum("oa,ab,ob->o", combinations, genetic, combinations).clip(0))
    rounding = ROUNDING * np.abs(combinations) @ np.sqrt(np.diag(genetic))  # an index's parts can cancel
    figures = [
        agreement(p, w, families[animals], least)
        for p, w, least in zip(of_partial.T, of_whole.T, rounding, strict=True)
    ]

    places = study.index[animals], study.index[base]
    figures = with_errors_of_model(
        figures, of_partial, combinations, places, (partial.model, whole.model), factor, shared
    )
    effects = dict(zip(indexes.columns, figures, strict=True))
    design = whole.model.design.given
    abilities = predictive_abilities(study, design, partial.model, partial.solution, partial.values, animals, families)
    for trait, ability in abilities.items():
        effects.setdefault(trait, {})["predictive_ability"] = ability

    genetic_sd = dict(zip(indexes.columns, (sd * (sd > rounding)).tolist(), strict=True))
    return Validation(len(animals), effects, genetic_sd, _caveat(spec))


def _base_animals(study: Study) -> np.ndarray:
    """Groups, the J factor and tuning let each solve find a zero of its own, so both are put on these animals."""
    assert study.records.held_out is not None
    if study.animals.base is not None:
        return np.flatnonzero(study.animals.base)
    return np.unique(study.records.animal[~study.records.held_out])


def _caveat(spec: Spec) -> str | None:
    caveats = []
    if spec.genotypes and spec.genotypes.marker_weights:
        caveats.append(
            f"Both solves use the marker weights of {spec.genotypes.marker_weights.file.name}. If those were found "
            "from data that hold the dropped records, these figures are too good."
        )
    if spec.external:
        caveats.append(
            "Both solves use the foreign proofs of all but the compared animals. Those are today's, so these figures "
            "are better than the early values would have had."
        )
    return " ".join(caveats) or None
