"""The estimates with their sampling covariance, and which of them are on the boundary."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from ssnpblup.analyses.reml.parameters import Block, Parameters
from ssnpblup.analyses.reml.separability import INVOLVED, uninformed
from ssnpblup.inputs.spec.matrices import listing

_ON_BOUNDARY = 1e-6
_SCALAR_ON_BOUNDARY, _NEAR_FLOOR = 1e-4, 1.5
"""Where the data say little of a scalar or a residual variance, the barrier holds it further from its limit."""
_NO_INFORMATION = 1e-6


@dataclass(frozen=True)
class Figure:
    """NaN is for what the data do not tell."""

    estimate: float
    se: float


class Estimates:
    def __init__(
        self, parameters: Parameters, theta: np.ndarray, information: np.ndarray, flat: np.ndarray, samples: int | None
    ) -> None:
        """Standard errors are for changes along the boundary, as the estimates cannot cross it."""
        self.parameters, self.fitted, self.is_uninformed = parameters, theta.copy(), uninformed(flat)
        """`fitted` has each eigenvalue at its floor or above. `theta` has 0 there, but for a residual variance."""
        self.boundaries: list[str] = []
        self.is_on_boundary, self.is_at_floor = np.zeros((2, len(theta)), bool)
        self.theta, tied = theta.copy(), [np.eye(len(theta))[~parameters.is_free]]
        for block in parameters.blocks:
            if block.is_free:
                self._zero_uninformed(block)
                tied += self._boundary(block)
            tied += [
                row for place in block.scalars[parameters.is_free[block.scalars]] for row in self._limit(block, place)
            ]

        basis = null_space(np.vstack([np.zeros(len(theta)), *tied]))
        values, vectors = np.linalg.eigh(basis.T @ information @ basis)
        directions, is_informed = basis @ vectors, values > _NO_INFORMATION
        self._root = directions[:, is_informed] * np.sqrt((1 + (1 / samples if samples else 0)) / values[is_informed])
        self._flat = np.hstack([flat, directions[:, ~is_informed]])
        self.values, self.gradients = parameters.published(self.theta)

    def figure(self, value: float, gradient: np.ndarray) -> Figure:
        """A function of theta, with its standard error by the delta method. One that cannot vary has none."""
        length = np.linalg.norm(gradient)
        if not np.isfinite(length) or np.linalg.norm(gradient @ self._flat) > INVOLVED * length:
            return Figure(np.nan, np.nan)
        se = float(np.linalg.norm(gradient @ self._root))
        return Figure(value, se if se > _ON_BOUNDARY * length else np.nan)

    def parameter(self, number: int) -> tuple[Figure, str]:
        """And a note on why it has no standard error."""
        value = self.values[number]
        figure = self.figure(value, self.gradients[number])
        if not self.parameters.is_free[number]:
            return figure, "held"
        if self.is_uninformed[number]:
            return Figure(value, np.nan), "not informed"
        if self.is_at_floor[number]:
            return Figure(value, np.nan), "floor"
        if np.isnan(figure.estimate):
            return figure, "not separable"
        return figure, "boundary" if self.is_on_boundary[number] else ""

    def _limit(self, block: Block, place: int) -> list[np.ndarray]:
        """As `_boundary`, for a scalar. It means nothing where its effect has no variance."""
        scalar = self.parameters.scalars[place]
        nearest = min(scalar.low, scalar.high, key=lambda limit: abs(self.theta[place] - limit))
        if not self.theta[block.numbers].any():
            self.theta[place] = self.fitted[place] = scalar.value
            self.is_uninformed[place] = True
        elif abs(self.theta[place] - nearest) < _SCALAR_ON_BOUNDARY * scalar.span:
            self.theta[place] = self.fitted[place] = nearest
            self.is_on_boundary[place] = True
            self.boundaries.append(f"{scalar.name} is {nearest * self.parameters.units[place]:g}")
        else:
            return []
        return [np.eye(len(self.theta))[[place]]]

    def _zero_uninformed(self, block: Block) -> None:
        values = self.fitted[block.inner]
        zeroed = values * ~(self.is_uninformed[block.inner] & ~np.eye(len(values), dtype=bool))
        if np.linalg.eigvalsh(zeroed)[0] > block.floor / 2:
            self.fitted[block.inner] = self.theta[block.inner] = zeroed

    def _boundary(self, block: Block) -> list[np.ndarray]:
        """The combinations of theta that the boundary ties."""
        values, vectors = np.linalg.eigh(self.fitted[block.inner])
        is_null = values < _NEAR_FLOOR * block.floor + _ON_BOUNDARY
        if not is_null.any():
            return []
        null, labels = vectors[:, is_null], np.array(block.labels)[block.varying]
        is_zero = np.diag(self.fitted[block.inner]) < _NEAR_FLOOR * block.floor + 10 * _ON_BOUNDARY
        is_involved = np.linalg.norm(null, axis=1) > 0.01
        self.is_on_boundary[block.inner[np.ix_(is_involved, is_involved)]] = True
        self.is_on_boundary[block.inner[is_zero]] = True
        reported = (vectors * (values * ~is_null)) @ vectors.T * np.outer(~is_zero, ~is_zero)
        self.theta[block.inner] = np.where(self.parameters.is_free[block.inner], reported, self.fitted[block.inner])

        if is_zero.any() and block.matrix.is_residual:
            variances = np.diag(block.inner)[is_zero]
            self.theta[variances], self.is_at_floor[variances] = self.fitted[variances], True
            self.boundaries.append(f"{block.name}: the variance of {listing(labels[is_zero].tolist())} is at its floor")
        elif is_zero.any():
            self.boundaries.append(f"{block.name}: the variance of {listing(labels[is_zero].tolist())} is 0")
        if is_null.sum() > is_zero.sum():
            rest = labels[is_involved & ~is_zero].tolist()
            how = "have a correlation of 1 or -1" if len(rest) == 2 else "are linearly dependent"
            self.boundaries.append(f"{block.name}: {listing(rest)} {how}, which leaves rank {(~is_null).sum()}")
        tied = [np.eye(len(self.theta))[block.inner[is_zero].ravel()]]
        for a, b in zip(*np.triu_indices(null.shape[1]), strict=True):
            weights = np.outer(null[:, a], null[:, b]) * np.outer(~is_zero, ~is_zero)
            row = np.bincount(block.inner.ravel(), weights.ravel(), len(self.theta))
            tied.append(row[None] * (np.linalg.norm(row) > 0.01))
        return tied
