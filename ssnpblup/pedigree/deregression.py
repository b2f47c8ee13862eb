"""What records would have to say of some animals S, for BLUP to give them their proofs and reliabilities.

In units of the genetic variance, their information is the diagonal D >= 0 with

    diag((D + A_SS^-1)^-1) = (1 - reliability) diag(A_SS)

That D maximises log |D + A_SS^-1| - sum(D x those variances), which is concave. So it is unique, also where an animal
is less reliable than its relatives alone would make it, and gets 0. The inverse is a block of that of A^-1 + D, on the
pedigree of S and their ancestors, so A_SS^-1 is never formed.
"""

import numpy as np
import scipy.sparse as sp

from ssnpblup.linalg.incomplete import incomplete_cholesky
from ssnpblup.linalg.sparse_inverse import InverseForms
from ssnpblup.linalg.triangular import Triangular
from ssnpblup.pedigree.partition import Partition
from ssnpblup.pedigree.pedigree import Pedigree

_ROUGHEST, _MANY, _FINEST = 1e-4, 20_000, 1e-8
"""The factor leaves out smaller entries than this, from so many animals on, and with fewer by their square."""
_MISSED = 1e-3
"""Where all reliabilities are low, such a factor can miss the variances by more. It is then made finer."""
_HUB = 12
"""A parent of more offspring is eliminated last."""
_OF_PARENTS = 0.3
"""A usual reliability of a parent average, to start from."""


class Deregression:
    def __init__(self, pedigree: Pedigree, animals: np.ndarray) -> None:
        self._partition = p = Partition(pedigree, animals)
        parents = p.reduced.parents
        order = np.argsort(np.bincount(parents[parents >= 0], minlength=len(parents)) > _HUB, kind="stable")
        self._lower = sp.csc_array(sp.tril(p.reduced.make_inverse().matrix()[order][:, order]))
        self._lower.sort_indices()
        self._rows, self._prior = np.argsort(order)[p.genotyped_in_reduced], pedigree.diagonal[animals]

    def information(self, reliability: np.ndarray) -> np.ndarray:
        """D. The reliabilities are below 1."""
        drop = _ROUGHEST * min(self._lower.shape[0] / _MANY, 1) ** 2
        while True:
            try:
                return self._maximum((1 - reliability) * self._prior, drop)
            except np.linalg.LinAlgError:
                if drop < _FINEST:
                    raise
                drop /= 10

    def prior_times(self, proofs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The proofs less their mean by GLS, and A_SS^-1 times those."""
        both = np.column_stack([proofs - proofs.mean(), np.ones(len(proofs))])
        products = self._partition.A22_inverse_times(both)
        contrast = np.array([1, -products[:, 0].sum() / products[:, 1].sum()])
        return both @ contrast, products @ contrast

    def _maximum(self, wanted: np.ndarray, drop: float) -> np.ndarray:
        """The unknowns are D times the `wanted` variances, in which every curvature is about 1."""
        from scipy.optimize import Bounds, minimize  # it is slow to load

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            log_determinant, variances = self._inverted(x / wanted, drop)
            return x.sum() - log_determinant, 1 - variances / wanted

        start = (1 - wanted / self._prior / (1 - _OF_PARENTS)).clip(0)
        options = {"gtol": max(drop, _FINEST), "ftol": 0, "maxfun": 500}
        found = minimize(objective, start, jac=True, method="L-BFGS-B", bounds=Bounds(0, 1), options=options)
        if np.abs((found.x - found.jac).clip(0, 1) - found.x).max() > _MISSED:
            raise np.linalg.LinAlgError("the factor is too rough for the variances to be met")
        return found.x / wanted

    def _inverted(self, D: np.ndarray, drop: float) -> tuple[float, np.ndarray]:
        """The log determinant of A^-1 + D, and its inverse's diagonal for S."""
        lower, size = self._lower, self._lower.shape[0]
        values = lower.data.copy()
        values[lower.indptr[self._rows]] += D
        columns = lower.indptr.astype(np.int64), lower.indices.astype(np.int32), values
        starts, rows, values = incomplete_cholesky([columns], np.full(size, drop), least=_FINEST)
        L = Triangular.of(sp.csc_array((values, rows, starts), (size, size)))
        units = sp.csr_array((np.ones(len(D)), self._rows, np.arange(len(D) + 1)), (len(D), size))
        return 2 * float(np.log(L.d).sum()), InverseForms(L).of(units, drop)
