"""Gw as F F' + diag(d): every genotyped animal regressed on a core of them. And A22 likewise."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, cholesky, eigh, solve_triangular

from ssnpblup.linalg.sparse_inverse import inverse_diagonal
from ssnpblup.model.mixed_model import MixedModel
from ssnpblup.model.size import Size
from ssnpblup.pedigree.partition import Partition, scatter
from ssnpblup.runtime import heap, threads

CORE = 1000
"""Memory grows with it and time with its square. The draws calibrate for what the core leaves out."""
_NOISE = 0.01
"""Added to the core's variances, so that clones and rounding do no harm. It ends up in d."""
_DROP = 0.003
_WIDTH, _LINE, _ROWS = 48, 8, 8192
"""Columns of a product with the genotypes, and of a pass over the pedigree; and rows of a product with F."""


@dataclass(frozen=True)
class LowRank:
    """F = K[:, core] loadings, with its columns turned so that the records say independent things of them."""

    F: np.ndarray
    d: np.ndarray
    loadings: np.ndarray
    information: np.ndarray
    """Columns x canonical effects, the best known first. That is the level, which is taken as known."""


class Core:
    def __init__(self, model: MixedModel, information: np.ndarray, keys: np.ndarray) -> None:
        """The genotyped animals with the most `information`, of animals x canonical effects. `keys` break ties."""
        assert model.genomic
        self.partition, self.genomic = p, genomic = model.partition, model.genomic
        self.information, self.keys, self._b = information, keys[p.genotyped], information[p.genotyped] + 1e-9
        self.unimputed = scatter(inverse_diagonal(p.L1, _DROP), p.others, p.pedigree.size)
        """Each animal's variance given u2."""
        rough = np.log(self._b.sum(axis=1, dtype=float)).round(3)  # rounding must not choose among equals
        self._members = np.sort(np.lexsort((self.keys, -rough))[:CORE])
        self.Zm, self._A_diagonal = genomic.Zm.take(self._members), p.pedigree.diagonal[p.genotyped]
        self.Gw_diagonal = genomic.beta * genomic.Zm.G_diagonal() + genomic.alpha * self._A_diagonal + genomic.a

    def of_both(self, omega: np.ndarray) -> tuple[LowRank, LowRank]:
        """Of Gw, and of A22, which `omega` divides."""
        genomic, A = self.genomic, self._pedigree_columns()
        Gw = np.float32(genomic.alpha) * A + np.float32(genomic.a)
        with threads.serial_blas():
            for first in range(0, len(self._members), _WIDTH):
                rows = self.Zm.rows(np.arange(first, min(first + _WIDTH, len(self._members))))
                Gw[:, first : first + _WIDTH] += genomic.beta * genomic.Zm.times(rows.T, digits=1)
        among = genomic.beta * self.Zm.G(np.float32) + genomic.alpha * A[self._members] + genomic.a  # not rounded
        of_A = self._low_rank(A, A[self._members], self._A_diagonal, omega)
        return self._low_rank(Gw, among, self.Gw_diagonal, np.ones(len(omega))), of_A

    def _pedigree_columns(self) -> np.ndarray:
        p, members = self.partition, self._members
        A = np.empty((len(p.genotyped), len(members)), np.float32)

        def of_block(block: int) -> None:
            some = slice(block * _LINE, (block + 1) * _LINE)
            A[:, some] = p.A22_times(scatter(np.eye(len(members[some])), members[some], len(A)))

        threads.each(of_block, -(-len(members) // _LINE))
        return A

    def _low_rank(self, columns: np.ndarray, among: np.ndarray, diagonal: np.ndarray, omega: np.ndarray) -> LowRank:
        """It overwrites the `columns`. `among` is the lower triangle of their rows of the core."""
        factor = cholesky(among + _NOISE * np.eye(len(among)), lower=True, check_finite=False)
        F = blas.strsm(1.0, factor, columns.T, lower=1, overwrite_b=1).T
        d = np.maximum(diagonal - np.einsum("ij,ij->i", F, F), 1e-4)
        weights = self._b / (1 + self._b * d[:, None] / omega)
        roots = np.sqrt(weights.mean(axis=1, keepdims=True)).astype(np.float32)
        bands = [slice(first, first + _ROWS) for first in range(0, len(F), _ROWS)]
        squares, level = np.zeros(factor.shape), np.zeros(len(factor))
        for band in bands:
            rows = F[band] * roots[band]
            squares, level = squares + rows.T @ rows, level + roots[band, 0] @ rows

        apart = np.linalg.qr(level[:, None], "complete")[0]
        turn = apart.copy()
        turn[:, 1:] = apart[:, 1:] @ eigh(apart[:, 1:].T @ squares @ apart[:, 1:], driver="evd")[1][:, ::-1]
        information = np.zeros((len(turn), len(omega)))
        for band in bands:
            F[band] = F[band] @ turn.astype(np.float32)
            information += np.square(F[band]).T @ weights[band].astype(np.float32)
        information[0] = np.inf
        return LowRank(F, d, solve_triangular(factor, turn, lower=True, trans="T"), information)


def imputed_squares(p: Partition, F: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Animals x columns of `weights`: the weighted sums of squares of the rows of [A_imp; I] F."""

    def of_share(share: int) -> np.ndarray:
        total = np.zeros((p.pedigree.size, weights.shape[1]))
        for first in range(share * _LINE, F.shape[1], threads.count() * _LINE):
            imputed = p.impute(F[:, first : first + _LINE].astype(float))
            total += np.square(imputed, out=imputed) @ weights[first : first + _LINE]
        return total

    with threads.serial_blas(), heap.keeping(8 * _LINE * p.pedigree.size):
        return sum(threads.each(of_share, threads.count()), np.zeros(()))


def core_cost(size: Size) -> float:
    """Bytes: both F, and what each thread imputes."""
    by_thread = 8 * size.animals * (2 * _LINE + 2 * size.k)
    return 12 * size.genotyped * min(size.genotyped, CORE) + threads.count() * by_thread * bool(size.genotyped)
