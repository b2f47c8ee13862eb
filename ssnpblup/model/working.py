"""The linear model whose solution is one step of Newton's method for categorical traits. See `liability.py`."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from ssnpblup.inputs.covariances import Covariances
from ssnpblup.linalg.rows import SparseRows
from ssnpblup.model.base_effects import BaseEffects
from ssnpblup.model.canonical import Root
from ssnpblup.model.design import Design
from ssnpblup.model.least_squares import LeastSquares
from ssnpblup.model.liability import Expansion, Liabilities, Point
from ssnpblup.model.multiplicative import LevelScales
from ssnpblup.model.residuals import Patterns, ResidualWeights
from ssnpblup.model.sweep import Sweeper
from ssnpblup.model.terms import Term


class WorkingWeights(ResidualWeights):
    """Each record is a pattern of its own: R^-1 of its linear traits, plus w k k' where k'e = e_trait - beta'e."""

    def __init__(self, liabilities: Liabilities, expansions: list[Expansion]) -> None:
        self._linear, self._expansions = liabilities.linear, expansions
        given = liabilities.design.patterns
        of_record, no_scales = given.of_record, given.scales[:0]
        numbers = np.arange(len(of_record), dtype=np.int32)
        self.patterns = Patterns(numbers, given.observed[of_record], given.residual_class[of_record], no_scales)
        self.inverses = self._linear.inverses[of_record]
        if len(given.scales):
            self.inverses *= given.scales[:, :, None] * given.scales[:, None, :]
        for expansion in expansions:
            category, k = expansion.category, expansion.category.k
            for trait in np.flatnonzero(k.any(axis=0)):
                self.inverses[category.rows, trait] += (expansion.weight * k[:, trait])[:, None] * k
        self.arrays = numbers, given.spans[of_record], self.inverses, no_scales

    @cached_property
    def roots(self) -> np.ndarray:  # type: ignore[override]
        given = self._linear.patterns
        roots = self._linear.roots[given.of_record] * (given.scales[:, None] if len(given.scales) else 1)
        for expansion in self._expansions:
            category = expansion.category
            roots[category.rows, category.trait] = np.sqrt(expansion.weight)[:, None] * category.k
        return roots

    def colour(self, noise: np.ndarray) -> np.ndarray:
        out = self._linear.colour(noise)
        for expansion in self._expansions:
            rows, trait = expansion.category.rows, expansion.category.trait
            own = noise[rows, trait] / np.sqrt(expansion.weight)[:, None]
            out[rows, trait] = np.einsum("it,its->is", expansion.category.beta, out[rows]) + own
        return out


class Working:
    """The likelihood about a point. Its `design` has working values for y, and the thresholds in X."""

    def __init__(self, liabilities: Liabilities, point: Point) -> None:
        self.liabilities, self.point = liabilities, point
        parts = zip(liabilities.categories, point.means, point.thresholds, strict=True)
        self.expansions = [Expansion(*part) for part in parts]
        self.log_likelihood = sum(expansion.log_likelihood for expansion in self.expansions)
        self.weights, given = WorkingWeights(liabilities, self.expansions), liabilities.design
        y = given.y()
        for expansion in self.expansions:
            y[expansion.category.rows, expansion.category.trait, 0] = expansion.working_values()
        self.design = replace(given, patterns=self.weights.patterns, working_y=y, origin=given)
        if ordered := [expansion for expansion in self.expansions if len(expansion.t) > 1]:
            self.design = _with_thresholds(self.design, ordered)

    def point_of(self, b: np.ndarray, v: np.ndarray) -> Point:
        """Where a solution of this model leads. Both are rows of effects x traits."""
        given = self.design.given
        eta = given.X @ b[: given.X.size] + given.Z @ v
        return Point(self.liabilities.means(eta), self.thresholds_of(b))

    def thresholds_of(self, b: np.ndarray) -> list[np.ndarray]:
        return [own.targets + moves for own, moves in zip(self.expansions, self.threshold_moves(b), strict=True)]

    def threshold_moves(self, b: np.ndarray) -> list[np.ndarray]:
        """b's part of each trait's thresholds. The first is fixed."""
        first, moves = self.design.given.X.size, []
        for expansion in self.expansions:
            free = len(expansion.t) - 1
            moves.append(np.r_[0, b[first : first + free, expansion.category.trait]])
            first += free
        return moves


def _with_thresholds(design: Design, ordered: list[Expansion]) -> Design:
    records, nodes = len(design.record), sum(design.X.levels)
    columns, priors, terms = [], [sp.csr_array((nodes, nodes))], []
    no_level = np.broadcast_to(-1, design.record.max() + 1)
    for expansion in ordered:
        category, free = expansion.category, len(expansion.t) - 1
        rows, levels = np.tile(category.rows, 2), np.r_[category.codes - 2, category.codes - 1]
        values, real = np.r_[expansion.upper - 1, -expansion.upper], (levels >= 0) & (levels < free)
        columns.append(sp.csr_array((values[real], (rows[real], levels[real])), (records, free)))
        gaps = np.eye(free) - np.eye(free, k=-1)
        priors.append(sp.csr_array(gaps.T @ (expansion.gap_weight[:, None] * gaps)))
        terms.append(Term("threshold", pa.array(category.values[1:-1]), no_level, traits=[category.trait]))
    X = design.X.with_terms(sp.hstack(columns), [len(term.levels) for term in terms], [1] * len(terms))
    prior = SparseRows(sp.block_diag(priors, format="csr"))
    sweep = Sweeper(X, design.Z, design.traits, design.animal)
    return replace(design, X=X, sweep=sweep, threshold_terms=terms, fixed_prior=prior)


class WorkingSquares(LeastSquares):
    def __init__(
        self, working: Working, base: BaseEffects, covariances: Covariances, roots: list[Root] | None = None
    ) -> None:
        super().__init__(working.design, base, covariances, working.weights, roots)
        self.working = working

    def at_scales(self, scales: LevelScales) -> "WorkingSquares":
        liabilities = Liabilities(replace(self.design.given, scales=scales), self.covariances)
        return WorkingSquares(Working(liabilities, self.working.point), self.base, self.covariances, self.roots)

    @cached_property
    def fit_alone(self) -> np.ndarray:
        """Without the thresholds: taking them out of y would move their prior."""
        b = self.fixed.fit(self.design.y())
        b[self.design.given.X.size :] = 0
        return b


def least_squares_of(design: Design, base: BaseEffects, covariances: Covariances) -> LeastSquares:
    """With categorical traits, those of the first round."""
    design = design.weighted_by(covariances.log_linear)
    if not design.categorical:
        return LeastSquares(design, base, covariances)
    liabilities = Liabilities(design, covariances)
    return WorkingSquares(Working(liabilities, liabilities.start()), base, covariances)
