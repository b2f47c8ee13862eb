"""`structure: {inverse: FILE}`. K^-1 is given, and stays sparse."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ssnpblup.errors import InputError
from ssnpblup.inputs.data import LevelMatrix, Levels, Population
from ssnpblup.linalg.cholesky import cholesky
from ssnpblup.linalg.elimination import factor_counts
from ssnpblup.linalg.incomplete import REDUNDANT
from ssnpblup.linalg.independent import independent_columns
from ssnpblup.linalg.rows import SparseRows
from ssnpblup.linalg.sparse_inverse import InverseForms
from ssnpblup.model.structures.base import Cost, Ground, Structure

_ENTRY_BYTES = 70
"""Of the exact factor, which the error bound and the draws need, while it is made."""
_AVERAGED = 2000
"""So many levels, evenly spread, give the average variance."""


class GivenInverse(Structure):
    def __init__(self, matrix: LevelMatrix) -> None:
        super().__init__(len(matrix.names))
        Q = sp.csr_array(matrix.values)
        self.precision = SparseRows(Q)
        try:
            order, L = self.factor = cholesky(Q)
        except np.linalg.LinAlgError:
            raise InputError(_indefinite(matrix)) from None
        if not (L.d**2 > REDUNDANT * Q.diagonal()[order]).all():
            raise InputError(_indefinite(matrix))

    @classmethod
    def of(cls, ground: Ground) -> Structure:
        assert ground.levels.matrix
        return cls(ground.levels.matrix)

    @classmethod
    def cost(cls, levels: Levels, population: Population, markers: int) -> Cost:
        assert levels.matrix
        return Cost(
            len(levels.names),
            held=_ENTRY_BYTES * float(factor_counts(sp.csr_array(levels.matrix.values))[1].sum()),
            is_mesh=True,
        )

    @cached_property
    def variance(self) -> float:  # type: ignore[override]
        own, L = self.factor
        some = np.flatnonzero(own % -(-self.size // _AVERAGED) == 0)
        return float(InverseForms(L).of(sp.eye_array(self.size, format="csr")[some]).mean())


def _indefinite(matrix: LevelMatrix) -> str:
    """It names the first level at which an elimination fails."""
    Q = sp.csr_array(matrix.values)
    order = factor_counts(Q)[0]
    lower = sp.csc_array(sp.tril(Q[order][:, order]))
    kept, _ = independent_columns(
        [(lower.indptr.astype(np.int64), lower.indices.astype(np.int32), lower.data)], len(order)
    )
    level = np.r_[np.delete(order, kept), order[-1]][0]
    return (
        f"{matrix.place(level)} is where the inverse proves not to be positive definite: its diagonal is too small for "
        "the rest of its row. Correct the values, or save them with more digits. An inverse is not bent: if it is "
        "singular by design, as an intrinsic autoregression is, add a small amount to its whole diagonal."
    )
