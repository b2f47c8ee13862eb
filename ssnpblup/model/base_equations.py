"""The equations of the groups and the J factor, cut down to full rank."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_solve

from ssnpblup.linalg.independent import independent_dense_columns
from ssnpblup.model.base_effects import BaseEffects
from ssnpblup.model.canonical import Root


class BaseEquations:
    """The unknowns are a random group's canonical effects, and a fixed one's effects that have a variance.

    An unknown that the fixed effects and the earlier ones make redundant is left out, and so is 0.
    """

    def __init__(self, base: BaseEffects, root: Root, information: np.ndarray, diagonal: np.ndarray) -> None:
        """The last two are those of `base_information`."""
        self._shape = base.size, len(root.matrix)
        is_random = np.arange(base.size) < base.groups * base.random
        present = np.eye(len(root.matrix))[:, root.variances > 0]
        blocks = [root.matrix if random else present for random in is_random]
        inverses = [root.inverse if random else present.T for random in is_random]
        precision = np.repeat(is_random, [block.shape[1] for block in blocks]).astype(float)
        E, E_inverse = (sp.csr_array(sp.block_diag(each) if each else (0, 0)) for each in (blocks, inverses))

        # A random unknown is never redundant, however much of its information is lost.
        whole = np.where(precision > 0, 0, E.power(2).T @ diagonal)
        kept, self._factor = independent_dense_columns(E.T @ (E.T @ information).T + np.diag(precision), whole)
        self.size, self.precision = len(kept), precision[kept]
        self.E, self.E_inverse = E[:, kept], E_inverse[kept]
        """g = E times the unknowns, with g flattened."""
        self.information, self.squares = information, diagonal
        self.redundant = ((abs(E).sum(axis=1) > 0) & (abs(self.E).sum(axis=1) == 0)).reshape(self._shape)
        """A mask of the elements of g that are left out."""

    def g(self, unknowns: np.ndarray) -> np.ndarray:
        """Groups and J factor x (genetic effects and right-hand sides)"""
        return (self.E @ unknowns).reshape(self._shape[0], self._shape[1] * unknowns.shape[1])

    def g_transposed(self, gradient: np.ndarray) -> np.ndarray:
        return self.E.T @ gradient.reshape(self.E.shape[0], -1)

    def solve(self, r: np.ndarray) -> np.ndarray:
        """With the fixed effects absorbed and all other effects known."""
        return cho_solve((self._factor, True), r, check_finite=False) if self.size else r
