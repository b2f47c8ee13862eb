"""The main directions in which neighbouring markers vary together, panel by panel."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ssnpblup.markers.packed import PackedGenotypes
from ssnpblup.markers.simd import BLOCK
from ssnpblup.runtime import threads


@dataclass(frozen=True)
class Linkage:
    """A block diagonal V diag(variances) V' with orthonormal V."""

    V: np.ndarray
    """(panels, BLOCK, rank)"""
    variances: np.ndarray
    """(panels, rank)"""

    def transposed_times(self, v: np.ndarray) -> np.ndarray:
        """V'v, as (panels, rank, columns)."""
        return self.V.transpose(0, 2, 1) @ _by_panel(v, np.float64)

    def shrink(self, v: np.ndarray, shares: np.ndarray, out: np.ndarray) -> None:
        """out = (I - V diag(shares) V') v, in single precision. Each column has its own `shares`."""

        def of_panels(start: int, stop: int) -> None:
            markers, V = slice(start * BLOCK, stop * BLOCK), self.V[start:stop]
            own = _by_panel(v[markers], np.float32)
            own -= V @ (shares[start:stop] * (V.transpose(0, 2, 1) @ own))
            out[markers] = own.reshape(-1, v.shape[1])[: len(out[markers])]

        threads.split(of_panels, len(self.V), least=8)


def _by_panel(v: np.ndarray, dtype: type) -> np.ndarray:
    panels: np.ndarray = np.zeros((-(-len(v) // BLOCK), BLOCK, v.shape[1]), dtype)
    panels.reshape(-1, v.shape[1])[: len(v)] = v
    return panels


def principal_directions(
    part: PackedGenotypes,
    scale: np.ndarray,
    animals: np.ndarray,
    contrasts: sp.csr_array,
    shift: np.ndarray,
    rank: int,
    scored: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """V and the variances of R = contrasts X[animals] less the column means by `shift`, and X V of the first `scored`.

    Two rounds of subspace iteration are enough for a preconditioner, and never overstate a variance.
    """
    panels = -(-len(scale) // BLOCK)
    V, variances = np.zeros((panels, BLOCK, rank), np.float32), np.zeros((panels, rank))
    scores = np.zeros((scored, panels, rank), np.float32)
    start = np.random.default_rng(0).standard_normal((contrasts.shape[0], rank), np.float32)
    totals = contrasts.sum(axis=1)[:, None]

    def of_panel(index: int) -> None:
        X = part.panel(index, scale, animals, np.float32)
        R = contrasts @ X
        R -= totals * (shift @ X)
        basis = _orthonormal(R.T @ start)[0]
        basis = _orthonormal(R.T @ (R @ basis))[0]
        directions, values = _orthonormal(R.T @ _orthonormal(R @ basis)[0])
        V[index, : len(directions)], variances[index] = directions, values
        scores[:, index] = X[:scored] @ directions

    with threads.serial_blas():
        threads.each(of_panel, panels)
    return V, variances, scores


def _orthonormal(F: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvectors and eigenvalues of F F'. Those lost in rounding are zero."""
    F = F.astype(np.float64)
    values, rotation = np.linalg.eigh(F.T @ F)
    real = values > 1e-8 * values.max(initial=1e-30)
    return (F @ (rotation * real / np.sqrt(np.where(real, values, 1)))).astype(np.float32), values * real
