"""What the records add to the mixed model equations, for given covariances.

The unknowns, called `effects` everywhere, are a block with a column for each right-hand side. Its rows are the
further effects, term by term and level by level; then u, animal by animal; then those of `BaseEquations`. Each level
has its term's canonical effects.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ssnpblup.inputs.covariances import Covariances
from ssnpblup.linalg.blocks import add, mix, wide
from ssnpblup.model.base_effects import BaseEffects
from ssnpblup.model.base_equations import BaseEquations
from ssnpblup.model.base_information import base_information
from ssnpblup.model.canonical import OwnInformation, Root, plain_root
from ssnpblup.model.design import Design
from ssnpblup.model.fixed import FixedEffects
from ssnpblup.model.multiplicative import LevelScales
from ssnpblup.model.residuals import ResidualWeights
from ssnpblup.model.size import Size
from ssnpblup.model.sweep import Data
from ssnpblup.runtime import threads
from ssnpblup.runtime.meter import metered

_GROUPS_OF_AN_ANIMAL = 60
FILL_COPIES = 18
"""Bytes for an entry of the fixed effects' factor while it is made, beyond the 16 that stay."""


class LeastSquares:
    def __init__(
        self,
        design: Design,
        base: BaseEffects,
        covariances: Covariances,
        weights: ResidualWeights | None = None,
        turned: list[Root] | None = None,
    ) -> None:
        """`weights` take the place of the residual covariances, and `turned` roots fix the coordinates."""
        self.design, self.base, self.covariances = design, base, covariances
        self.weights = weights or ResidualWeights(
            design.patterns, covariances.residual, design.foreign.precisions(covariances.genetic)
        )
        """The matrix of the equations goes with these. Least squares that differ only in y share them."""
        roots = [plain_root(matrix) for matrix in (*covariances.random, covariances.genetic)]
        with threads.serial_blas():
            self.fixed, self.roots = threads.together(
                lambda: FixedEffects(design, self.weights),
                lambda: turned or OwnInformation(design, self.weights).canonical(roots),
            )
            information, whole = base_information(design, self.weights, self.fixed, {design.genetic: base.matrix()})
        self.root, self.rank = self.roots[design.genetic], self.roots[design.genetic].rank
        """Of the genetic effects."""
        self.base_equations = BaseEquations(base, self.root, information, np.diag(whole).copy())
        self.first = np.cumsum(
            [0, *(levels * root.rank for levels, root in zip(design.Z.levels, self.roots, strict=True))]
        )
        """Where each term's unknowns begin, and then those of the groups."""
        self.further = slice(0, int(self.first[design.genetic]))
        self.groups = slice(int(self.first[-1]), int(self.first[-1]) + self.base_equations.size)
        self.size = self.groups.stop

    @property
    def y(self) -> np.ndarray:
        """The records less their fit by the fixed effects alone, so that a large mean costs no digits."""
        return self.data(slice(None))

    @property
    def data(self) -> Callable[[slice], np.ndarray]:
        """y, made as a pass needs it. With many traits it is larger than a vector of the unknowns."""
        return partial(_less_fit, self.design, self.fit_alone)

    @cached_property
    def fit_alone(self) -> np.ndarray:
        return self.fixed.fit(self.design.y())

    @cached_property
    def own_information(self) -> np.ndarray:
        """Animals x canonical effects."""
        return OwnInformation(self.design, self.weights).of_levels(self.roots, self.design.genetic)

    def at_scales(self, scales: LevelScales) -> "LeastSquares":
        other = copy(self)
        vars(other).pop("fit_alone", None)
        other.design = replace(self.design, scales=scales)
        return other

    def row_variances(self) -> np.ndarray:
        """Of the effects that Z multiplies, as rows x traits, for a level of average variance."""
        of_levels = [*(term.variance for term in self.design.further_terms), 1.0]
        terms = zip(self.roots, self.design.Z.levels, of_levels, strict=True)
        rows = [np.tile(variance * root.variances, levels) for root, levels, variance in terms]
        return np.concatenate(rows).reshape(-1, self.design.traits)

    def has_unknowns_of(self, other: "LeastSquares") -> bool:
        """Other weights can make other fixed effects or groups redundant."""
        same_groups = np.array_equal(self.base_equations.redundant, other.base_equations.redundant)
        return same_groups and np.array_equal(self.fixed.places, other.fixed.places)

    def by_term(self, effects: np.ndarray) -> list[np.ndarray]:
        """Views of levels x canonical effects x right-hand sides."""
        return [
            effects[first : first + levels * root.rank].reshape(levels, root.rank, effects.shape[1])
            for first, levels, root in zip(self.first, self.design.Z.levels, self.roots, strict=False)
        ]

    def genetic(self, effects: np.ndarray) -> np.ndarray:
        return self.by_term(effects)[self.design.genetic]

    def u(self, effects: np.ndarray) -> np.ndarray:
        """A view of animals x (canonical effects and right-hand sides)."""
        return wide(self.genetic(effects))

    def rows(self, effects: np.ndarray) -> np.ndarray:
        """What Z multiplies: the effects in their traits' units, with the groups' part added to u."""
        Z = self.design.Z
        rows = np.empty((Z.size, self.design.traits, effects.shape[1]))
        with metered("mixing by T", 2 * rows.nbytes):
            for root, part, out in zip(self.roots, self.by_term(effects), Z.by_term(rows), strict=True):
                mix(root.matrix, part, out)
        if self.base_equations.size:
            with metered("groups", 4 * self._of_animals(rows).nbytes):
                add(1.0, self.base.times(self.base_equations.g(effects[self.groups])), self._of_animals(rows))
        return rows

    def rows_transposed(self, rows: np.ndarray, out: np.ndarray, sign: float = 1.0) -> None:
        with metered("mixing by T", 2 * rows.nbytes):
            for root, part, own in zip(self.roots, self.design.Z.by_term(rows), self.by_term(out), strict=True):
                mix(sign * root.matrix.T, part, own)
        if self.base_equations.size:
            with metered("groups", 2 * self._of_animals(rows).nbytes):
                by_group = self.base.transposed_times(self._of_animals(rows))
            out[self.groups] = sign * self.base_equations.g_transposed(by_group)

    def _of_animals(self, rows: np.ndarray) -> np.ndarray:
        return rows[self.design.further_rows :].reshape(-1, self.design.k * rows.shape[2])

    def gradient(self, effects: np.ndarray | None, y: Data | None, size: int = 0, sign: float = 1.0) -> np.ndarray:
        """Z'R^-1 (y - X b - Z effects), with the b that fits best. None stands for 0. Zeros make it up to `size`."""
        sweep, v = self.design.sweep, None if effects is None else self.rows(effects)
        rows = sweep(self.weights, sweep.random, y=y, b=self.fixed.fit(y, v), v=v)
        del v  # so that the result can take its room
        out = np.empty((max(size, self.size), rows.shape[2]))
        out[self.size :] = 0
        self.rows_transposed(rows, out, sign)
        return out

    def weighted_residuals(self, y: np.ndarray, effects: np.ndarray | None = None) -> np.ndarray:
        """R^-1 (y - X b - Z effects), with the b that fits best. At the solution that is P y."""
        v = None if effects is None else self.rows(effects)
        return self.design.sweep(self.weights, None, y=y, b=self.fixed.fit(y, v), v=v)

    def times_with_fixed(self, b: np.ndarray, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[X Z]' R^-1 [X Z] times the kept fixed effects and the others."""
        fixed, others = self.transposed_times(b=self.fixed.expand(b), v=self.rows(effects), sign=-1.0)
        return fixed + self.fixed.prior @ b, others

    def transposed_times(
        self, y: np.ndarray | None = None, b: np.ndarray | None = None, v: np.ndarray | None = None, sign: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """[X Z]' R^-1 (y - X b - Z v), for the kept fixed effects and for the others."""
        sweep = self.design.sweep
        fixed = sign * self.fixed.select(sweep(self.weights, sweep.fixed, y, b, v))
        effects = np.empty((self.size, fixed.shape[1]))
        self.rows_transposed(sweep(self.weights, sweep.random, y, b, v), effects, sign)
        return fixed, effects

    def best_groups(self, effects: np.ndarray) -> np.ndarray:
        """The groups' unknowns that fit best, given the other effects and 0 for their own."""
        if not self.base_equations.size:
            return np.zeros((0, 1))
        return self.base_equations.solve(self.gradient(effects, self.data)[self.groups])

    def fixed_solution(self, effects: np.ndarray) -> np.ndarray:
        """b, as rows of X x traits."""
        return (self.fit_alone + self.fixed.fit(self.data, self.rows(effects)))[:, :, 0]


def _less_fit(design: Design, b: np.ndarray, some: slice) -> np.ndarray:
    y = design.y(some)
    design.X.add_product(-1.0, b, y, first=some.start or 0)
    return y


def building_cost(size: Size) -> float:
    """Bytes while one is made: X and Z as matrices, and the copies of the factor; or else Q."""
    matrices = size.records * (16 * (size.fixed_entries + size.random_entries) + 30 + 8 * size.traits)
    Q = 24 * size.animals * min(size.groups, _GROUPS_OF_AN_ANIMAL) + 40 * (size.groups * size.k) ** 2
    return max(matrices, Q) + FILL_COPIES * size.fixed_fill
