"""The groups of new random effects that the formulations are built from.

Each group is a block of columns of M with its diagonal block of G~ (eq. 29), as operations on a block of
effects x k. A group of the genotyped animals gives only its rows of u2; `Formulation` imputes the rest.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular

from ssnpblup.errors import InputError
from ssnpblup.linalg.dense import cholesky, square_root
from ssnpblup.model.genomic import Genomic, Markers, dense_Gw
from ssnpblup.pedigree.partition import Partition, scatter
from ssnpblup.pedigree.pedigree import Pedigree
from ssnpblup.solver.diagonal import diagonal_of, inverse_squares

Operator = Callable[[np.ndarray], np.ndarray]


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
    Zm: RoundedProducts | None = None
    """Of the markers' group, whose products can be had at fewer digits."""
    factor: float = 1.0
    """What M is multiplied by: sqrt(w) or sqrt(1 - w) in the paper."""

    def times(self, variance: float) -> "Effects":
        return replace(self, factor=np.sqrt(variance))


def imputation_residuals(p: Partition) -> Effects:
    """M = [I1; 0] and G~ = (A^11)^-1 (eq. 36)."""
    return Effects(
        "residual", len(p.others),
        M=lambda v: scatter(v, p.others, p.pedigree.size),
        Mt=lambda u: u[p.others],
        G=p.L1.solve_both,
        G_inverse=p.L1.times_both,
        G_inverse_diagonal=p.L1.row_squares,
        squares=lambda weights: weights[p.others],
    )  # fmt: skip


def orthogonal_residuals(p: Partition) -> Effects:
    """M11 = Q1 (L1')^-1 and G~ = I (eq. 55)."""
    return Effects(
        "residual", len(p.others),
        M=lambda v: scatter(p.L1.solve_transposed(v), p.others, p.pedigree.size),
        Mt=lambda u: p.L1.solve(u.take(p.others, axis=0)),
        squares=lambda weights: inverse_squares(p.L1, weights[p.others]),
    )  # fmt: skip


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
        M=lambda v: pedigree.L.solve_transposed(v)[rows],
        Mt=lambda u: pedigree.L.solve(scatter(u, rows, pedigree.size)),
        squares=lambda weights: inverse_squares(pedigree.L, scatter(weights, rows, pedigree.size)),
    )  # fmt: skip


def marker_effects(Zm: Markers) -> Effects:
    """M = Zm and G~ = I (eq. 15)."""
    return Effects("markers", Zm.X.shape[1], M=Zm.times, Mt=Zm.transposed_times, Zm=Zm)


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


def scaled_genomic_values(genomic: Genomic, p: Partition) -> tuple[Effects, Operator]:
    """M = R and G~ = I, where R R' = Gw, which may be singular. And from the effects z, a t with R't = z."""
    R, pivots = square_root(dense_Gw(genomic, p))

    def t_of(z: np.ndarray) -> np.ndarray:
        return scatter(solve_triangular(R[pivots], z, lower=True, trans="T"), pivots, len(R))

    return Effects("root of Gw", R.shape[1], M=lambda z: R @ z, Mt=lambda u: R.T @ u), t_of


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
