"""The changes of theta that leave the likelihood as it is.

Along such a direction d, sum(d_i V_i) is 0 once the fixed effects are taken out. Random vectors reveal that. A trait
that is another's covariate adds a direction that hangs on its own values.
"""

from collections.abc import Iterable
from dataclasses import replace
from itertools import permutations

import numpy as np
from scipy.linalg import orth

from ssnpblup.analyses.reml.derivatives import Variance, WorkingVariates
from ssnpblup.analyses.reml.parameters import Parameters
from ssnpblup.errors import InputError
from ssnpblup.inputs.findings import Findings
from ssnpblup.inputs.spec.matrices import listing
from ssnpblup.model.least_squares import LeastSquares
from ssnpblup.model.mixed_model import MixedModel
from ssnpblup.model.working import least_squares_of
from ssnpblup.solver.block_solver import even_blocks

_NOTHING, _DEPENDENT = 1e-14, 1e-10
_ABSORBED = 1e-7
INVOLVED = 1e-4
"""A parameter with a smaller part in a direction of length 1 is not in it."""


def flat_directions(variance: Variance, among: np.ndarray) -> np.ndarray:
    """Orthonormal columns. `among` is a mask of the parameters that may change."""
    ls, basis = variance.model.least_squares, np.eye(len(variance.theta))[:, among]
    blocks = even_blocks(basis.shape[1], 6 * (ls.size + ls.y.size))
    gram, rng, count = np.zeros((basis.shape[1],) * 2), np.random.default_rng(0), None
    while True:
        # One vector cannot show all covariances of an effect that has fewer levels than traits.
        v = ls.weighted_residuals(ls.weights.colour(rng.standard_normal(ls.y.shape)))
        gram += WorkingVariates(variance, v).gram(ls.weighted_residuals, basis, blocks)
        flat = _null_space(gram)
        if flat.shape[1] in (0, count):
            return basis @ flat
        count = flat.shape[1]


def _null_space(gram: np.ndarray) -> np.ndarray:
    squares = np.diag(gram)
    is_informed = squares > _NOTHING * max(squares.max(), 1)
    per_length = is_informed / np.sqrt(np.where(is_informed, squares, 1))
    values, vectors = np.linalg.eigh(gram * np.outer(per_length, per_length))
    return np.linalg.qr(np.where(is_informed, per_length, 1)[:, None] * vectors[:, values < _DEPENDENT])[0]


def refuse_second_residuals(model: MixedModel, parameters: Parameters, theta: np.ndarray) -> None:
    """What a linear model could not tell from its residual only changes a liability's scale. PQL would not notice."""
    if not (liabilities := model.design.categorical):
        return
    held = np.isin(np.arange(parameters.size), [np.diag(block.numbers)[liabilities] for block in parameters.residuals])
    ls = least_squares_of(replace(model.design.given, categorical=[]), model.base, parameters.covariances(theta))
    flat = flat_directions(Variance(replace(model, least_squares=ls), parameters, theta), parameters.is_free | held)
    with_residual = np.linalg.norm(flat @ flat[held].T, axis=1) > INVOLVED
    if names := parameters.names(with_residual & parameters.is_free):
        raise InputError(
            f"The data cannot separate these from the residual of a categorical trait: {listing(names)}. Remove the "
            "effect, give it only the `traits` that need it, or list it under estimate.hold. A permanent effect needs "
            "repeated records, and a genetic one relatives with records."
        )


def covariate_pairs(ls: LeastSquares) -> list[tuple[int, int]]:
    """Traits (a, b) where b's fixed effects absorb a's records: a is b's covariate, under whatever name."""
    design, pairs = ls.design, []
    observed, y = design.observed(), design.y()
    with_covariates = {trait for term in design.fixed_terms if term.covariates for trait in term.traits}
    for a, b in permutations(range(design.traits), 2):
        has_b = observed[:, b]
        if b in with_covariates and observed[has_b, a].all():
            moved = np.zeros(y.shape)
            moved[has_b, b] = y[has_b, a] - y[has_b, a].mean()
            size = np.linalg.norm(moved)
            design.X.add_product(-1.0, ls.fixed.fit(moved), moved)
            if np.linalg.norm(moved[has_b, b]) < _ABSORBED * size:
                pairs.append((a, b))
    return pairs


def covariate_directions(
    parameters: Parameters, theta: np.ndarray, pairs: list[tuple[int, int]]
) -> dict[tuple[int, int], np.ndarray]:
    """Adding c times trait a to b changes only a regression coefficient, but turns every matrix G into T G T'.

    So the likelihood is flat along that curve, but for any fixed effect of a that b lacks, and these are its tangents.
    A held matrix or a 0 can rule one out.
    """
    traits, directions = len(parameters.residuals[0].scale), {}
    for a, b in pairs:
        direction, shear = np.zeros(len(theta)), np.outer(np.arange(traits) == b, np.arange(traits) == a)
        for block in parameters.blocks:
            half = np.kron(np.eye(len(block.scale) // traits), shear) @ block.of(theta)
            direction[block.numbers] = (half + half.T) / np.outer(block.scale, block.scale)
        if not direction[~parameters.is_free].any():
            directions[a, b] = direction
    return directions


def with_directions(flat: np.ndarray, directions: Iterable[np.ndarray]) -> np.ndarray:
    more = [direction / np.linalg.norm(direction) for direction in directions]
    return orth(np.column_stack([flat, *more]), rcond=INVOLVED) if more else flat


def uninformed(flat: np.ndarray) -> np.ndarray:
    """A mask of the parameters that are a flat direction by themselves."""
    return np.square(flat).sum(axis=1) > 1 - INVOLVED


def name_flat_directions(parameters: Parameters, flat: np.ndarray, findings: Findings) -> None:
    """Breeding values hang on the genetic variances, so a model that leaves those open is refused."""
    alone = uninformed(flat)
    together = (np.linalg.norm(flat, axis=1) > INVOLVED) & ~alone
    genetic = np.isin(np.arange(len(flat)), [*np.diag(parameters.genetic.numbers), *parameters.genetic.scalars])
    cure = (
        "Remove one of these effects, give it only the `traits` that need it, or list it under estimate.hold. "
        "A permanent effect needs repeated records. A genetic one needs a pedigree or genotypes, and relatives "
        "with records."
    )
    if (alone | together)[genetic].any():
        names = listing(parameters.names(together | (alone & genetic)))
        raise InputError(f"The data cannot separate these from each other or from the fixed effects: {names}. {cure}")
    if together.any():
        findings.warn(
            f"The data cannot separate {listing(parameters.names(together))}. They get no estimates, and "
            f"estimated.yaml holds one of the sets of values that fit equally well. {cure}",
            name="inseparable-variances",
        )
    if alone.any():
        findings.warn(
            f"No data inform {listing(parameters.names(alone))}. Such a variance stays at its start. Such a "
            "covariance stays 0, unless the rest of its matrix rules that out.",
            name="uninformed-variances",
        )
