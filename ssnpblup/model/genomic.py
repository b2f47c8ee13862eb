"""The genomic relationships, Gw = alpha A22 + beta Zm Zm' + a 11' (eq. 19, with tuning)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import get_blas_funcs

from ssnpblup.errors import InputError
from ssnpblup.linalg.blocks import column_sums, scale_rows
from ssnpblup.markers.matrix import FULL_PRECISION, MarkerMatrix
from ssnpblup.markers.products import rounded
from ssnpblup.pedigree.partition import Partition


@dataclass(frozen=True, eq=False)
class Markers:
    """Zm = (counts - 2p) sqrt(B / sum(2p(1 - p))), so that G = Zm Zm' (eq. 14 and 16)."""

    X: MarkerMatrix
    frequency: np.ndarray
    offset: np.ndarray
    """The observed mean, on which X is centred, less 2p."""
    scale: np.ndarray
    chromosomes: np.ndarray | None = None
    """Each marker's, as a number."""

    def times(self, v: np.ndarray, digits: int = FULL_PRECISION) -> np.ndarray:
        return self.effects_times(scale_rows(self.scale, v), digits)

    def rounded_times(self, v: np.ndarray, digits: int) -> tuple[np.ndarray, np.ndarray]:
        """A vector near v whose product at so many digits is exact, and that product."""
        effects, unused = rounded(scale_rows(self.scale, v), digits), self.scale == 0
        near = scale_rows(1 / (self.scale + unused), effects)
        near[unused] = v[unused]
        return near, self.effects_times(effects, digits)

    def effects_times(self, effects: np.ndarray, digits: int = FULL_PRECISION) -> np.ndarray:
        """(counts - 2p) times effects per copy of an allele."""
        product = self.X.times(effects, digits)
        return product + self.offset @ effects if self.offset.any() else product

    def transposed_times(self, v: np.ndarray, digits: int = FULL_PRECISION) -> np.ndarray:
        product = self.X.transposed_times(v, digits)
        return scale_rows(self.scale, product, product, plus=(self.scale * self.offset, column_sums(v)))

    def rounded_transposed_times(self, v: np.ndarray, digits: int) -> tuple[np.ndarray, np.ndarray]:
        v = rounded(v, digits)
        return v, self.transposed_times(v, digits)

    def take(self, animals: np.ndarray) -> "Markers":
        return replace(self, X=self.X.take(animals))

    def rows(self, animals: np.ndarray) -> np.ndarray:
        """A few animals' rows, dense."""
        return self.X.rows(animals, self.scale) + self.scale * self.offset

    def G(self, dtype: type = np.float64) -> np.ndarray:
        """The lower triangle of G, dense."""
        G, ones = self.X.gram(self.scale, dtype), np.ones(self.X.shape[0])
        return get_blas_funcs("syr2", dtype=dtype)(1.0, self._from_offset(), ones, a=G, lower=1, overwrite_a=1)

    def G_diagonal(self) -> np.ndarray:
        return self.X.row_squares(self.scale) + 2 * self._from_offset()

    def _from_offset(self) -> np.ndarray:
        """c, where G = X S^2 X' + c 1' + 1 c'."""
        weighted = self.scale**2 * self.offset
        return self.X.times(weighted[:, None])[:, 0] + weighted @ self.offset / 2


@dataclass(frozen=True)
class Means:
    diagonal: float
    off_diagonal: float


@dataclass(frozen=True)
class Genomic:
    Zm: Markers
    tuning: str
    alpha: float
    beta: float
    a: float
    G: Means
    A22: Means

    @property
    def Gw(self) -> Means:
        return Means(
            self.alpha * self.A22.diagonal + self.beta * self.G.diagonal + self.a,
            self.alpha * self.A22.off_diagonal + self.beta * self.G.off_diagonal + self.a,
        )


def base_frequencies(X: MarkerMatrix, mean: np.ndarray, partition: Partition) -> np.ndarray:
    """The GLS estimate, (1' A22^-1 1)^-1 1' A22^-1 counts / 2. It can fall outside 0 to 1."""
    weights = partition.A22_inverse_times(np.ones((X.shape[0], 1)))
    return (mean + X.transposed_times(weights / weights.sum())[:, 0]) / 2


def scale_markers(
    X: MarkerMatrix,
    counts: np.ndarray,
    mean: np.ndarray,
    p: np.ndarray,
    weights: np.ndarray,
    scaling: str = "vanraden1",
) -> Markers:
    """VanRaden's first G divides by the sum of 2p(1 - p). His second divides each marker by its own, and averages."""
    heterozygosity = 2 * p * (1 - p)
    if not heterozygosity.sum() > 0:
        raise InputError("Every marker is monomorphic or has no calls, so G is not defined. Check the genotypes.")
    ever_called = counts[:, :3].any(axis=1)
    offset = (mean - 2 * p) * ever_called
    if scaling == "vanraden1":
        return Markers(X, p, offset, np.sqrt(weights / weights.mean() / heterozygosity.sum()))

    fixed = heterozygosity < 1e-9  # an estimated frequency of 0 or 1 carries rounding errors
    if unbounded := np.count_nonzero(fixed & (np.abs(offset) > 1e-8) & (weights > 0)):
        raise InputError(
            f"genotypes.scaling: vanraden2 divides by 2p(1 - p), but {unbounded:,} markers have a frequency of 0 or 1 "
            "though the other allele occurs. Set genotypes.frequencies: observed, or raise genotypes.qc.min_maf."
        )
    weights = np.where(fixed, 0, weights)
    if not weights.any():
        raise InputError("Every marker with a weight is monomorphic, so G is not defined. Check the marker weights.")
    return Markers(X, p, offset, np.sqrt(weights / weights.sum() / np.where(fixed, 1, heterozygosity)))


def blend(Zm: Markers, squares: np.ndarray, partition: Partition, w: float, tuning: str) -> Genomic:
    """Blend and tune. The means come from each marker's sum of `squares` and one pass over the pedigree."""
    n = Zm.X.shape[0]

    def means(trace: float, total: float) -> Means:
        return Means(float(trace / n), float((total - trace) / (n * (n - 1))) if n > 1 else 0.0)

    # The columns of X sum to 0, which leaves only the offset in 1'G1.
    shift = np.sum((Zm.scale * Zm.offset) ** 2)
    G = means(np.sum(Zm.scale**2 * squares) + n * shift, n * n * shift)
    A22 = means(partition.pedigree.diagonal[partition.genotyped].sum(), partition.A22_times(np.ones(n)).sum())
    return blend_at(Genomic(Zm, tuning, 0.0, 1.0, 0.0, G, A22), w)


def blend_at(genomic: Genomic, w: float) -> Genomic:
    """The same markers and pedigree at another w."""
    blended, n, G, A22 = replace(genomic, alpha=w, beta=1 - w, a=0.0), genomic.Zm.X.shape[0], genomic.G, genomic.A22
    if (tuning := genomic.tuning) == "none" or w == 1:
        return blended

    K = blended.Gw if tuning == "after_blending" else G
    if n < 2 or not K.diagonal - K.off_diagonal > 1e-12:
        raise InputError("Tuning needs at least two animals with different genotypes. Set genotypes.tuning: none.")
    b = (A22.diagonal - A22.off_diagonal) / (K.diagonal - K.off_diagonal)
    a = A22.off_diagonal - b * K.off_diagonal
    if a < -1e-12:
        raise InputError(
            f"genotypes.tuning: {tuning} needs the constant a = {a:.4g} in a + bK, and a negative one is no "
            f"variance. The animals are more related by markers (mean off-diagonal {K.off_diagonal:.4f}) than by "
            f"pedigree ({A22.off_diagonal:.4f}), as is usual with `frequencies: half`. "
            "Set genotypes.frequencies: observed, or genotypes.tuning: none."
        )
    if tuning == "after_blending":
        return replace(blended, alpha=min(b * w, 1.0), beta=b * (1 - w), a=max(a, 0.0))
    return replace(blended, beta=b * (1 - w), a=(1 - w) * max(a, 0.0))


def dense_Gw(genomic: Genomic, partition: Partition) -> np.ndarray:
    """The lower triangle of Gw, for `original`, formulation 1 and the exact methods."""
    Gw = genomic.Zm.G()
    Gw *= genomic.beta
    Gw += genomic.a
    partition.pedigree.add_submatrix(partition.genotyped, genomic.alpha, Gw)
    return Gw
