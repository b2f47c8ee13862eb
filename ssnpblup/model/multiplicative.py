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

FAR_OUT = 2 * np.log(10)
"""Of gamma. None falls further, or records that are all alike would get a factor of 0."""
_BEYOND_CHANCE = 5
"""With fewer degrees of freedom, a level can be that narrow by chance."""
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


class ScaleEquations:
    """What does not change from round to round. Arrays are levels x traits."""

    def __init__(self, start: LevelScales, freedom: np.ndarray, squares: np.ndarray) -> None:
        """`squares` are about y'P y of each level's records alone, at the start.

        The centre is that of the start, so that a part of the data stays on the scale of the whole.
        """
        self._freedom, self._squares, self._is_informed = freedom, squares * np.exp(start.gamma), freedom > _INFORMED
        self._is_usual = np.column_stack([_is_usual(*own) for own in zip(freedom.T, self._squares.T, strict=True)])
        self._centre = (start.gamma * self._is_usual).sum(axis=0) / self._is_usual.sum(axis=0).clip(1)

    def step(self, scales: LevelScales, q: np.ndarray) -> LevelScales:
        """One of Newton's method for each level by itself, with the variances that go with it."""
        gamma, variances = np.tile(self._centre, (len(q), 1)), np.zeros(q.shape[1])
        for t in np.flatnonzero((q * self._is_usual).sum(axis=0) > 0):
            own = np.flatnonzero(self._is_informed[:, t]), t
            now, squares = scales.gamma[own] - self._centre[t], self._squares[own] * np.exp(-scales.gamma[own])
            found, variances[t] = _step(
                now, q[own], self._freedom[own], squares, self._is_usual[own], scales.given_variance
            )
            gamma[own] += found
        return replace(scales, gamma=gamma.clip(-FAR_OUT), variances=variances)


def _is_usual(f: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """The others have no say in phi, the centre or the variance, and are hardly shrunk."""
    is_informed = f > _INFORMED
    spread = squares / f.clip(_INFORMED)
    typical = np.median(spread[is_informed & (spread > 0)]) if (spread[is_informed] > 0).any() else 0
    is_narrow = (spread < typical * np.exp(-FAR_OUT)) & (f >= _BEYOND_CHANCE)
    return is_informed & ~is_narrow & (spread <= typical * np.exp(FAR_OUT))


def _step(
    gamma: np.ndarray, q: np.ndarray, f: np.ndarray, squares: np.ndarray, is_usual: np.ndarray, variance: float | None
) -> tuple[np.ndarray, float]:
    """Of one trait, about its centre."""
    phi = q[is_usual].sum() / f[is_usual].sum()
    curvature = (squares / phi + np.maximum(q / phi, f)) / 2
    pull = q / phi - f + curvature * gamma
    if variance is None:
        variance = _variance(pull[is_usual], curvature[is_usual], f[is_usual])
    prior = np.where(is_usual, variance, _MOST_VARIANCE)
    found = (prior * pull / (prior * curvature + 2)).clip(gamma - 1, gamma + 1)
    return found - found[is_usual].mean(), variance


def _variance(pull: np.ndarray, curvature: np.ndarray, f: np.ndarray) -> float:
    """The v at which the squares of gamma add up to v times the levels' reliabilities, v f / (v f + 2)."""
    from scipy.optimize import brentq  # it is slow to load

    def excess(variance: float) -> float:
        return float(np.square(pull / (variance * curvature + 2)).sum() - (f / (variance * f + 2)).sum())

    if excess(0) <= 0 or excess(_MOST_VARIANCE) >= 0:
        return _MOST_VARIANCE * (excess(0) > 0)
    return float(brentq(excess, 0, _MOST_VARIANCE, xtol=1e-14, rtol=1e-12))
