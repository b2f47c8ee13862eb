"""`scale_by`: a level's records, with all their effects, are exp(gamma / 2) times those of the model.

This is the multiplicative model of Meuwissen, de Jong and Engel (1996). With y the records divided by their factors,
the equations' matrix is the same at any gamma, and twice the slope of the restricted log-posterior is

    q / phi - f - 2 (gamma - centre) / variance

where q is the level's part of y'P y, and f its observations less what the fixed effects take of them. phi is the ratio
of the sums of q and f. It takes up a wrong unit of the variances, so that gamma averages its centre.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

LIMIT = 2 * np.log(10)
"""Of gamma. Without one, a level whose records are all alike would have a factor of 0."""
_MOST_VARIANCE = 10.0
_INFORMED = 1e-6
"""Degrees of freedom."""


@dataclass(frozen=True, eq=False)
class LevelScales:
    codes: np.ndarray
    """Each row's level, or -1."""
    traits: list[int]
    given_variance: float | None
    gamma: np.ndarray
    """Levels x those traits."""
    variances: np.ndarray

    @cached_property
    def factors(self) -> np.ndarray:
        return np.exp(self.gamma / 2)

    def divide(self, y: np.ndarray, some: slice) -> None:
        """Some rows x all traits, in place."""
        for column, trait in enumerate(self.traits):
            y[:, trait] /= self._by_trait[column][self.codes[some]]

    def sums(self, values: np.ndarray) -> np.ndarray:
        """By level, of rows x all traits."""
        return np.column_stack(
            [np.bincount(self.codes + 1, values[:, trait], len(self.gamma) + 1)[1:] for trait in self.traits]
        )

    @cached_property
    def _by_trait(self) -> np.ndarray:
        return np.ascontiguousarray(np.pad(self.factors, ((0, 1), (0, 0)), constant_values=1).T)


@dataclass(frozen=True)
class ScaleEquations:
    """What does not change from round to round. Arrays are levels x traits."""

    freedom: np.ndarray
    squares: np.ndarray
    """About y'P y of a level's records alone, at a gamma of 0. Only the speed of the rounds depends on it."""
    centre: np.ndarray

    @staticmethod
    def of(start: LevelScales, freedom: np.ndarray, squares: np.ndarray) -> "ScaleEquations":
        """The centre is that of the start, so that a part of the data stays on the scale of the whole."""
        is_free = (freedom > _INFORMED) & (np.abs(start.gamma) < LIMIT)
        centre = (start.gamma * is_free).sum(axis=0) / is_free.sum(axis=0).clip(1)
        return ScaleEquations(freedom, squares * np.exp(start.gamma), centre)

    def step(self, scales: LevelScales, q: np.ndarray) -> LevelScales:
        """One of Newton's method for each level by itself, with the variances that go with it."""
        gamma, variances = np.tile(self.centre, (len(q), 1)), np.zeros(q.shape[1])
        for t in range(q.shape[1]):
            levels = np.flatnonzero(self.freedom[:, t] > _INFORMED)
            now, f = scales.gamma[levels, t], self.freedom[levels, t]
            squares = self.squares[levels, t] * np.exp(-now)
            gamma[levels, t], variances[t] = _step(now, self.centre[t], q[levels, t], f, squares, scales.given_variance)
        return replace(scales, gamma=gamma, variances=variances)


def _step(
    gamma: np.ndarray, centre: float, q: np.ndarray, f: np.ndarray, squares: np.ndarray, variance: float | None
) -> tuple[np.ndarray, float]:
    """A level at the limit is an outlier. It has no say in phi, the centre or the variance."""
    is_free = np.abs(gamma) < LIMIT
    if not q[is_free].sum() > 0:
        return gamma, variance or 0.0
    phi = q[is_free].sum() / f[is_free].sum()
    curvature = (squares / phi + np.maximum(q / phi, f)) / 2
    pull = q / phi - f + curvature * (gamma - centre)
    if variance is None:
        variance = _variance(pull[is_free], curvature[is_free], f[is_free])
    found = variance * pull / (variance * curvature + 2)
    found = found.clip(gamma - centre - 1, gamma - centre + 1)
    return (centre + found - found[is_free].mean()).clip(-LIMIT, LIMIT), variance


def _variance(pull: np.ndarray, curvature: np.ndarray, f: np.ndarray) -> float:
    """The v at which the squares of gamma add up to v times the levels' reliabilities, v f / (v f + 2)."""
    from scipy.optimize import brentq  # it is slow to load

    def excess(variance: float) -> float:
        return float(np.square(pull / (variance * curvature + 2)).sum() - (f / (variance * f + 2)).sum())

    if excess(0) <= 0 or excess(_MOST_VARIANCE) >= 0:
        return _MOST_VARIANCE * (excess(0) > 0)
    return float(brentq(excess, 0, _MOST_VARIANCE, xtol=1e-14, rtol=1e-12))
