"""The pedigree split into animals without genotypes (1) and with them (2): eq. 18, 23, 47, 50 and 62."""

from functools import cached_property

import numpy as np

from ssnpblup.linalg.blocks import put_rows, scale_rows, wide
from ssnpblup.linalg.cholesky import cholesky
from ssnpblup.linalg.rows import SparseRows
from ssnpblup.linalg.triangular import Triangular
from ssnpblup.pedigree.pedigree import Pedigree


def scatter(values: np.ndarray, rows: np.ndarray, size: int) -> np.ndarray:
    """E'v, where E selects `rows` out of `size`."""
    out = np.zeros((size, *values.shape[1:]))
    put_rows(wide(values), rows, wide(out))
    return out


class Partition:
    def __init__(self, pedigree: Pedigree, genotyped: np.ndarray) -> None:
        self.pedigree, self.genotyped = pedigree, genotyped
        self.is_genotyped = scatter(np.ones(len(genotyped)), genotyped, pedigree.size) > 0
        self.reduced, self.reduced_members = pedigree.with_ancestors(genotyped)
        self.genotyped_in_reduced = np.searchsorted(self.reduced_members, genotyped)

        ancestors = np.flatnonzero(scatter(np.ones(len(genotyped)), self.genotyped_in_reduced, self.reduced.size) == 0)
        inverse = self.reduced.make_inverse().matrix()
        self._reduced_nonzeros = (inverse.nnz + self.reduced.size) // 2
        order, self._reduced_L1 = cholesky(inverse[ancestors][:, ancestors])
        self.reduced.L.is_repeated = self._reduced_L1.is_repeated = True
        A12 = inverse[ancestors[order]][:, self.genotyped_in_reduced]
        self._reduced_A12, self._reduced_A21 = SparseRows(A12), SparseRows(A12.T)
        self._reduced_A22 = SparseRows(inverse[self.genotyped_in_reduced][:, self.genotyped_in_reduced])

        self._is_outside = np.ones(pedigree.size, bool)
        self._is_outside[self.reduced_members] = False
        self._outside, self._ancestors = pedigree.size - self.reduced.size, self.reduced_members[ancestors[order]]
        self.others = np.r_[np.flatnonzero(self._is_outside), self._ancestors]
        """The animals without genotypes, in the order of L1: the paper's Q1."""

    @cached_property
    def L1(self) -> Triangular:
        """A^11 = L1 L1' (eq. 47).

        An animal with no genotyped descendant keeps its column of L. Only the ancestors need factorising,
        so only they can fill in.
        """
        L, rest, outside = self.pedigree.L, self._reduced_L1, self._outside
        place = np.full(L.size, -1, np.int32)
        place[self.others] = np.arange(len(self.others))
        rows, columns = place[L.rows], place[L.columns]
        kept = (rows >= 0) & (columns >= 0) & (columns < outside)
        return Triangular(
            np.r_[L.d[self._is_outside], rest.d],
            np.r_[rows[kept], outside + rest.rows],
            np.r_[columns[kept], outside + rest.columns],
            np.r_[L.values[kept], rest.values],
        )

    def impute(self, v2: np.ndarray) -> np.ndarray:
        """[A_imp; I] v2, for all animals (eq. 23, 52 and 53)."""
        out = scatter(v2, self.genotyped, self.pedigree.size)
        out[self._ancestors] = self._reduced_L1.solve_both(self._reduced_A12 @ -v2)
        self.pedigree.L.substitute_back(out, self._is_outside)  # the rest have their parents' average
        return out

    def impute_transposed(self, v: np.ndarray) -> np.ndarray:
        x = self._passed_up(v)
        ancestors = self._reduced_L1.solve_both(x.take(self._ancestors, axis=0))
        return x.take(self.genotyped, axis=0) - self._reduced_A21 @ ancestors

    def L1_solve(self, v: np.ndarray) -> np.ndarray:
        r"""L1 \ v1, of a v for all animals. It does without L1, which is nearly a copy of L."""
        x, outside = self._passed_up(v), self.others[: self._outside]
        out = x.take(self.others, axis=0)
        scale_rows(1 / self.pedigree.L.d[outside], wide(out[: self._outside]), wide(out[: self._outside]))
        out[self._outside :] = self._reduced_L1.solve(out[self._outside :])
        return out

    def _passed_up(self, v: np.ndarray) -> np.ndarray:
        """With the animals eliminated that have no genotyped descendant."""
        self.pedigree.L.substitute_forward(x := np.array(v, float, order="C"), self._is_outside)
        return x

    def imputation_of(self, ancestors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows of A_imp, as columns, for a few ancestors of genotyped animals; and their variances given u2."""
        rows = (
            scatter(np.arange(len(self.others)), self.others, self.pedigree.size)[ancestors].astype(int) - self._outside
        )
        solved = self._reduced_L1.solve_both(scatter(np.eye(len(rows)), rows, self._reduced_L1.size))
        return -(self._reduced_A21 @ solved), solved[rows, np.arange(len(rows))]

    def A22_times(self, v2: np.ndarray) -> np.ndarray:
        """A22 v2 (eq. 63)"""
        rows = self.genotyped_in_reduced
        return self.reduced.times(scatter(v2, rows, self.reduced.size))[rows]

    def A22_inverse_times(self, v2: np.ndarray) -> np.ndarray:
        """A22^-1 v2 (eq. 50, on the reduced pedigree)."""
        out = self._reduced_A22 @ v2
        self._reduced_A21.add_product(-1.0, self._reduced_L1.solve_both(self._reduced_A12 @ v2), out)
        return out

    def sizes(self) -> dict[str, dict[str, int]]:
        """The paper's Table 1. Symmetric matrices count one triangle."""
        n, n1, n2, small = self.pedigree.size, len(self.others), len(self.genotyped), self.reduced.size

        def triangle(matrix: SparseRows) -> int:
            return (len(matrix.arrays[1]) + matrix.shape[0]) // 2

        whole = triangle(self.pedigree.inverse)
        of_genotyped = self.pedigree.inverse.matrix()[self.genotyped]
        A12 = int(np.count_nonzero(~self.is_genotyped[of_genotyped.indices]))
        A22, L = (of_genotyped.nnz - A12 + n2) // 2, self.pedigree.L
        L1 = self._outside + np.count_nonzero(self._is_outside[L.columns] & ~self.is_genotyped[L.rows])
        table = {
            "A^-1": (n, n, whole),
            "A^11": (n1, n1, whole - A22 - A12),
            "A^12": (n1, n2, A12),
            "A^22": (n2, n2, A22),
            "L": (n, n, self.pedigree.L.nonzeros),
            "L1": (n1, n1, L1 + self._reduced_L1.nonzeros),
            "reduced A^-1": (small, small, self._reduced_nonzeros),
            "reduced L": (small, small, self.reduced.L.nonzeros),
        }
        return {
            name: dict(zip(("rows", "columns", "nonzeros"), map(int, row), strict=True)) for name, row in table.items()
        }
