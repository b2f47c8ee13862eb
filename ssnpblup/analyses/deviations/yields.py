"""Yield deviations and daughter yield deviations, in the form that holds for several traits and for regressions.

For an animal's direct effects a, let W = Z'R^-1 Z and r = Z'R^-1 e over its own records, with e their residuals.

    YD = a + W^-1 r

An offspring's YD less its parents' average PA has the precision M = (W^-1 + d G)^-1, with d its Mendelian variance.
A parent has the share h = 1/2 of PA, and

    DYD = a + (sum h^2 M)^-1 sum h M (YD - PA)

Neither M nor M YD needs the inverse of W, so an offspring with too few records for a YD of its own still counts.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ssnpblup.inputs.spec.model import Model
from ssnpblup.linalg.estimable import estimate
from ssnpblup.model.canonical import plain_root
from ssnpblup.model.mixed_model import MixedModel, Solution
from ssnpblup.model.normal import add_record, weight_pointers
from ssnpblup.model.study import Study
from ssnpblup.model.terms import Covariates
from ssnpblup.runtime import threads
from ssnpblup.runtime.intrinsics import raw
from ssnpblup.runtime.jit import kernel
from ssnpblup.solver.rounds import rows_of


@dataclass(frozen=True)
class Estimates:
    """Animals, in the model's order, x outputs. Both are NaN where the records do not determine an output."""

    change: np.ndarray
    """The deviation less the breeding value."""
    precision: np.ndarray
    """The inverse of its error variance, all other effects being known."""


def yield_deviations(
    study: Study, model: MixedModel, solution: Solution, spec: Model, sampling: np.ndarray, wanted: np.ndarray
) -> tuple[Estimates, Estimates]:
    """YD and DYD. `sampling` is each animal's value less PA, and `wanted` is outputs x direct effects."""
    design, pedigree, regression = model.design, model.partition.pedigree, spec.genetic.regression
    coefficients = np.ones((len(design.record), 1))
    if regression:
        own = Covariates(regression, study.records).coefficients()
        coefficients = own.table[own.lines.take(design.record, mode="clip")]
    k = wanted.shape[1]
    starts = np.r_[0, np.cumsum(np.bincount(design.animal, minlength=pedigree.size))]
    records = starts, coefficients, model.least_squares.weights.without(design.pseudo_rows)
    r, sampling = (np.ascontiguousarray(values[:, :k]) for values in (_weighted_residuals(model, solution), sampling))
    root = np.ascontiguousarray(plain_root(model.least_squares.covariances.genetic[:k, :k]).matrix.T)
    shares = sp.csr_array(pedigree.inheritance().T)
    offspring = shares.indptr.astype(np.int64), shares.indices.astype(np.int64), shares.data
    out, wanted = np.full((4, pedigree.size, len(wanted)), np.nan), np.ascontiguousarray(wanted)
    threads.split(
        lambda *span: _deviations(records, r, offspring, sampling, pedigree.mendelian, root, wanted, out, *span),
        pedigree.size,
    )
    return Estimates(out[0], out[1]), Estimates(out[2], out[3])


def _weighted_residuals(model: MixedModel, solution: Solution) -> np.ndarray:
    """Z'R^-1 (y - X b - Z v) of the own records, as animals x genetic effects."""
    design, v = model.design, rows_of(model, solution)[:, :, None]
    e = design.y() - design.X @ solution.fixed[:, :, None] - design.Z @ v
    e[design.pseudo_rows] = 0
    rows = design.sweep(model.least_squares.weights, design.sweep.random, e)
    return rows.ravel()[len(solution.further) :].reshape(solution.genetic.u.shape)


@kernel
def _deviations(
    records: tuple,
    r: np.ndarray,
    offspring: tuple,
    sampling: np.ndarray,
    mendelian: np.ndarray,
    root: np.ndarray,
    wanted: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """A system is a k x k matrix with its right-hand side below it. The rows of `root` give G = root' root."""
    starts, coefficients, weights = records
    first_offspring, children, shares = offspring
    k, inverse = r.shape[1], weight_pointers(weights)
    system, total, work = np.empty((k + 1, k)), np.empty((k + 1, k)), np.empty((2, k + 1))
    for animal in range(start, stop):
        if starts[animal] < starts[animal + 1]:
            _own_system(animal, starts, coefficients, inverse, r, system)
            estimate(system, wanted, work, out[0, animal], out[1, animal])
        total.fill(0.0)
        for place in range(first_offspring[animal], first_offspring[animal + 1]):
            child, h = children[place], shares[place]
            if starts[child] == starts[child + 1]:
                continue
            _own_system(child, starts, coefficients, inverse, r, system)
            for a in range(k):
                for b in range(k):
                    system[k, b] += sampling[child, a] * system[a, b]
            _add_variance(system, root, mendelian[child], work)
            for a in range(k + 1):
                for b in range(k):
                    total[a, b] += (h * h if a < k else h) * system[a, b]
        if first_offspring[animal] < first_offspring[animal + 1]:
            estimate(total, wanted, work, out[2, animal], out[3, animal])


@kernel(forceinline=True)
def _own_system(
    animal: int, starts: np.ndarray, coefficients: np.ndarray, inverse: tuple, r: np.ndarray, system: np.ndarray
) -> None:
    """W and r"""
    k, terms = r.shape[1], coefficients.shape[1]
    traits = k // terms
    system.fill(0.0)
    for record in range(starts[animal], starts[animal + 1]):
        for a in range(terms):
            for b in range(terms):
                factor = coefficients[record, a] * coefficients[record, b]
                add_record(inverse, record, factor, raw(system), (a * k + b) * traits, k)
    for b in range(k):
        system[k, b] = r[animal, b]


@kernel(forceinline=True)
def _add_variance(system: np.ndarray, root: np.ndarray, d: float, work: np.ndarray) -> None:
    """Turn W into (W^-1 + d G)^-1, and keep the system's solution: Sherman and Morrison, for each row of `root`."""
    k = system.shape[1]
    for t in range(len(root)):
        square = 0.0
        for a in range(k + 1):
            product = 0.0
            for b in range(k):
                product += system[a, b] * root[t, b]
            work[0, a] = product
            square += product * root[t, a] if a < k else 0.0
        for a in range(k + 1):
            factor = d * work[0, a] / (1 + d * square)
            for b in range(k):
                system[a, b] -= factor * work[0, b]
