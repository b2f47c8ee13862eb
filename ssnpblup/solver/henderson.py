"""The mixed model equations of a formulation (eq. 11 and 35), by iteration on the data, in canonical coordinates."""

from collections.abc import Iterable, Iterator

import numpy as np

from ssnpblup.markers.matrix import FULL_PRECISION
from ssnpblup.model.mixed_model import Solution
from ssnpblup.model.sweep import Data
from ssnpblup.solver.base import AbsorbedEquations
from ssnpblup.solver.formulations import Factors, Formulation


class HendersonEquations(AbsorbedEquations):
    """The unknowns are each term's new effects, and the groups.

    This is `auto` for formulations 3 and 5, with the effects' covariance as preconditioner.
    """

    def __init__(self, formulation: Formulation, digits: int = FULL_PRECISION) -> None:
        """`digits` are those of the products with the genotypes."""
        super().__init__(formulation)
        sizes = (factors.size * term.root.rank for term, factors in self.terms)
        self._digits, self._first = digits, np.cumsum([0, *sizes])
        self.size = int(self._first[-1]) + self.least_squares.base_equations.size
        self.groups = slice(int(self._first[-1]), self.size)

    def new(self, x: np.ndarray) -> Iterator[tuple[Factors, np.ndarray]]:
        """Views of new effects x (canonical effects and right-hand sides)."""
        for (term, factors), part in zip(self.terms, np.split(x, self._first[1:]), strict=False):
            yield factors, part.reshape(factors.size, term.root.rank * x.shape[1])

    def effects(self, x: np.ndarray) -> np.ndarray:
        return _joined((factors.M(new, self._digits) for factors, new in self.new(x)), x[self.groups])

    def effects_transposed(self, gradient: np.ndarray) -> np.ndarray:
        new = (factors.Mt(term.of(gradient), self._digits) for term, factors in self.terms)
        return _joined(new, gradient[self.least_squares.groups])

    def prior(self, x: np.ndarray) -> np.ndarray:
        groups = self.least_squares.base_equations.precision[:, None] * x[self.groups]
        return _joined((factors.all.G_inverse(new) for factors, new in self.new(x)), groups)

    def multiply(self, x: np.ndarray) -> np.ndarray:
        return self.prior(x) - self._gradient(self.effects(x), None)

    def precondition(self, r: np.ndarray) -> np.ndarray:
        groups = self.least_squares.base_equations.solve(r[self.groups])
        return _joined((factors.all.G(new) for factors, new in self.new(r)), groups)

    def right_hand_side(self) -> np.ndarray:
        return self._gradient(np.zeros((self.least_squares.size, 1)), self.least_squares.data)

    def residual(self, x: np.ndarray) -> np.ndarray:
        return self._gradient(self.effects(x), self.least_squares.data) - self.prior(x)

    def prior_square(self, r: np.ndarray) -> float:
        return float(sum(abs(np.vdot(new, factors.all.G(new))) for factors, new in self.new(r)))

    def solution(self, x: np.ndarray) -> Solution:
        return self._complete(self.effects(x), [new[factors.own.size :] for factors, new in self.new(x)])

    def start(self, guess: Solution) -> np.ndarray:
        effects, sources, genetic = self._canonical(guess)
        further = [
            np.r_[factors.own.G(factors.own.Mt(term.structure.precision @ term.of(effects))), own]  # eq. 9
            for (term, factors), own in zip(self.terms, sources, strict=False)
        ]
        x = _joined([*further, self.formulation.start(genetic)], effects[self.least_squares.groups])
        x[self.groups] = self.least_squares.best_groups(self.effects(x))
        return x

    def _gradient(self, effects: np.ndarray, y: Data | None) -> np.ndarray:
        """Z~'R^-1 (y - X b - Z effects), with Z~ = Z M."""
        return self.effects_transposed(self.least_squares.gradient(effects, y))


def _joined(terms: Iterable[np.ndarray], groups: np.ndarray) -> np.ndarray:
    return np.concatenate([*(part.reshape(-1, groups.shape[1]) for part in terms), groups])
