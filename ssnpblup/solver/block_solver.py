"""Solves of formulation 6 for many right-hand sides, which share each pass over the genotypes and the records."""

from dataclasses import replace

import numpy as np

from ssnpblup.errors import NotConvergedError
from ssnpblup.linalg import pcg
from ssnpblup.model.mixed_model import MixedModel
from ssnpblup.runtime import heap
from ssnpblup.solver.methods import Shared, formulation_of, hybrid_equations
from ssnpblup.solver.preconditioner import BlockPreconditioner
from ssnpblup.solver.stopping import is_stalled

BLOCK_BYTES = 1.5e9
_VECTORS = 10
"""Held at once for each right-hand side."""
WIDEST = 48
FULLNESS = 3
"""Many solves repay a fuller factor."""
_MOST_ITERATIONS = 5000
_MOST_DIGITS = 4


def even_blocks(count: int, numbers: int) -> list[range]:
    """So many right-hand sides, each of so many `numbers`, in as few and as even blocks as memory allows."""
    parts = -(-count // int(np.clip(BLOCK_BYTES / 8 / numbers, 1, WIDEST)))
    return [range(count * part // parts, count * (part + 1) // parts) for part in range(parts)]


def block_cost(unknowns: float, sides: int = WIDEST) -> float:
    """Bytes of a block of solves: ten vectors for each side, and what the records take."""
    return min(BLOCK_BYTES, 100 * sides * unknowns)


class BlockSolver:
    def __init__(self, model: MixedModel, shared: Shared, fullness: float = FULLNESS) -> None:
        self.equations = hybrid_equations(formulation_of(6, model, shared), shared, fullness)
        self._numbers = _VECTORS * self.equations.size + 2 * model.design.cells

    def blocks(self, count: int) -> list[range]:
        return even_blocks(count, self._numbers)

    def solve(self, b: np.ndarray, tolerance: float, start: np.ndarray | None = None) -> np.ndarray:
        """C^-1 b. It overwrites b and the start."""
        with heap.keeping(b.nbytes):
            return self._solve(b, tolerance, start)

    def _solve(self, b: np.ndarray, tolerance: float, start: np.ndarray | None) -> np.ndarray:
        state = pcg.begin(self.equations, b)
        if start is not None:
            state.x = start
            b -= self.equations.multiply(start)
            pcg.restart(self.equations, state, b)
        while not state.residuals[-1] <= tolerance:
            if state.iterations == _MOST_ITERATIONS:
                raise NotConvergedError(
                    f"Not converged: after {state.iterations:,} iterations, a solve for simulated data has a residual "
                    f"of {state.residuals[-1]:.1e}. Check the weights for extreme ratios, or use the exact method."
                )
            # Where the records far outweigh the variances, the rounding of the genotypes' products can stop progress.
            if is_stalled(state.residuals) and self.use_digits(_MOST_DIGITS):
                pcg.restart(self.equations, state, state.r)
            pcg.step(self.equations, state)
        return state.x

    def use_digits(self, digits: int) -> bool:
        """At least so many, in the products with the genotypes. Returns whether that is more than before."""
        preconditioner = self.equations.preconditioner
        assert isinstance(preconditioner, BlockPreconditioner)
        self.equations.preconditioner = replace(preconditioner, digits=max(digits, preconditioner.digits))
        return digits > preconditioner.digits
