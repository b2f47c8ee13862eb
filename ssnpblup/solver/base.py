"""What all forms of the mixed model equations have in common, and the bound on their error."""

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np

from ssnpblup.linalg.blocks import dots, wide
from ssnpblup.markers.matrix import FULL_PRECISION
from ssnpblup.model.mixed_model import GeneticSolution, MixedModel, Solution
from ssnpblup.model.terms import split_by_term
from ssnpblup.runtime import heap
from ssnpblup.solver.formulations import Formulation


class Equations(ABC):
    """A `pcg.System` for one formulation of one model. Blocks x of unknowns have a column for each right-hand side."""

    flexible = False

    def __init__(self, formulation: Formulation) -> None:
        self.formulation, self.model, self.least_squares = (
            formulation,
            formulation.model,
            formulation.model.least_squares,
        )
        self.terms = list(zip(self.model.terms, formulation.terms, strict=True))

    @abstractmethod
    def multiply(self, x: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def precondition(self, r: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def right_hand_side(self) -> np.ndarray: ...

    @abstractmethod
    def residual(self, x: np.ndarray) -> np.ndarray:
        """Worked out from the records, at full precision."""

    @abstractmethod
    def effects(self, x: np.ndarray) -> np.ndarray:
        """The unknowns of `LeastSquares`."""

    @abstractmethod
    def error_bound(self, x: np.ndarray, r: np.ndarray) -> float:
        """No combination of the effects is further from its solution than this many of its own standard errors."""

    @abstractmethod
    def solution(self, x: np.ndarray) -> Solution: ...

    @abstractmethod
    def start(self, guess: Solution) -> np.ndarray: ...

    def of_model(self, model: MixedModel) -> Self:
        """With the same preconditioner, for a model of the same unknowns."""
        other = copy(self)
        Equations.__init__(other, replace(self.formulation, model=model))
        return other

    def norm(self, r: np.ndarray, rz: np.ndarray) -> np.ndarray:
        """In the preconditioner's measure, which has no units and is close to the size of the error."""
        return np.sqrt(abs(rz))

    def _complete(self, effects: np.ndarray, imputed: list[np.ndarray]) -> Solution:
        """The solution, given the effects and those of each term's factors that are imputed."""
        ls, further, sources = self.least_squares, [np.zeros(0)], []
        for term, factors, x in zip(self.model.terms, self.formulation.further, imputed, strict=False):
            further.append((term.of(effects) @ term.root.matrix.T).ravel())
            sources.append(
                (term.structure.Mt(factors.t_of(x), FULL_PRECISION) if factors.t_of else x) @ term.root.matrix.T
            )
        genetic = self.formulation.solution(ls.u(effects), imputed[ls.design.genetic]).mixed(ls.root.matrix)
        g = ls.base_equations.g(effects[ls.groups])
        return Solution(ls.fixed_solution(effects), np.concatenate(further), g, genetic, sources)

    def _canonical(self, guess: Solution) -> tuple[np.ndarray, list[np.ndarray], GeneticSolution]:
        """The guess as effects, without the groups; and its sources and genetic parts in their coordinates."""
        ls, sources = self.least_squares, []
        effects, genetic = np.zeros((ls.size, 1)), guess.genetic.mixed(ls.root.inverse)
        for term, values in zip(self.model.terms, split_by_term(guess.further, ls.design.further_terms), strict=False):
            term.of(effects)[:] = wide(values) @ term.root.inverse.T
            x = (
                guess.sources[term.number]
                if guess.sources
                else np.zeros((term.structure.sources, len(term.root.matrix)))
            )
            sources.append(x @ term.root.inverse.T)
        ls.u(effects)[:] = genetic.u
        return effects, sources, genetic


class AbsorbedEquations(Equations):
    """Equations with the fixed effects absorbed. With the groups absorbed too, they are G~^-1 + a semidefinite matrix.

    So the error d = C^-1 r has d'C d = r'C^-1 r <= r'G~ r, which in formulation 6, where G~ = I, is the plain sum of
    squares. By Cauchy and Schwarz |k'd| <= sqrt(k'C^-1 k) sqrt(d'C d), and the first root is the standard error of k'x.
    """

    groups: slice
    """Where the groups are among the unknowns."""

    @abstractmethod
    def prior_square(self, r: np.ndarray) -> float:
        """r'G~ r, without the groups."""

    def error_bound(self, x: np.ndarray, r: np.ndarray) -> float:
        of_groups = 0.0
        if self.least_squares.base_equations.size:
            shift = heap.untouched_zeros(r.shape)
            shift[self.groups] = self.least_squares.base_equations.solve(r[self.groups])
            of_groups, shift = abs(float(dots(shift[self.groups], r[self.groups])[0])), self.multiply(shift)
            r = np.subtract(r, shift, out=shift)
        return float(np.sqrt(of_groups + self.prior_square(r)))
