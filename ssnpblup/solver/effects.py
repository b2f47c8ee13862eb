"""The groups of new random effects that the formulations are built from.

Each group is a block of columns of M with its diagonal block of G~ (eq. 29), as operations on a block of
effects x k. A group of the genotyped animals gives only its rows of u2; `Factors` imputes the rest.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular

from ssnpblup.errors import InputError
from ssnpblup.linalg.blocks import take_rows
from ssnpblup.linalg.dense import cholesky, square_root
from ssnpblup.markers.matrix import FULL_PRECISION
from ssnpblup.model.genomic import Genomic, Markers, dense_Gw
from ssnpblup.model.structures.base import Structure
from ssnpblup.pedigree.partition import Partition, scatter
from ssnpblup.pedigree.pedigree import Pedigree
from ssnpblup.solver.diagonal import diagonal_of, inverse_squares

Operator = Callable[[np.ndarray], np.ndarray]
_UNROUNDED_DIGITS = 4
"""They let the residual drift by 1e-9 of a step. Each check of the solution works it out anew, at full precision."""


def same(v: np.ndarray) -> np.ndarray:
    return v


class RoundedProducts(Protocol):
    """Each returns a block near v whose product at so many digits is exact, and that product."""

    def rounded_times(self, v: np.ndarray, digits: int) -> tuple[np.ndarray, np.ndarray]: ...

    def rounded_transposed_times(self, v: np.ndarray, digits: int) -> tuple[np.ndarray, np.ndarray]: ...


@dataclass(frozen=True)
class Effects:
    name: str
    size: int
    M: Operator = same
    Mt: Operator = same
    G: Operator = same
    G_inverse: Operator = same
    G_inverse_diagonal: Callable[[], np.ndarray | float] = lambda: 1.0
    squares: Operator = same
    """diag(M' diag(weights) M), for a group that is not imputed."""
    rounded: RoundedProducts | None = None
    """Of a group on the genotypes, whose products can be had at fewer digits."""
    factor: float = 1.0
    """What M is multiplied by: sqrt(w) or sqrt(1 - w) in the paper."""

    def times(self, variance: float) -> "Effects":
        return replace(self, factor=np.sqrt(variance))


def imputation_residuals(K: Structure) -> Effects:
    """M = [I1; 0] and G~ = (A^11)^-1 (eq. 36), where A^11 = L1 L1' is the precision of K's own levels."""
    own, L1 = K.factor
    return Effects(
        "residual", len(own),
        M=lambda v: scatter(v, own, K.size),
        Mt=lambda u: u[own],
        G=L1.solve_both,
        G_inverse=L1.times_both,
        G_inverse_diagonal=L1.row_squares,
        squares=lambda weights: weights[own],
    )  # fmt: skip


def orthogonal_residuals(K: Structure) -> Effects:
    """M11 = Q1 (L1')^-1 and G~ = I (eq. 55)."""

    def squares(weights: np.ndarray) -> np.ndarray:
        own, L1 = K.factor
        return inverse_squares(L1, weights[own])

    return Effects("residual", K.size - len(K.derived), K.colour, K.colour_transposed, squares=squares)


def polygenic_of_all(pedigree: Pedigree) -> Effects:
    """M = I and G~ = A (eq. 40)."""
    return Effects(
        "polygenic", pedigree.size,
        G=pedigree.times,
        G_inverse=pedigree.inverse_times,
        G_inverse_diagonal=pedigree.L.row_squares,
    )  # fmt: skip


def polygenic_of_genotyped(p: Partition) -> Effects:
    """M = I2 and G~ = A22 (eq. 39)."""
    return Effects(
        "polygenic of genotyped", len(p.genotyped),
        G=p.A22_times,
        G_inverse=p.A22_inverse_times,
        G_inverse_diagonal=lambda: diagonal_of(p.A22_inverse_times, len(p.genotyped)),
    )  # fmt: skip


def orthogonal_polygenic(pedigree: Pedigree, rows: np.ndarray) -> Effects:
    """M = E Q (L')^-1, where E selects `rows`, and G~ = I (eq. 58 and 64)."""
    return Effects(
        "orthogonal polygenic", pedigree.size,
        M=lambda v: take_rows(pedigree.L.solve_transposed(v), rows),
        Mt=lambda u: pedigree.L.solve(scatter(u, rows, pedigree.size)),
        squares=lambda weights: inverse_squares(pedigree.L, scatter(weights, rows, pedigree.size)),
    )  # fmt: skip


def marker_effects(Zm: Markers) -> Effects:
    """M = Zm and G~ = I (eq. 15)."""
    return Effects("markers", Zm.X.shape[1], M=Zm.times, Mt=Zm.transposed_times, rounded=Zm)


def constant_effect(genotyped: int) -> Effects:
    """The one effect of tuning's a 11'."""
    return Effects("constant", 1, M=lambda v: np.repeat(v, genotyped, axis=0), Mt=lambda u: u.sum(axis=0)[None])


def genomic_values(genomic: Genomic, p: Partition) -> Effects:
    """M = I2 and G~ = Gw, through its dense Cholesky factor (eq. 36)."""
    Gw = dense_Gw(genomic, p)
    least_pivot = 1e-9 * np.diag(Gw).mean()
    try:
        C = cholesky(Gw)
    except np.linalg.LinAlgError:
        C = np.zeros((1, 1))
    if (np.diag(C) ** 2 <= least_pivot).any():
        raise InputError(
            "Gw is singular, and `original` and formulation 1 need its inverse. With w at or near 0 that comes from "
            "centring on the observed frequencies, from clones, or from more genotyped animals than markers. "
            "Set model.w above 0 (0.01 will do), or solver.formulation: 6, which needs no inverse."
        )

    def both(operation: Callable[..., np.ndarray], first: int) -> Operator:
        def column(v: np.ndarray) -> np.ndarray:
            return operation(C, operation(C, v, lower=1, trans=first), lower=1, trans=1 - first)

        return lambda v: np.column_stack([column(v[:, c]) for c in range(v.shape[1])])

    def inverse_diagonal() -> np.ndarray:
        inverse = lapack.dtrtri(C, lower=1)[0]
        return np.einsum("ij,ij->j", inverse, inverse)

    return Effects(
        "Gw",
        len(C),
        G=both(blas.dtrmv, 1),
        G_inverse=both(blas.dtrsv, 0),
        G_inverse_diagonal=inverse_diagonal,
    )


def root_of_Gw(genomic: Genomic | None, p: Partition) -> tuple[np.ndarray, np.ndarray] | None:
    return square_root(dense_Gw(genomic, p)) if genomic else None


def dense_root(R: np.ndarray, pivots: np.ndarray) -> tuple[Effects, Operator]:
    """M = R and G~ = I, for a `square_root` of Gw, which may be singular. And from the effects z, a t with R't = z."""

    def t_of(z: np.ndarray) -> np.ndarray:
        return scatter(solve_triangular(R[pivots], z, lower=True, trans="T"), pivots, len(R))

    return Effects("root", R.shape[1], M=lambda z: R @ z, Mt=lambda u: R.T @ u), t_of


def sources(K: Structure) -> Effects:
    """M of a further term's derived levels, and G~ = I."""
    M, Mt = (partial(product, digits=FULL_PRECISION) for product in (K.M, K.Mt))
    return Effects("sources", K.sources, M, Mt, rounded=_AsGiven(K))


@dataclass(frozen=True)
class _AsGiven:
    """A structure does not say how it rounds. So its products get digits enough that the rounding does not count."""

    K: Structure

    def rounded_times(self, v: np.ndarray, digits: int) -> tuple[np.ndarray, np.ndarray]:
        return v, self.K.M(v, max(digits, _UNROUNDED_DIGITS))

    def rounded_transposed_times(self, v: np.ndarray, digits: int) -> tuple[np.ndarray, np.ndarray]:
        return v, self.K.Mt(v, max(digits, _UNROUNDED_DIGITS))


def breeding_values(p: Partition, Gw: Effects | None) -> Effects:
    """M = I and G~ = H, with H^-1 = A^-1 + [0 0; 0 Gw^-1 - A22^-1] (eq. 20)."""
    A, A22 = polygenic_of_all(p.pedigree), polygenic_of_genotyped(p)
    if Gw is None:
        return replace(A, name="u")

    def H_inverse(u: np.ndarray) -> np.ndarray:
        out, u2 = A.G_inverse(u), u[p.genotyped]
        out[p.genotyped] += Gw.G_inverse(u2) - A22.G_inverse(u2)
        return out

    def diagonal() -> np.ndarray:
        change = np.asarray(Gw.G_inverse_diagonal() - A22.G_inverse_diagonal())
        return A.G_inverse_diagonal() + scatter(change, p.genotyped, p.pedigree.size)

    def H(u: np.ndarray) -> np.ndarray:
        """eq. 24"""
        return p.impute(Gw.G(p.impute_transposed(u))) + scatter(p.L1.solve_both(u[p.others]), p.others, len(u))

    return Effects("u", p.pedigree.size, G=H, G_inverse=H_inverse, G_inverse_diagonal=diagonal)
