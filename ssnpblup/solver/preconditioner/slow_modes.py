"""The slow modes: shifts of many levels that other effects make up for, so that only the prior resists them.

The block preconditioner takes the fixed effects and the groups as known, and so expects the records to resist too.
Such directions W are added to it, as W (W'C W)^-1 W'. They are the genetic shapes of `shapes.py`, and two kinds in each
term of independent levels, such as cows' permanent effects:

* The levels take up how a genetic shape varies among contemporaries.
* A cohort shifts against its contemporary groups. There are thousands, so they share one curvature.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag, eigh, pinvh

from ssnpblup.linalg.blocks import BATCH_NUMBERS, add_tall_product, batches, mix, put_rows, tall_products, wide
from ssnpblup.linalg.rows import SparseRows
from ssnpblup.model.base_information import base_information
from ssnpblup.model.least_squares import FILL_COPIES
from ssnpblup.model.mixed_model import MixedModel, RandomTerm
from ssnpblup.model.size import Size
from ssnpblup.model.structures.base import Structure
from ssnpblup.runtime import heap
from ssnpblup.runtime.meter import metered
from ssnpblup.solver.hybrid import Derived
from ssnpblup.solver.preconditioner.conditional import Conditional
from ssnpblup.solver.preconditioner.contemporaries import Contemporaries, cohorts_of
from ssnpblup.solver.preconditioner.information import Information, period_count
from ssnpblup.solver.preconditioner.shapes import (
    DIGITS,
    MOST_GROUPS,
    REPEATED,
    SAMPLE,
    SLOW,
    ShapeFinder,
    SlowShapes,
    squares,
    whitening,
)
from ssnpblup.solver.preconditioner.woodbury import Woodbury


def slow_modes_cost(size: Size) -> tuple[float, float]:
    """Bytes that they hold, and that are taken beyond those while they are made."""
    periods, shape = period_count(size.generations - 1, size.k) + 1, 4 * size.animals + 8 * size.sources
    groups = min(size.groups, MOST_GROUPS)
    curvatures = 32 * (2 * periods * size.k) ** 2 + FILL_COPIES * size.fixed_fill
    making = (
        (2 * periods + 2 * groups) * (shape + 4 * min(size.animals, SAMPLE))
        + 50 * min(BATCH_NUMBERS, (periods + groups) * (size.unknowns + size.sources))
        + 16 * size.unknowns
    )
    return (periods + groups) * (shape + 8 * size.genotyped), making + curvatures


@dataclass(frozen=True)
class _Further:
    """The slow modes of one term."""

    term: RandomTerm
    W: np.ndarray
    """Levels x orthonormal shapes."""
    cohorts: SparseRows
    transposed: SparseRows
    """Levels x cohorts, and its transpose."""

    def probe(self) -> np.ndarray:
        """A shape of length 1 whose curvature is the cohorts' average: random signs cancel what links them."""
        shape = self.cohorts @ np.random.default_rng(0).choice([-1.0, 1.0], (self.cohorts.shape[1], 1))
        return (shape / np.linalg.norm(shape)).astype(np.float32)

    def add_cohorts(self, inverse: np.ndarray, r: np.ndarray, z: np.ndarray) -> None:
        """`inverse` is what is added to the inverse curvature of each, among the canonical effects."""
        sums = (self.transposed @ self.term.of(r)).reshape(-1, self.term.root.rank, r.shape[1])
        self.cohorts.add_product(1.0, wide(mix(inverse, sums)), self.term.of(z))


class SlowModes:
    def __init__(
        self, model: MixedModel, genetic: Derived, information: Information, K: Conditional, S: Woodbury | None
    ) -> None:
        self._model, self._genetic, contemporaries = model, genetic, Contemporaries(model.design)
        shapes = ShapeFinder(model, genetic.M2, information, K, S).find(contemporaries)
        heap.release()
        periods, groups = shapes.periods, shapes.groups
        self._count, total = periods.u.shape[1], periods.u.copy() if periods.g.any() else periods.u
        for some in batches(self._count * periods.g.any(), len(total)):
            total[:, some] += model.base.times(periods.g[:, some])
        self._further = [
            self._of_term(term, contemporaries, total)
            for term in model.terms
            if type(term.structure) is Structure and term.root.information.max() > SLOW - 1
        ]
        del contemporaries
        self._of_periods, self._of_cohorts, unaided = self._inverse_curvatures(total, information)
        self._of_groups = _inverses_of_groups(shapes, information, unaided)
        del total, shapes

        # u2 = M2 x must hold to the last digit. The other animals' values are free, and take half the memory.
        self._x, self._g = np.hstack([periods.x, groups.x]), np.hstack([periods.g, groups.g])
        self._u2 = np.empty((genetic.M2.rows, self._x.shape[1]))
        for some in batches(self._x.shape[1], genetic.M2.size):
            self._x[:, some], self._u2[:, some] = genetic.M2.rounded_M(self._x[:, some], DIGITS)
        self._u = np.hstack([periods.u, groups.u])
        self._u[model.partition.genotyped] = 0
        self._bytes = 2 * sum(W.nbytes for W in (self._u, self._x, self._u2, *(own.W for own in self._further)))

    def add(self, r: np.ndarray, z: np.ndarray) -> None:
        vectors = self._model.least_squares.u(r), self._genetic.x(r), *(own.term.of(r) for own in self._further)
        with metered("slow modes", self._bytes + 3 * sum(v.nbytes for v in vectors)):
            for own, inverse in zip(self._further, self._of_cohorts, strict=True):
                own.add_cohorts(inverse, r, z)
            if self._u.size:
                self._add_shapes(r, z)

    def _add_shapes(self, r: np.ndarray, z: np.ndarray) -> None:
        ls, genetic, sides = self._model.least_squares, self._genetic, r.shape[1]
        E_inverse, T = ls.base_equations.E_inverse, ls.root.matrix
        of_base = wide(T.T @ (E_inverse.T @ r[ls.groups]).reshape(-1, len(T), sides))
        pairs = (self._u, ls.u(r)), (self._u2, genetic.u2(r)), (self._x, genetic.x(r))
        amounts = self._g.T @ of_base + np.sum([tall_products(W, v, W.dtype) for W, v in pairs], axis=0)

        periods, groups = (part.reshape(len(part), ls.rank, sides) for part in np.split(amounts, [self._count]))
        groups[:] = (self._of_groups @ groups.transpose(1, 0, 2)).transpose(1, 0, 2)
        further = [tall_products(own.W, own.term.of(r), np.float32) for own in self._further]
        solved = self._of_periods @ np.concatenate([part.reshape(-1, sides) for part in (periods, *further)])
        for part in (periods, *further):
            first, solved = np.split(solved, [part.size // sides])
            part[:] = first.reshape(part.shape)

        for own, part in zip(self._further, further, strict=True):
            add_tall_product(own.W, part, own.term.of(z))
        z[ls.groups] += E_inverse @ (T @ (self._g @ amounts).reshape(-1, ls.rank, sides)).reshape(-1, sides)
        add_tall_product(self._u, amounts, ls.u(z))
        add_tall_product(self._x, amounts, genetic.x(z))
        add_tall_product(self._u2, amounts, u2 := np.zeros((len(self._u2), amounts.shape[1])))
        put_rows(u2, self._model.partition.genotyped, ls.u(z), kept=1)

    def _of_term(self, term: RandomTerm, contemporaries: Contemporaries, total: np.ndarray) -> _Further:
        design, given = self._model.design, self._model.design.further_terms[term.number]
        means = contemporaries.level_means(given, contemporaries.left(total))
        cohorts, levels = cohorts_of(design, given), term.structure.size
        per_record = term.root.information.max() * levels / len(design.record)
        scales = (cohorts.levels + per_record * cohorts.exposed)[cohorts.of_level] ** -0.5
        P = sp.csr_array((scales, cohorts.of_level, np.arange(levels + 1)))
        W = means @ whitening(squares(means)).astype(np.float32)
        return _Further(term, W, SparseRows(P), SparseRows(P.T))

    def _inverse_curvatures(
        self, total: np.ndarray, information: Information
    ) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
        """(W'C W)^-1 of the periods' shapes, whose u + Q g is `total`, with the further terms'; and the cohorts' own.

        And how many times more the records say of each effect when no further effect takes a part.
        """
        ls, count = self._model.least_squares, total.shape[1]
        shares = {ls.design.genetic: total} | {
            own.term.number: np.hstack([own.W, own.probe()]) for own in self._further
        }
        T = block_diag(*(np.kron(np.eye(W.shape[1]), ls.roots[term].matrix) for term, W in shares.items()))
        data, whole = (T.T @ matrix @ T for matrix in base_information(ls.design, ls.weights, ls.fixed, shares))

        is_shape, end, of_cohorts = np.ones(len(data), bool), count * ls.rank, []
        for own in self._further:
            end += (own.W.shape[1] + 1) * own.term.root.rank
            probe, prior = slice(end - own.term.root.rank, end), np.eye(own.term.root.rank)
            shares_left, vectors = eigh(_semidefinite(data[probe, probe]) + prior, whole[probe, probe] + prior)
            of_cohorts.append(vectors * (1 / shares_left - 1).clip(0) @ vectors.T)
            is_shape[probe] = False

        values, vectors = np.linalg.eigh(data[np.ix_(is_shape, is_shape)])
        unabsorbed = np.diag(whole)[: count * ls.rank].reshape(count, ls.rank).sum(axis=0)
        unaided = unabsorbed / (np.einsum("ij,ij->i", total, total) @ information.own).clip(1e-30)
        return vectors / (1 + abs(values)) @ vectors.T, of_cohorts, unaided


def _semidefinite(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * abs(values) @ vectors.T


def _inverses_of_groups(shapes: SlowShapes, information: Information, unaided: np.ndarray) -> np.ndarray:
    """Of the curvatures, for each effect. The records see only where a shape misses its group's column."""
    shares = information.own.sum(axis=0) / max(information.own.sum(), 1e-30) * unaided.clip(1, 1e6)
    curvatures = [shapes.prior + share * shapes.missed for share in shares]
    return np.array([pinvh(own, rtol=REPEATED) if own.size else own for own in curvatures])
