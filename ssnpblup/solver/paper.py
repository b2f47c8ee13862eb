"""The equations as the paper solves them: fixed effects included, with their diagonal or no preconditioner.

Iteration counts depend on the scale of the unknowns, so these are in the traits' units, as the paper's are.
"""

from dataclasses import replace
from typing import Self

import numpy as np

from ssnpblup.linalg.blocks import dots, mix, wide
from ssnpblup.model.mixed_model import MixedModel, Solution
from ssnpblup.solver.base import Equations
from ssnpblup.solver.diagonal import ImputedSquares
from ssnpblup.solver.formulations import Formulation
from ssnpblup.solver.henderson import HendersonEquations


class PaperEquations(Equations):
    """The unknowns are the fixed effects, each term's new effects, and g."""

    def __init__(self, formulation: Formulation, imputed: ImputedSquares | None) -> None:
        """With `imputed` the preconditioner is the diagonal."""
        super().__init__(formulation)
        ls = self.least_squares
        self._inner, self._fixed = HendersonEquations(formulation), ls.fixed.size
        self._levels = [factors.size for factors in formulation.terms]
        self._base = ls.base_equations.E_inverse
        self.diagonal = self._diagonal(imputed)[:, None] if imputed else 1.0

    def of_model(self, model: MixedModel) -> Self:
        other = super().of_model(model)
        other._inner = self._inner.of_model(model)
        return other

    def right_hand_side(self) -> np.ndarray:
        fixed, gradient = self.least_squares.transposed_times(self.least_squares.design.y())
        return np.r_[fixed, self._from_canonical(self._inner.effects_transposed(gradient), transposed=True)]

    def multiply(self, x: np.ndarray) -> np.ndarray:
        inner, canonical = self._inner, self._to_canonical(x)
        fixed, gradient = self.least_squares.times_with_fixed(x[: self._fixed], inner.effects(canonical))
        product = inner.effects_transposed(gradient) + inner.prior(canonical)
        return np.r_[fixed, self._from_canonical(product, transposed=True)]

    def residual(self, x: np.ndarray) -> np.ndarray:
        return self.right_hand_side() - self.multiply(x)

    def precondition(self, r: np.ndarray) -> np.ndarray:
        return r / self.diagonal

    def norm(self, r: np.ndarray, rz: np.ndarray) -> np.ndarray:
        return np.sqrt(dots(r, r))

    def effects(self, x: np.ndarray) -> np.ndarray:
        return self._inner.effects(self._to_canonical(x))

    def error_bound(self, x: np.ndarray, r: np.ndarray) -> float:
        canonical = self._to_canonical(x)
        return self._inner.error_bound(canonical, self._inner.residual(canonical))

    def solution(self, x: np.ndarray) -> Solution:
        fixed = self.least_squares.fixed.expand(x[: self._fixed])[:, :, 0]
        return replace(self._inner.solution(self._to_canonical(x)), fixed=fixed)

    def start(self, guess: Solution) -> np.ndarray:
        canonical = self._inner.start(guess)
        fixed = self.least_squares.fixed_solution(self._inner.effects(canonical))
        return np.r_[
            self.least_squares.fixed.select(fixed[:, :, None]), self._from_canonical(canonical, transposed=False)
        ]

    def _to_canonical(self, x: np.ndarray) -> np.ndarray:
        terms, g = self._mixed(x[self._fixed :], [root.inverse for root in self.least_squares.roots])
        return np.r_[terms, self._base @ g]

    def _from_canonical(self, canonical: np.ndarray, transposed: bool) -> np.ndarray:
        """The inverse of `_to_canonical` for unknowns, and its transpose for residuals."""
        roots = self.least_squares.roots
        terms, groups = self._mixed(canonical, [root.inverse.T if transposed else root.matrix for root in roots])
        return np.r_[terms, (self._base.T if transposed else self.least_squares.base_equations.E) @ groups]

    def _mixed(self, x: np.ndarray, matrices: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Each term's levels times its matrix, and the rest of x."""
        parts, sides = [], x.shape[1]
        for levels, matrix in zip(self._levels, matrices, strict=True):
            part, x = np.split(x, [levels * matrix.shape[1]])
            parts.append(mix(matrix, part.reshape(levels, matrix.shape[1], sides)).reshape(-1, sides))
        return np.concatenate(parts), x

    def _diagonal(self, of_H: ImputedSquares) -> np.ndarray:
        ls, base = self.least_squares, self.least_squares.base_equations
        design, per_record = ls.design, ls.weights.diagonal()
        fixed, random = ((D.rows.matrix().power(2).T @ per_record)[:, :, None] for D in (design.X, design.Z))
        parts = [ls.fixed.select(fixed).ravel()]
        for (term, factors), weights in zip(self.terms, map(wide, design.Z.by_term(random)), strict=True):
            imputed = of_H if term.structure is self.model.H else ImputedSquares(term.structure)
            squares = [group.factor**2 * group.squares(weights) for group in factors.own.members]
            squares += [g.factor**2 * imputed.of((g.name, g.size), g.Mt, weights) for g in factors.imputed.members]
            priors = np.concatenate([np.broadcast_to(g.G_inverse_diagonal(), g.size) for g in factors.all.members])
            of_effects = np.square(term.root.inverse).sum(axis=0)
            parts.append((np.concatenate(squares) + priors[:, None] * of_effects).ravel())
        diagonal = np.concatenate([*parts, base.squares + self._base.power(2).T @ base.precision])
        # An estimate can come out negative, and an absent effect's is 0.
        return np.where(diagonal == 0, 1, np.abs(diagonal))
