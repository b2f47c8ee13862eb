"""The figures of a validation, with standard errors from their spread between families."""

from dataclasses import dataclass

import numpy as np

FEWEST = 3
ROUNDING = 1e-6
"""A smaller share of a standard deviation is the solver's error."""


@dataclass(frozen=True)
class Estimate:
    value: float
    se: float
    influence: np.ndarray
    """Each animal's share of the estimate's error."""
    family: np.ndarray

    @staticmethod
    def of(value: float, influence: np.ndarray, family: np.ndarray) -> "Estimate":
        return Estimate(float(value), _standard_error(influence, family), influence, family)

    def se_of_lead(self, other: "Estimate") -> float:
        """Over another setting's figure for the same animals."""
        return _standard_error(self.influence - other.influence, self.family)


def _standard_error(influence: np.ndarray, family: np.ndarray) -> float:
    """A few families can agree by chance, so it is never below that of independent animals."""
    centred = influence - influence.mean()
    sums = np.bincount(np.unique(family, return_inverse=True)[1], centred)
    return float(np.sqrt(max(x @ x * len(x) / max(len(x) - 1, 1) for x in (centred, sums))) / len(centred))


def families_of(parents: np.ndarray) -> np.ndarray:
    """Each animal's sire; or its dam, or itself."""
    sire, dam = parents.T
    return np.select([sire >= 0, dam >= 0], [sire, dam], np.arange(len(parents)))


def agreement(partial: np.ndarray, whole: np.ndarray, family: np.ndarray, rounding: float) -> dict[str, Estimate]:
    """Values that spread by no more than `rounding` have only a bias."""
    figures = {"bias": Estimate.of(np.mean(partial - whole), partial - whole, family)}
    if min(partial.std(), whole.std()) > rounding:
        p, w = partial - partial.mean(), whole - whole.mean()
        slope = p @ w / (p @ p)
        figures["dispersion"] = Estimate.of(slope, p * (w - slope * p) / p.var(), family)
        figures["correlation"] = correlation(p, w, family)
    return figures


def correlation(x: np.ndarray, y: np.ndarray, family: np.ndarray) -> Estimate:
    x, y = (x - x.mean()) / x.std(), (y - y.mean()) / y.std()
    r = np.mean(x * y)
    return Estimate.of(r, x * y - r * (x**2 + y**2) / 2, family)
