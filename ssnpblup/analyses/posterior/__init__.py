"""The distribution of the prediction errors, whose covariance is the inverse of the equations.

It is exact or sampled. Either gives the variances of any combinations, each by a solve, and blocks of errors whose
squares add up to what its factor does not give. All analyses that need those blocks get them in one pass.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ssnpblup.analyses.posterior.names import Names
from ssnpblup.analyses.posterior.simulation import Simulation
from ssnpblup.linalg.blocks import dots
from ssnpblup.model.mixed_model import MixedModel
from ssnpblup.model.size import Size
from ssnpblup.runtime import heap, threads
from ssnpblup.solver.block_solver import FULLNESS, BlockSolver, block_cost, even_blocks
from ssnpblup.solver.direct import DirectFactor
from ssnpblup.solver.hybrid import HybridEquations
from ssnpblup.solver.methods import Shared

FEWEST_DRAWS, MOST_DRAWS = 24, 256
_UNKNOWNS = 8e6
"""Of all draws together. Small data get more draws, which are cheap there, and have fewer animals to calibrate on."""
_FEWEST_SOLVES = 4
_TOLERANCE = 0.003
"""Of a draw. What the solve leaves adds its square to the variances."""
_DRAWS_BY_VALUE, _LEFT_BY_VALUE = 128, 0.03
"""Where each value rests on its own draws: so many leave its se good to 6%. And the se that a solve may leave."""
_MOST_DIGITS, _SPARE_BITS = 6, 2

Report = Callable[[float, str], None]


@dataclass(frozen=True)
class Errors:
    effects: np.ndarray
    """Unknowns x columns. Those of a draw are only the unknowns of `LeastSquares`."""
    fixed: np.ndarray | None = None
    """Of the exact method: those of the fixed effects that are kept."""
    samples: range = range(0)
    estimates: np.ndarray | None = None
    """Of a draw: the solution for its records."""


class Tally(Protocol):
    def add(self, errors: Errors) -> None: ...


class Posterior(ABC):
    method: str
    equations: HybridEquations

    def __init__(self, model: MixedModel, names: Names | None) -> None:
        """Solves need no `names`."""
        self.model, self._names = model, names

    @property
    def names(self) -> Names:
        assert self._names
        return self._names

    @abstractmethod
    def solve(self, gradients: np.ndarray, tolerance: float) -> np.ndarray:
        """C^-1 k for each column k: the covariances of all errors with that of a combination. It overwrites them."""

    @abstractmethod
    def blocks(self, count: int) -> list[range]:
        """So many right-hand sides, in blocks that fit in memory."""

    @abstractmethod
    def errors(self, report: Report) -> Iterator[Errors]: ...

    def feed(self, tallies: Sequence[Tally], report: Report) -> None:
        with threads.serial_blas():
            for errors in self.errors(report):
                for tally in tallies:
                    tally.add(errors)
        heap.release()

    def variances(self, gradients: np.ndarray, tolerance: float) -> np.ndarray:
        """k'C^-1 k for each column k. It has about twice the digits of the tolerance."""
        return dots(gradients, self.solve(gradients.copy(), tolerance))

    def zeros(self, columns: int) -> np.ndarray:
        return np.zeros((self.equations.size, columns))


class ExactPosterior(Posterior):
    """Its errors are a root of the covariance, but for that of the sparse effects given all others, (L L')^-1."""

    method = "exact"

    def __init__(self, model: MixedModel, names: Names | None = None) -> None:
        super().__init__(model, names)
        self.factor = DirectFactor(model)
        self.equations = self.factor.equations()

    def solve(self, gradients: np.ndarray, tolerance: float) -> np.ndarray:
        with threads.serial_blas():
            return self.factor(gradients)

    def blocks(self, count: int) -> list[range]:
        return even_blocks(count, 12 * self.equations.size)

    def errors(self, report: Report) -> Iterator[Errors]:
        return (Errors(effects, fixed) for fixed, effects in self.factor.dense_errors())


class IterativePosterior(Posterior):
    """By PCG, at any size. Its errors are draws: simulated effects, less the solution for their simulated records."""

    method = "approximate"

    def __init__(
        self, model: MixedModel, shared: Shared, names: Names | None = None, fullness: float = FULLNESS
    ) -> None:
        super().__init__(model, names)
        self._solver, size = BlockSolver(model, shared, fullness), model.least_squares.size
        self.equations = self._solver.equations
        self.affordable = int(np.clip(_UNKNOWNS / self.equations.size, _FEWEST_SOLVES, MOST_DRAWS))
        """Solves."""
        self.draws = max(self.affordable // 8 * 8, FEWEST_DRAWS)
        # A tolerance is relative to the right-hand side, which grows with the information in a record.
        information = max(1.0, *(root.information.max() for root in model.least_squares.roots))
        self._tolerance, self._one_error = _TOLERANCE / np.sqrt(information), 1 / np.sqrt(information * size)
        self.resolved_markers = np.zeros(0, bool)

    def resolve_markers(self) -> None:
        """An effect is in proportion to its marker's weight. Products get the digits that the smallest one needs."""
        assert self.model.genomic
        weights = self.model.genomic.Zm.scale**2
        bits = np.log2(weights.max()) - np.log2(weights, out=np.full(len(weights), -np.inf), where=weights > 0)
        digits = 1 + np.ceil((bits - _SPARE_BITS) / 8)
        self.resolved_markers = digits <= _MOST_DIGITS
        self._solver.use_digits(int(digits[self.resolved_markers].max()))

    def resolve_single_values(self) -> None:
        """For variances that nothing predicts. A loose solve would also leave out slow directions, such as groups."""
        self.draws = max(self.draws, _DRAWS_BY_VALUE)
        self._tolerance = min(self._tolerance, _LEFT_BY_VALUE * self._one_error)

    def solve(self, gradients: np.ndarray, tolerance: float, start: np.ndarray | None = None) -> np.ndarray:
        with threads.serial_blas():
            return self._solver.solve(gradients, tolerance, start)

    def blocks(self, count: int) -> list[range]:
        return self._solver.blocks(count)

    def errors(self, report: Report) -> Iterator[Errors]:
        simulation = Simulation(self.model, self.names)
        for samples in self.blocks(self.draws):
            effects = simulation.effects(samples)
            estimates = self.solve(
                self.equations.right_hand_side(simulation.records(effects, samples)), self._tolerance
            )
            effects -= estimates[: len(effects)]
            yield Errors(effects, None, samples, estimates)
            del effects, estimates
            report(samples.stop / self.draws, f"sample {samples.stop} of {self.draws}")


def draws_cost(size: Size) -> float:
    """Bytes."""
    return block_cost(max(FEWEST_DRAWS * size.numbers, _UNKNOWNS), 1)
