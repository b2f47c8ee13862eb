"""The equations of `auto`: the levels' own values for what is sparse, and effects x for u2 = M2 x.

A vector holds the effects of `LeastSquares`, u2 among them, and then x. Those that PCG adds up all have
u2 = M2 x, so C is sparse: the records, A^-1 - A22^-1 on u (eq. 20), and G~^-1 on x. A residual means the same when a
part t of its rows of u2 is moved to its rows of x, as M2' t. The preconditioner does that, and makes u2 from x.
A further term's derived levels are a u2 of its own.

So the genotypes are multiplied only in the preconditioner. It rounds t and x to a few digits first, and their
products are then exact. Rounding changes the directions a little, and can never make the residual drift.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ssnpblup.linalg.blocks import add, put_rows, take_rows
from ssnpblup.markers.matrix import FULL_PRECISION
from ssnpblup.model.mixed_model import MixedModel, RandomTerm, Solution
from ssnpblup.model.sweep import Data
from ssnpblup.runtime.meter import metered
from ssnpblup.solver.base import AbsorbedEquations
from ssnpblup.solver.formulations import Formulation
from ssnpblup.solver.stack import Stack

_BOUND_DIGITS = 4
"""The bound needs few digits of a residual that is small already."""


@dataclass(frozen=True)
class Derived:
    """One term's u2 and x in a vector, and the two ways between them."""

    term: RandomTerm
    M2: Stack
    places: slice

    def x(self, v: np.ndarray) -> np.ndarray:
        """A view of x, by (canonical effects and right-hand sides)."""
        return v[self.places].reshape(self.M2.size, self.term.root.rank * v.shape[1])

    def u2(self, v: np.ndarray) -> np.ndarray:
        """A copy."""
        return take_rows(self.term.of(v), self.term.structure.derived)

    def move(self, r: np.ndarray, t: np.ndarray, digits: int) -> None:
        """Move t, as rounded, from the rows of u2 to those of x."""
        with metered("u2 and x", 4 * t.nbytes + 3 * self.x(r).nbytes):
            t, product = self.M2.rounded_Mt(t, digits)
            put_rows(t, self.term.structure.derived, self.term.of(r), kept=1, factor=-1)
            add(1.0, product, self.x(r))

    def derive_u2(self, v: np.ndarray, digits: int) -> np.ndarray:
        """Round x, and set u2 to match."""
        with metered("u2 and x", 3 * self.x(v).nbytes):
            u2 = self.M2.round_and_multiply(self.x(v), digits)
            put_rows(u2, self.term.structure.derived, self.term.of(v))
        return u2


def layout_of(formulation: Formulation) -> list[Derived]:
    """Of every term. Most have no derived levels."""
    layout, first = [], formulation.model.least_squares.size
    for term, factors in zip(formulation.model.terms, formulation.terms, strict=True):
        layout.append(Derived(term, factors.M2, slice(first, first + factors.M2.size * term.root.rank)))
        first = layout[-1].places.stop
    return layout


class HybridEquations(AbsorbedEquations):
    flexible = True

    def __init__(self, formulation: Formulation, preconditioner: Callable[[np.ndarray], np.ndarray]) -> None:
        super().__init__(formulation)
        self.layout, self.preconditioner = layout_of(formulation), preconditioner
        self.genetic = self.layout[self.model.design.genetic]
        self.groups, self.size = self.least_squares.groups, self.layout[-1].places.stop

    def multiply(self, x: np.ndarray) -> np.ndarray:
        return self.product_less_data(x, None)

    def precondition(self, r: np.ndarray) -> np.ndarray:
        return self.preconditioner(r)

    def right_hand_side(self, y: np.ndarray | None = None) -> np.ndarray:
        return self.least_squares.gradient(None, self.least_squares.data if y is None else y, self.size)

    def residual(self, x: np.ndarray) -> np.ndarray:
        """Also clears x's u2 of the rounding that its sums have gathered."""
        for part in self.layout:
            part.derive_u2(x, FULL_PRECISION)
        r = self.product_less_data(x, self.least_squares.data)
        np.negative(r, out=r)
        for part in self.layout:
            part.move(r, part.u2(r), FULL_PRECISION)
        return r

    def product_less_data(self, x: np.ndarray, y: Data | None) -> np.ndarray:
        """C x less the right-hand side of y."""
        return self._add_prior(x, self.least_squares.gradient(x, y, self.size, sign=-1.0))

    def prior(self, x: np.ndarray) -> np.ndarray:
        return self._add_prior(x, np.zeros(x.shape))

    def _add_prior(self, x: np.ndarray, out: np.ndarray) -> np.ndarray:
        precisions = sum(term.structure.precision.bytes for term in self.model.terms)
        with metered("priors", precisions + 3 * x.nbytes):
            add_sparse_prior(self.model, x, out)
            for part in self.layout:
                for (group, given), (_, own) in zip(part.M2.parts(part.x(x)), part.M2.parts(part.x(out)), strict=True):
                    own[:] = group.G_inverse(given)
        return out

    def effects(self, x: np.ndarray) -> np.ndarray:
        return x[: self.least_squares.size]

    def prior_square(self, r: np.ndarray) -> float:
        """In formulation 6's coordinates, where u1 = A_imp u2 + L1'^-1 e (eq. 55)."""
        total = 0.0
        for part in self.layout:
            K, u = part.term.structure, part.term.of(r)
            e, x = K.colour_transposed(u), part.x(r) + part.M2.rounded_Mt(K.gather(u), _BOUND_DIGITS)[1]
            total += float(np.vdot(e, e) + abs(np.vdot(x, part.M2.G(x))))
        return total

    def solution(self, x: np.ndarray) -> Solution:
        return self._complete(self.effects(x), [part.x(x) for part in self.layout])

    def start(self, guess: Solution) -> np.ndarray:
        effects, sources, genetic = self._canonical(guess)
        x = np.concatenate(
            [effects, *(own.reshape(-1, 1) for own in (*sources, self.formulation.start_of_M2(genetic)))]
        )
        for part in self.layout:
            part.derive_u2(x, FULL_PRECISION)
        x[self.groups] = self.least_squares.best_groups(x)
        return x


def add_sparse_prior(model: MixedModel, effects: np.ndarray, out: np.ndarray) -> None:
    """The effects' precision, but for that of x."""
    ls = model.least_squares
    for term in model.terms:
        term.structure.add_precision(term.of(effects), term.of(out))
    out[ls.groups] += ls.base_equations.precision[:, None] * effects[ls.groups]
