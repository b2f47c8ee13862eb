"""How much the records say of each level's scale: its degrees of freedom, and its curvature."""

import numpy as np

from ssnpblup.inputs.data import Records
from ssnpblup.inputs.spec.model import Model
from ssnpblup.linalg.anderson import COPIES
from ssnpblup.model.design import Design
from ssnpblup.model.least_squares import LeastSquares
from ssnpblup.model.multiplicative import LevelScales, ScaleEquations


def scale_equations(ls: LeastSquares) -> ScaleEquations:
    scales = ls.design.scales
    assert scales
    weights, y = _left(ls, scales)
    return ScaleEquations(scales, _freedom(ls, scales), scales.sums(weights * y**2))


def shares_of_means(ls: LeastSquares) -> np.ndarray:
    """For each scaled trait, how much of a median level's squares is its mean's."""
    scales = ls.design.scales
    assert scales
    weights, y = _left(ls, scales)
    totals, sums, squares = (scales.sums(weights * y**power) for power in range(3))
    has_say = (squares > 0) & (scales.sums(weights > 0) > 1)
    return np.ma.median(np.ma.masked_array(sums**2 / (totals * squares + ~has_say), ~has_say), axis=0).filled(0)


def scales_cost(model: Model, records: Records) -> float:
    """Bytes between the rounds, beside the solver's vectors: y with P y, and the earlier rounds' scales."""
    if not model.scale_by:
        return 0
    levels = len(records.classes[model.scale_by.column].levels)
    return 8 * (len(records) * (2 * len(records.traits) + 2) + COPIES * levels * len(model.scaled_traits))


def _freedom(ls: LeastSquares, scales: LevelScales) -> np.ndarray:
    """The records of a fixed level share its unknowns equally. That is exact where it lies within one scale's level."""
    design, observed = ls.design, ls.design.own_observed()
    left, unknowns = observed.astype(float), ls.fixed.unknowns_by_level()
    for term, own in zip(design.fixed_terms, unknowns, strict=True):
        codes = term.codes[design.record] + 1
        for trait in set(scales.traits) & set(term.traits):
            counts = np.bincount(codes, observed[:, trait], len(own) + 1).clip(1)
            left[:, trait] -= (np.r_[0, own[:, trait]] / counts)[codes] * observed[:, trait]
    return scales.sums(left).clip(0)


def _left(ls: LeastSquares, scales: LevelScales) -> tuple[np.ndarray, np.ndarray]:
    """Weights, and y less the effects whose levels lie within one scale's. Its squares err on the large, safe side."""
    design, y = ls.design, ls.design.y()[:, :, 0]
    weights = ls.weights.diagonal()
    classes = [(term, np.full(design.traits, np.inf)) for term in design.fixed_terms if not term.covariates]
    for term, root in zip(design.further_terms, ls.roots, strict=False):
        classes += [] if term.covariates else [(term, term.variance * root.variances)]
    for term, variances in classes:
        codes = _nested(design, scales, term.codes, len(term.levels)) + 1
        for trait in set(scales.traits) & set(term.traits) if codes.any() else ():
            totals = np.bincount(codes, weights[:, trait]).clip(1e-300)
            means = np.bincount(codes, weights[:, trait] * y[:, trait]) / totals
            means *= 1 - (1 + totals * variances[trait]) ** -0.5
            y[:, trait] -= np.r_[0, means[1:]][codes]
    return weights, y


def _nested(design: Design, scales: LevelScales, codes: np.ndarray, levels: int) -> np.ndarray:
    """Each row's code, or -1 if its level has rows of several scales."""
    codes, one = codes[design.record], np.zeros(levels + 1, scales.codes.dtype)
    one[codes] = scales.codes
    is_spread = np.bincount(codes[one[codes] != scales.codes] + 1, minlength=levels + 1) > 0
    return np.where(is_spread[codes + 1], -1, codes)
