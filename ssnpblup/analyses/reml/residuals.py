"""The derivatives of R by the residual covariances and the coefficients of `log_linear`, as operations.

With categorical traits R is that of the working model, and REML on that is PQL (Breslow and Clayton 1993). A
liability's variance given the linear traits, 1 / w, belongs to the likelihood's curvature and is no parameter. So a
change dR of the covariances changes a record's R by dR less k'dR k among its liabilities.

A coefficient with the column x, on the traits that the diagonal M picks, has dR = x (M R + R M) / 2.
"""

from collections.abc import Iterator

import numpy as np

from ssnpblup.analyses.reml.parameters import Parameters
from ssnpblup.model.mixed_model import MixedModel
from ssnpblup.solver.newton import working_of


class Residuals:
    """dR is a sum over `pieces` of sign F'(I x dR_class) F. Vectors are records x traits x right-hand sides."""

    def __init__(self, model: MixedModel, parameters: Parameters) -> None:
        blocks, units = parameters.residuals, parameters.units
        self._weights, self._categorical = model.least_squares.weights, model.design.categorical
        patterns = model.design.given.patterns
        of_record, self._scales = patterns.residual_class[patterns.of_record], patterns.scales
        self._classes: list[np.ndarray | slice] = (
            [np.flatnonzero(of_record == c) for c in range(len(blocks))] if len(blocks) > 1 else [slice(None)]
        )
        self._blocks, self._shape = blocks, (len(of_record), model.design.traits)
        self._covariances = model.least_squares.covariances
        self._places, self._x = blocks[0].scalars, np.zeros((len(of_record), 0))
        if log_linear := self._covariances.log_linear:
            self._x = log_linear.centred(model.design.record) * units[self._places]
        self.trace_groups = np.arange(len(of_record)) if log_linear else self._weights.patterns.of_record
        """Of each record. The traces need P's diagonal blocks only summed over these."""
        self.pieces = [(block, sign) for sign in (1, -1)[: 1 + bool(self._categorical)] for block in blocks]
        self._k = np.zeros((len(of_record), len(self._categorical), model.design.traits))
        """Of each liability, for residuals of weight 1."""
        for c, category in enumerate(working_of(model).liabilities.categories if self._categorical else []):
            self._k[category.rows, c] = category.k / (self._scales[category.rows] if len(self._scales) else 1)

    def by_piece(self, v: np.ndarray) -> list[np.ndarray]:
        """F v"""
        views = [self._unweighted(v)]
        if self._categorical:
            views.append(self._k.transpose(0, 2, 1) @ v[:, self._categorical])
        return [view[records] for view in views for records in self._classes]

    def by_record(self, parts: Iterator[np.ndarray], sides: int) -> np.ndarray:
        """The transpose of `by_piece`."""
        v = self._unweighted(self._joined(parts, sides))
        if self._categorical:
            v[:, self._categorical] += self._k @ self._joined(parts, sides)
        return v

    def by_coefficient(self, v: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each one's place in theta, and its dR v."""
        if log_linear := self._covariances.log_linear:
            Rv = self._times(v)
            for place, x, M in zip(self._places, self._x.T, log_linear.traits[:, :, None], strict=True):
                yield int(place), x[:, None, None] * (M * Rv + self._times(M * v)) / 2

    def add_traces(self, fitted: np.ndarray, out: np.ndarray) -> None:
        """`fitted` are the diagonal blocks of F W C^-1 W'F', with F'F = R^-1, summed over the `trace_groups`."""
        patterns, pattern = self._weights.patterns, np.zeros(len(fitted), int)
        pattern[self.trace_groups] = patterns.of_record
        left = np.bincount(self.trace_groups)[:, None, None] * np.eye(fitted.shape[1]) - fitted
        roots, classes = self._weights.roots[pattern], patterns.residual_class[pattern]
        P = roots.transpose(0, 2, 1) @ left @ roots  # without the weights, but a working model's roots have them
        among = P[:, self._categorical][:, :, self._categorical]
        if self._categorical:
            P = self._unweighted(self._unweighted(P).transpose(0, 2, 1))
        if log_linear := self._covariances.log_linear:
            RP = np.einsum("iab,iba->ia", self._covariances.residual[classes], P)
            out[self._places] = (self._x.T @ RP * log_linear.traits).sum(axis=1)
        if self._categorical:
            P = P - self._k.transpose(0, 2, 1) @ among @ self._k
        for number, block in enumerate(self._blocks):
            block.add_gradient(P[classes == number].sum(axis=0), out)

    def _times(self, v: np.ndarray) -> np.ndarray:
        """R v, by the covariances as they are given."""
        v = self._unweighted(v)
        parts = (R @ v[records] for R, records in zip(self._covariances.residual, self._classes, strict=True))
        return self._unweighted(self._joined(parts, v.shape[2]))

    def _joined(self, parts: Iterator[np.ndarray], sides: int) -> np.ndarray:
        v = np.empty((*self._shape, sides))
        for records in self._classes:
            v[records] = next(parts)
        return v

    def _unweighted(self, v: np.ndarray) -> np.ndarray:
        return v / self._scales[:, :, None] if len(self._scales) else v
