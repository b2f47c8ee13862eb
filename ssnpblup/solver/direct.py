"""The original ssGBLUP equations (eq. 20), factorised: the paper's reference solution.

The sparse effects are eliminated first. What is left is dense in the fixed effects, the groups and u2. Writing
u2 = R z, with R R' = Gw, scales it so that Gw need not be inverted, and may be singular.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from ssnpblup.linalg.blocks import unit_vectors
from ssnpblup.linalg.cholesky import cholesky as sparse_cholesky
from ssnpblup.linalg.dense import cholesky
from ssnpblup.markers.matrix import FULL_PRECISION
from ssnpblup.model.mixed_model import MixedModel
from ssnpblup.model.size import Size
from ssnpblup.runtime import threads
from ssnpblup.solver.formulations import scaled_original
from ssnpblup.solver.hybrid import HybridEquations, add_sparse_prior, layout_of
from ssnpblup.solver.sparse_equations import SparseEquations


class DirectFactor:
    """The exact inverse of `HybridEquations`. Its dense unknowns are the fixed effects, the groups and z."""

    def __init__(self, model: MixedModel) -> None:
        self.model, self.formulation = model, scaled_original(model)
        self.layout, ls = layout_of(self.formulation), model.least_squares
        K = SparseEquations(model)
        order, self.L = sparse_cholesky(K.matrix())
        self.sparse, self.size = K.all_places()[order], self.layout[-1].places.stop
        self._cuts = np.cumsum([ls.fixed.size, ls.base_equations.size])
        size = int(self._cuts[-1]) + self.size - ls.size

        schur, first = np.empty((size, size), order="F"), 0
        with threads.serial_blas():
            for V in unit_vectors(size):
                schur[:, first : first + V.shape[1]] = self._to_dense(*self._times(*self._extend(V)))
                first += V.shape[1]
        self._factor = cholesky(schur)

    @property
    def log_determinant(self) -> float:
        """Of the equations with nothing absorbed."""
        return 2 * float(np.log(self.L.d).sum() + np.log(np.diag(self._factor)).sum())

    def equations(self) -> HybridEquations:
        return HybridEquations(self.formulation, self)

    def __call__(self, r: np.ndarray) -> np.ndarray:
        given = np.zeros(r.shape)
        given[self.sparse] = self.L.solve_both(r[self.sparse])
        fixed, taken = self._times(np.zeros((self._cuts[0], r.shape[1])), given)
        dense = cho_solve((self._factor, True), self._to_dense(-fixed, r - taken), check_finite=False)
        return self._extend(dense)[1] + given

    def dense_errors(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Blocks E with sum(E E') equal to the inverse of the equations, less (L L')^-1 on the sparse effects.

        Each is given as the fixed effects, and all other unknowns.
        """
        for V in unit_vectors(len(self._factor)):
            yield self._extend(solve_triangular(self._factor, V, lower=True, trans="T", check_finite=False))

    def _extend(self, dense: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fixed effects and all other unknowns, given the dense ones and no data."""
        ls, v = self.model.least_squares, np.zeros((self.size, dense.shape[1]))
        fixed, v[ls.groups], v[ls.size :] = np.split(dense, self._cuts)
        for part in self.layout:
            part.derive_u2(v, FULL_PRECISION)
        v[self.sparse] = -self.L.solve_both(self._times(fixed, v)[1][self.sparse])
        return fixed, v

    def _times(self, fixed: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficient matrix, with nothing absorbed."""
        ls = self.model.least_squares
        fixed, effects = ls.times_with_fixed(fixed, v)
        add_sparse_prior(self.model, v, effects)
        return fixed, np.r_[effects, v[ls.size :]]

    def _to_dense(self, fixed: np.ndarray, r: np.ndarray) -> np.ndarray:
        z = ((part.x(r) + part.M2.Mt(part.u2(r))).reshape(-1, r.shape[1]) for part in self.layout)
        return np.concatenate([fixed, r[self.model.least_squares.groups], *z])


def direct_cost(size: Size) -> float:
    """Bytes: the dense equations while they are factorised, Gw with its root, and the sparse factor."""
    return 8 * (1.5 * size.dense**2 + 2 * size.dense_roots) + 1500 * size.unknowns


def direct_operations(size: Size) -> float:
    """The dense factor, and for each of its columns two passes over the sparse effects."""
    return size.dense * (size.dense**2 + 400.0 * size.k * size.unknowns)
