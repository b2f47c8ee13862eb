"""The likelihood of categorical traits, and its first two derivatives.

A record is in category c when its liability lies between the thresholds c - 1 and c. Given the residuals e of the
record's linear traits, the liability has the mean m = eta + beta'e and the standard deviation s. To second order,
minus the log-likelihood is half of

    w (m - t_bar - z)^2 + d (gap - target)^2

where t_bar is a weighted mean of the record's two thresholds, and gap is their distance. So the thresholds are
covariates of a weighted linear model, with a prior on their gaps.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr, ndtri

from ssnpblup.inputs.covariances import Covariances
from ssnpblup.model.design import Design
from ssnpblup.model.residuals import ResidualWeights

_LEAST_WEIGHT = 1e-100
"""Only against underflow. A higher floor would make a level that runs off to infinity look settled."""


@dataclass(frozen=True)
class Category:
    """One categorical trait's records in a design."""

    trait: int
    values: np.ndarray
    """The categories that occur, rising."""
    rows: np.ndarray
    codes: np.ndarray
    beta: np.ndarray
    """(rows, traits): the regression on the linear traits' residuals."""
    s: np.ndarray

    @property
    def k(self) -> np.ndarray:
        """(rows, traits): k'e is what the linear traits' residuals leave of the liability's."""
        return (np.arange(self.beta.shape[1]) == self.trait) - self.beta

    @property
    def cumulative_shares(self) -> np.ndarray:
        """Of the records below each threshold."""
        return np.cumsum(np.bincount(self.codes))[:-1] / len(self.codes)


@dataclass(frozen=True)
class Point:
    """All that the likelihood depends on, for each categorical trait. The first threshold is 0."""

    means: list[np.ndarray]
    thresholds: list[np.ndarray]

    def towards(self, other: "Point", share: float) -> "Point":
        def between(own: list[np.ndarray], others: list[np.ndarray]) -> list[np.ndarray]:
            return [a + share * (b - a) for a, b in zip(own, others, strict=True)]

        return Point(between(self.means, other.means), between(self.thresholds, other.thresholds))

    @property
    def is_ordered(self) -> bool:
        return all((np.diff(t) > 0).all() for t in self.thresholds)


class Liabilities:
    """What does not change from round to round."""

    def __init__(self, design: Design, covariances: Covariances) -> None:
        self.design, patterns, residual = design, design.patterns, covariances.residual
        is_linear, precisions = patterns.observed.copy(), design.foreign.precisions(covariances.genetic)
        is_linear[: patterns.own, design.categorical] = False  # a proof is of the liability itself
        self.linear = ResidualWeights(replace(patterns, observed=is_linear), residual, precisions)
        R = residual[patterns.residual_class[: patterns.own]]
        self.categories = [self._category(trait, R) for trait in design.categorical]

    def _category(self, trait: int, R: np.ndarray) -> Category:
        patterns = self.design.patterns
        rows = np.flatnonzero(self.design.own_observed()[:, trait])
        values, codes = np.unique(self.design.y()[rows, trait, 0], return_inverse=True)
        beta = np.einsum("pab,pb->pa", self.linear.inverses[: len(R)], R[:, trait])
        s = np.sqrt(R[:, trait, trait] - np.einsum("pa,pa->p", beta, R[:, trait]))
        pattern = patterns.of_record[rows]
        scales = patterns.scales[rows] if len(patterns.scales) else 1.0
        return Category(trait, values, rows, codes, beta[pattern] * scales, s[pattern])

    def start(self) -> Point:
        """All records alike, with the categories' observed shares."""
        cuts = [ndtri(category.cumulative_shares) * category.s.mean() for category in self.categories]
        means = [np.full(len(category.rows), -t[0]) for category, t in zip(self.categories, cuts, strict=True)]
        return Point(means, [t - t[0] for t in cuts])

    def means(self, eta: np.ndarray) -> list[np.ndarray]:
        """m, from X b + Z v as records x traits."""
        e = self.design.y()[:, :, 0] - eta
        return [eta[c.rows, c.trait] + np.einsum("it,it->i", c.beta, e[c.rows]) for c in self.categories]

    def distances(self, a: Point, b: Point) -> list[np.ndarray]:
        """For each record, a bound on how far its mean moves against a threshold, in residual standard deviations."""
        parts = zip(self.categories, a.means, b.means, a.thresholds, b.thresholds, strict=True)
        return [(np.abs(m - n) + np.abs(t - u).max()) / category.s for category, m, n, t, u in parts]


class Expansion:
    """One trait's log-likelihood to second order, about its means m and thresholds t."""

    def __init__(self, category: Category, m: np.ndarray, t: np.ndarray) -> None:
        self.category, self.m, self.t = category, m, t
        codes, s, ends = category.codes, category.s, np.r_[-np.inf, t, np.inf]
        a, b = (ends[codes] - m) / s, (ends[codes + 1] - m) / s
        log_P = log_probability(a, b)
        self.log_likelihood = float(log_P.sum())

        at_a, at_b = (np.exp(-x * x / 2 - log_P) / np.sqrt(2 * np.pi) for x in (a, b))
        is_lowest, is_highest = codes == 0, codes == len(t)
        a[is_lowest], b[is_highest] = 0, 0
        aa, ab, bb = at_a * (at_a - a), -at_a * at_b, at_b * (at_b + b)
        curvature = (aa + 2 * ab + bb).clip(_LEAST_WEIGHT, 1)
        self.weight, self.score = curvature / s**2, (at_a - at_b) / s
        self.upper = np.select([is_lowest, is_highest], [1.0, 0.0], ((bb + ab) / curvature).clip(0, 1))
        """The upper threshold's share in t_bar."""

        self.gap_weight = np.bincount(codes, (bb - curvature * self.upper**2) / s**2)[1:-1].clip(_LEAST_WEIGHT)
        self.gap_score = np.bincount(codes, (at_a * self.upper + at_b * (1 - self.upper)) / s)[1:-1]
        self.targets = np.r_[0, np.cumsum(np.diff(t) + self.gap_score / self.gap_weight)]
        """The thresholds that have the target gaps. The unknowns are the differences from these."""

    def t_bar(self, t: np.ndarray) -> np.ndarray:
        ends, codes = np.r_[0, t, 0], self.category.codes
        return (1 - self.upper) * ends[codes] + self.upper * ends[codes + 1]

    def working_values(self) -> np.ndarray:
        return self.m + self.score / self.weight + self.t_bar(self.targets - self.t)

    def along(self, m: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The log-likelihood's slope, and minus its curvature, on the way to other means and thresholds."""
        shift, gaps = m - self.m - self.t_bar(t - self.t), np.diff(t - self.t)
        slope = self.score @ shift + self.gap_score @ gaps
        return np.array([slope, self.weight @ shift**2 + self.gap_weight @ gaps**2])


def log_probability(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """log(Phi(b) - Phi(a)), by way of the lower tail, where no digits are lost."""
    low, high = np.minimum(a, -b), np.minimum(b, -a)
    out, inner = log_ndtr(high), np.flatnonzero(np.isfinite(low))
    out[inner] += np.log(-np.expm1(log_ndtr(low[inner]) - out[inner]))
    return out
