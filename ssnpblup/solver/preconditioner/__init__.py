"""The preconditioner `auto`: block elimination of the sparse effects, and an approximate inverse for what is left.

With s the sparse effects and x those on the genotyped animals, it is

    [I  -K^-1 K12 M2] [K^-1     ] [I  -K^-1 K12 M2]'
    [0        I     ] [     S^-1] [0        I     ]

which is positive definite for any definite K^-1 and S^-1. The groups have their own exact block, and each term with
derived levels has its own x and S^-1.
"""

from dataclasses import dataclass

import numpy as np

from ssnpblup.linalg.blocks import wide
from ssnpblup.model.canonical import OwnInformation
from ssnpblup.model.least_squares import LeastSquares
from ssnpblup.model.mixed_model import RandomTerm
from ssnpblup.solver.effects import Operator
from ssnpblup.solver.hybrid import Derived
from ssnpblup.solver.preconditioner.conditional import Conditional
from ssnpblup.solver.preconditioner.slow_modes import SlowModes


@dataclass(frozen=True)
class BlockPreconditioner:
    least_squares: LeastSquares
    conditional: Conditional
    derived: list[tuple[Derived, Operator]]
    """Each with its S^-1."""
    digits: int
    """Of the blocks that the genotypes multiply. A block of one or two columns gets a second at no cost."""
    slow_modes: SlowModes

    def __call__(self, r: np.ndarray) -> np.ndarray:
        ls, z = self.least_squares, self.conditional.forward(r)
        z[ls.groups] = ls.base_equations.solve(r[ls.groups])
        for part, S_inverse in self.derived:
            left = part.u2(z)
            digits = max(self.digits, 2 if left.shape[1] <= 2 else 1)
            part.move(r, left, digits)
            part.x(z)[:] = S_inverse(part.x(r))
            part.derive_u2(z, digits)
        self.conditional.backward(z)
        self.slow_modes.add(r, z)
        return z


def further_inverse(ls: LeastSquares, term: RandomTerm) -> Operator:
    """S^-1 of a further term, by what each level's own records say of it."""
    b = OwnInformation(ls.design, ls.weights).of_levels(ls.roots, term.number).astype(float)
    inverse = term.structure.approximate_inverse(b[term.structure.derived])
    return lambda r: wide(inverse(r.reshape(len(r), term.root.rank, -1)))
