"""Unknown-parent groups and the J factor: regressions that are part of the breeding value."""

from copy import copy

import numpy as np
import scipy.sparse as sp

from ssnpblup.linalg.blocks import copy as copy_of
from ssnpblup.linalg.blocks import put_rows, take_rows, zeros
from ssnpblup.pedigree.partition import Partition
from ssnpblup.pedigree.pedigree import half_shares

J_FACTOR = "J factor"
_WIDTH = 16


class BaseEffects:
    """The matrix [Q J], animals x effects, as operations. The breeding value is [Q J] g + u*."""

    def __init__(
        self, partition: Partition, parent_groups: np.ndarray, groups: list[str], random: bool, j_factor: bool
    ) -> None:
        pedigree = partition.pedigree
        self.groups, self.random, self._L = len(groups), random, pedigree.L
        self._L.is_repeated = bool(groups)
        self.names = groups + [J_FACTOR] * j_factor
        self.size = len(self.names)
        # Q = (I - P/2)^-1 times the halves that come straight from a group, and I - P/2 is L' without its D^1/2.
        self._with_group = np.flatnonzero(np.maximum(parent_groups[:, 0], parent_groups[:, 1]) >= 0)
        self._halves = half_shares(parent_groups[self._with_group], len(groups))
        self.J = np.zeros((pedigree.size, 0))
        if j_factor:
            self.J = partition.impute(np.full((len(partition.genotyped), 1), -1.0))

    def without_j_factor(self) -> "BaseEffects":
        groups = copy(self)
        groups.names, groups.size, groups.J = self.names[: self.groups], self.groups, self.J[:, :0]
        return groups

    def group_part(self, g: np.ndarray) -> np.ndarray:
        """Q g"""
        direct = zeros(self._L.size, g.shape[1])
        if self.groups:
            put_rows(self._halves @ g[: self.groups], self._with_group, direct)
            self._L.substitute(direct, transposed=True)
        return direct

    def times(self, g: np.ndarray) -> np.ndarray:
        out = self.group_part(g)
        if self.J.size:
            out += self.J * g[self.groups]
        return out

    def transposed_times(self, u: np.ndarray) -> np.ndarray:
        shares = np.zeros((0, u.shape[1]))
        if self.groups:
            self._L.substitute(passed_up := copy_of(u), transposed=False)
            shares = self._halves.T @ take_rows(passed_up, self._with_group)
        return np.r_[shares, self.J.T @ u]

    def matrix(self) -> sp.csr_array:
        """[Q J] itself. An animal has an entry for each group among its ancestors."""
        units = np.eye(self.size)
        parts = [sp.csr_array(self.times(units[:, first : first + _WIDTH])) for first in range(0, self.size, _WIDTH)]
        return sp.hstack([sp.csr_array((len(self.J), 0)), *parts], format="csr")
