"""The pedigree relationship matrix A, through the sparse factor of its inverse (eq. 43 to 46)."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ssnpblup.linalg.rows import SparseRows
from ssnpblup.linalg.triangular import Triangular
from ssnpblup.pedigree.inbreeding import variances
from ssnpblup.pedigree.ordering import generations
from ssnpblup.runtime import threads
from ssnpblup.runtime.jit import kernel

_WIDTH = 16


class Pedigree:
    """Animals from the youngest to the oldest, so that the paper's Q is the identity; then any metafounders."""

    def __init__(self, parents: np.ndarray, diagonal: np.ndarray, mendelian: np.ndarray, gamma: np.ndarray) -> None:
        self.parents, self.diagonal, self.mendelian, self.gamma = parents, diagonal, mendelian, gamma
        self.size = len(parents)

    @cached_property
    def L(self) -> Triangular:
        """A^-1 = L L', with L = (I - P/2)' D^1/2 and D the inverse of the Mendelian variances (eq. 43)."""
        real = self.size - len(self.gamma)
        halves, founders = (
            self.inheritance(),
            Triangular.of(sp.csc_array(np.linalg.cholesky(np.linalg.inv(self.gamma)))),
        )
        offspring = np.repeat(np.arange(self.size, dtype=np.int32), np.diff(halves.indptr))
        return Triangular(
            np.r_[self.mendelian[:real] ** -0.5, founders.d],
            np.r_[halves.indices, real + founders.rows],
            np.r_[offspring, real + founders.columns],
            np.r_[-halves.data, founders.values],
        )

    def inheritance(self) -> sp.csr_array:
        """P/2 of eq. 43."""
        return half_shares(self.parents, self.size)

    @cached_property
    def inverse(self) -> SparseRows:
        return self.make_inverse()

    def make_inverse(self) -> SparseRows:
        """The metafounders' columns of L are dense, so their part comes as the inverse of Gamma itself."""
        L, real = self.L, self.size - len(self.gamma)
        if real == self.size:
            return L.gram()
        own = slice(np.searchsorted(L.columns, real))
        of_animals = Triangular(L.d * (np.arange(self.size) < real), L.rows[own], L.columns[own], L.values[own]).gram()
        inverse = np.linalg.inv(self.gamma)
        among = sp.block_diag([sp.csr_array((real, real)), sp.csr_array((inverse + inverse.T) / 2)], format="csr")
        return SparseRows(of_animals.matrix() + among)

    def times(self, v: np.ndarray) -> np.ndarray:
        """A v (eq. 48)"""
        return self.L.solve_both(v)

    def inverse_times(self, v: np.ndarray) -> np.ndarray:
        return self.L.times_both(v)

    def pass_on(self, values: np.ndarray, known: np.ndarray, share: float = 1.0) -> np.ndarray:
        """`values`, with a share of the parents' average added for every animal that is not `known`."""
        inherit = sp.diags_array(~known * share) @ self.inheritance()
        return Triangular.of((sp.eye_array(self.size) - inherit).T).solve_transposed(values)

    def with_ancestors(self, animals: np.ndarray) -> tuple["Pedigree", np.ndarray]:
        """The smaller pedigree of `animals` and their ancestors (eq. 62), and the indices of its members."""
        kept = np.zeros(self.size, bool)
        kept[animals] = kept[self.size - len(self.gamma) :] = True
        _mark_ancestors(self.parents, kept)
        members = np.flatnonzero(kept)
        index = np.r_[np.cumsum(kept) - 1, -1].astype(np.int32)
        return Pedigree(
            index[self.parents[members]], self.diagonal[members], self.mendelian[members], self.gamma
        ), members

    def add_submatrix(self, animals: np.ndarray, factor: float, out: np.ndarray) -> None:
        """Add factor * A[animals, animals] to `out`, a few columns at a time (eq. 45)."""
        smaller, members = self.with_ancestors(animals)
        rows = np.searchsorted(members, animals)
        L = smaller.L

        def of_block(block: int) -> None:
            columns = slice(_WIDTH * block, _WIDTH * (block + 1))
            unit = np.zeros((smaller.size, len(rows[columns])))
            unit[rows[columns], np.arange(unit.shape[1])] = factor
            out[:, columns] += L.solve_both(unit)[rows]

        threads.each(of_block, -(-len(rows) // _WIDTH))


def half_shares(parents: np.ndarray, columns: int) -> sp.csr_array:
    """A half for each parent that is not -1."""
    first, second = np.minimum(parents[:, 0], parents[:, 1]), np.maximum(parents[:, 0], parents[:, 1])
    is_twice = first == second
    known = np.column_stack([(first >= 0) & ~is_twice, second >= 0])
    starts = np.r_[0, np.cumsum(known[:, 0].astype(np.int32) + known[:, 1])].astype(np.int32)
    shares = np.full(starts[-1], 0.5)
    shares[starts[:-1][is_twice & known[:, 1]]] = 1
    return sp.csr_array(
        (shares, np.column_stack([first, second])[known].astype(np.int32), starts), (len(parents), columns)
    )


def sort_pedigree(
    parents: np.ndarray, inbreeding: bool = True, gamma: np.ndarray | None = None, selfings: np.ndarray | None = None
) -> tuple[Pedigree, np.ndarray]:
    """The `Pedigree` of animals in any order, and each one's index in it.

    With `gamma`, parent indices from len(parents) on are its metafounders.
    `selfings` are each animal's generations of selfing after the cross, infinite for a doubled haploid.
    """
    gamma = np.zeros((0, 0)) if gamma is None else np.ascontiguousarray(gamma, float)
    n = len(parents)
    generation = generations(np.where(parents < n, parents, -1))
    order = np.argsort(-generation, kind="stable")
    index = np.r_[np.empty(n, int), n + np.arange(len(gamma)), -1].astype(np.int32)
    index[order] = np.arange(n)
    parents = np.r_[index[parents[order]], np.full((len(gamma), 2), -1, np.int32)]
    selfings = None if selfings is None else selfings[order]
    return Pedigree(parents, *variances(parents, generation[order], gamma, inbreeding, selfings), gamma), index[:n]


@kernel
def _mark_ancestors(parents: np.ndarray, kept: np.ndarray) -> None:
    for animal in range(len(parents)):
        for side in range(2):
            if kept[animal] and parents[animal, side] >= 0:
                kept[parents[animal, side]] = True
