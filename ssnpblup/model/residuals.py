"""R^-1, record by record. Records with the same class and the same observed traits share one small matrix.

A pseudo-record has a pattern of its own. It observes a combination k of the traits, so its R^-1 goes with k k'.
"""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Patterns:
    """What the data alone say of R."""

    of_record: np.ndarray
    observed: np.ndarray
    """(patterns, traits)"""
    residual_class: np.ndarray
    scales: np.ndarray
    """(records, traits): the square roots of the weights. It has no rows if all are 1."""
    loadings: np.ndarray = field(default_factory=lambda: np.zeros((0, 1)))
    """k of the last patterns, which are the pseudo-records'. It is 1 at the one trait that is `observed`."""

    @property
    def own(self) -> int:
        """How many patterns are before those."""
        return len(self.observed) - len(self.loadings)

    @property
    def spans(self) -> np.ndarray:
        """From each pattern's first observed trait to past its last."""
        observed = self.observed.copy()
        observed[self.own :] = self.loadings != 0
        return np.column_stack([observed.argmax(axis=1), observed.shape[1] - observed[:, ::-1].argmax(axis=1)])


def find_patterns(observed: np.ndarray, residual_class: np.ndarray, scales: np.ndarray) -> Patterns:
    traits, pattern = observed.shape[1], residual_class.astype(np.int64)
    for first in range(0, traits, 8):
        codes = pattern * 256 + np.packbits(observed[:, first : first + 8], axis=1)[:, 0]
        pattern = (np.cumsum(np.bincount(codes) > 0) - 1)[codes]
    example = np.zeros(pattern.max() + 1, np.int64)
    example[pattern] = np.arange(len(pattern))
    return Patterns(pattern.astype(np.int32), observed[example], residual_class[example], scales)


class ResidualWeights:
    """A record's R^-1 is S F' F S, with S its scales and F the inverse Cholesky factor of its pattern."""

    def __init__(self, patterns: Patterns, covariances: np.ndarray, precisions: np.ndarray | float = 0.0) -> None:
        """`precisions` are the pseudo-records'."""
        self.patterns = patterns
        observed, traits = patterns.observed, patterns.observed.shape[1]
        both = observed[:, :, None] & observed[:, None, :]
        present = np.where(both, covariances[patterns.residual_class], np.eye(traits))
        self.roots = np.linalg.inv(np.linalg.cholesky(present)) * np.tril(both)
        pseudo, trait = np.nonzero(observed[patterns.own :])
        self.roots[patterns.own + pseudo, trait] = np.sqrt(np.reshape(precisions, (-1, 1))) * patterns.loadings
        self.inverses = self.roots.transpose(0, 2, 1) @ self.roots
        self.arrays = patterns.of_record, patterns.spans, self.inverses, patterns.scales
        """For kernels."""

    def without(self, records: np.ndarray) -> tuple[np.ndarray, ...]:
        """The `arrays`, with no weight for some records that have patterns of their own."""
        of_record, spans, inverses, scales = self.arrays
        inverses = inverses.copy() if len(records) else inverses
        inverses[of_record[records]] = 0
        return of_record, spans, inverses, scales

    def between(self, a: int, b: int, records: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The element of R^-1 between two traits, for each record."""
        values, scales = self.inverses[:, a, b][self.patterns.of_record[records]], self.patterns.scales
        return values * scales[records, a] * scales[records, b] if len(scales) else values

    def diagonal(self) -> np.ndarray:
        """(records, traits)"""
        return np.column_stack([self.between(t, t) for t in range(self.inverses.shape[1])])

    def colour(self, noise: np.ndarray) -> np.ndarray:
        """Residuals with covariance R, from independent ones of records x traits x right-hand sides."""
        observed, scales = self.patterns.observed, self.patterns.scales
        factors = np.linalg.inv(self.roots + np.eye(observed.shape[1]) * ~observed[:, :, None])
        factors *= observed[:, :, None] & observed[:, None, :]
        out = np.zeros(noise.shape)
        for a, b in np.argwhere(factors.any(axis=0)):
            out[:, a] += factors[:, a, b][self.patterns.of_record, None] * noise[:, b]
        return out / scales[:, :, None] if len(scales) else out
