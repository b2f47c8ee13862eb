"""The main directions in which linked markers vary together, run by run. A run is a chromosome, or part of one."""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ssnpblup.markers.packed import PackedGenotypes
from ssnpblup.markers.simd import BLOCK
from ssnpblup.runtime import threads

_SHORTEST_RUN, LONGEST_RUN = 256, 2560


def runs_of(chromosomes: np.ndarray) -> np.ndarray:
    """Their bounds, given each marker's chromosome as a number. Short ones are joined, and long ones cut."""
    changes = np.flatnonzero(np.diff(chromosomes)) + 1
    ends = np.r_[0, changes[np.diff(changes // _SHORTEST_RUN, prepend=0) > 0], len(chromosomes)]
    if np.median(np.diff(np.r_[0, changes, len(chromosomes)])) < _SHORTEST_RUN / 2:
        ends = ends[[0, -1]]
    parts = -(-np.diff(ends) // LONGEST_RUN)
    cuts = [np.linspace(start, stop, count + 1)[1:] for start, stop, count in zip(ends, ends[1:], parts, strict=False)]
    return np.concatenate([[0], *cuts]).astype(np.int64)


@dataclass(frozen=True)
class Linkage:
    """A block diagonal V diag(variances) V', in which each run's V is orthonormal."""

    bounds: np.ndarray
    V: np.ndarray
    """Markers x rank."""
    variances: np.ndarray
    """Runs x rank."""

    def transposed_times(self, v: np.ndarray) -> np.ndarray:
        """V'v of one vector, as runs x rank."""
        return np.array([v[a:b].astype(np.float32) @ self.V[a:b] for a, b in itertools.pairwise(self.bounds)])

    def shrink(self, v: np.ndarray, shares: np.ndarray, out: np.ndarray) -> None:
        """out = (I - V diag(shares) V') v, in single precision. Each column has its own `shares`."""

        def of_runs(start: int, stop: int) -> None:
            for run in range(start, stop):
                markers = slice(*self.bounds[run : run + 2])
                V, own = self.V[markers], v[markers].astype(np.float32)
                np.subtract(own, V @ (shares[run] * (V.T @ own)), out=out[markers])

        threads.split(of_runs, len(self.variances), least=2)


def principal_directions(
    part: PackedGenotypes,
    own: tuple[np.ndarray, np.ndarray],
    animals: np.ndarray,
    contrasts: sp.csr_array,
    shift: np.ndarray,
    rank: int,
    scored: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """V and the variances of R = contrasts X[animals] less the column means by `shift`, and X V of the first `scored`.

    `own` are this part's scales and bounds. One round of subspace iteration is enough for a preconditioner, and never
    overstates a variance.
    """
    scale, bounds = own
    V, variances = np.zeros((len(scale), rank), np.float32), np.zeros((len(bounds) - 1, rank))
    scores = np.zeros((scored, len(variances), rank), np.float32)
    start = np.random.default_rng(0).standard_normal((contrasts.shape[0], rank), np.float32)
    totals = contrasts.sum(axis=1)[:, None]

    def of_run(run: int) -> None:
        first, stop = bounds[run : run + 2]
        rows, R = np.empty((scored, stop - first), np.float32), np.empty((len(start), stop - first), np.float32)
        for index in range(first // BLOCK, -(-stop // BLOCK)):
            low, high = max(first, index * BLOCK), min(stop, (index + 1) * BLOCK)
            X, taken = part.panel(index, scale, animals, np.float32), slice(low - index * BLOCK, high - index * BLOCK)
            rows[:, low - first : high - first] = X[:scored, taken]
            np.subtract((contrasts @ X)[:, taken], totals * (shift @ X[:, taken]), out=R[:, low - first : high - first])
        del X
        V[first:stop], variances[run] = _orthonormal(R.T @ _orthonormal(R @ (R.T @ start))[0])
        scores[:, run] = rows @ V[first:stop]

    with threads.serial_blas():
        threads.each(of_run, len(variances))
    return V, variances, scores


def _orthonormal(F: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvectors and eigenvalues of F F'. Those lost in rounding are zero."""
    F = F.astype(np.float64)
    values, rotation = np.linalg.eigh(F.T @ F)
    real = values > 1e-8 * values.max(initial=1e-30)
    return (F @ (rotation * real / np.sqrt(np.where(real, values, 1)))).astype(np.float32), values * real
