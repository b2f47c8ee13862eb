"""REML by Monte Carlo: tr(P V_i) is the mean of y'P V_i P y over data that are simulated from the model.

Each P y is one solve. The random signs are the same in every round, so the rounds converge as exact ones do.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ssnpblup.analyses.posterior import IterativePosterior
from ssnpblup.analyses.posterior.names import Names
from ssnpblup.analyses.posterior.simulation import Simulation
from ssnpblup.analyses.reml.derivatives import Variance
from ssnpblup.analyses.reml.likelihood import Evaluated
from ssnpblup.linalg.blocks import mix, wide
from ssnpblup.model.mixed_model import MixedModel
from ssnpblup.model.size import Size
from ssnpblup.model.structures.base import SAMPLE_DIGITS
from ssnpblup.runtime import heap, threads
from ssnpblup.solver.block_solver import BLOCK_BYTES, WIDEST
from ssnpblup.solver.hybrid import HybridEquations
from ssnpblup.solver.methods import Shared

_TOLERANCE = 1e-3
_INFORMATION_TOLERANCE = 3e-3
FEWEST_SAMPLES, _MOST_SAMPLES = 11, 255
"""With the real data these make 12 and 256 columns, which fill the kernels' lanes."""
_BUDGET = 4e6
"""Samples times their size. It makes a round take some seconds."""
_ALLOWED, _TAKEN = 76, 70
"""Bytes for each number of a right-hand side: about what `BlockSolver` allows, and the most that a round takes."""


def sample_size(model: MixedModel) -> float:
    """What one sample costs, as if all were unknowns."""
    animals, markers = model.genomic.Zm.X.shape if model.genomic else (0, 0)
    return model.least_squares.size + model.design.cells / 2 + model.least_squares.rank * markers * (3 + animals / 5000)


def usual_samples(model: MixedModel) -> int:
    return int(np.clip(_BUDGET / sample_size(model) // 4 * 4 - 1, FEWEST_SAMPLES, _MOST_SAMPLES))


def sampling_cost(size: Size, samples: int | None) -> float:
    """Bytes: a block of solves, and each sample's solution for the next round."""
    usual = np.clip(_BUDGET / size.numbers, FEWEST_SAMPLES, _MOST_SAMPLES)
    columns = 1 + (samples or float(usual))
    sides = min(max(columns, size.k * (size.k + 1)), WIDEST, max(BLOCK_BYTES / _ALLOWED / size.numbers, 1))
    return (_TAKEN * sides + 4 * columns) * size.numbers


class SampledLikelihood:
    name = "sampled"

    def __init__(self, samples: int, names: Names, report: Callable[[str], None]) -> None:
        self._names, self._report, self._shared = names, report, Shared()
        self.samples: int | None = samples
        self._columns = samples + 1
        self._blocks: list[range] = []
        self._solutions: dict[int, _Solved] = {}

    def at(self, variance: Variance) -> Evaluated:
        heap.release()
        ls, posterior = variance.model.least_squares, IterativePosterior(variance.model, self._shared)
        simulation = Simulation(variance.model, self._names, [block.scale for block in variance.parameters.terms])
        equations, squares = posterior.equations, np.zeros(len(variance.theta))
        # P y is R^-1 times a difference, so the smaller R is against the records, the more digits that needs.
        outweighs = np.vdot(ls.y, ls.weighted_residuals(ls.y)) / np.count_nonzero(ls.design.observed())
        care = max(float(outweighs) / 2, 1)
        self._blocks = self._blocks or posterior.blocks(self._columns)
        with threads.serial_blas():
            for number, block in enumerate(self._blocks):
                self._report(f"sample {block.start} of {self.samples}")
                y = simulation.records(simulation.effects(block), block)
                if number == 0:
                    y[:, :, :1] = ls.y
                start = self._solutions.pop(number).start_for(equations) if number in self._solutions else None
                x = posterior.solve(equations.right_hand_side(y), _TOLERANCE / care, start)
                self._solutions[number] = _Solved.of(equations, x)
                y = ls.weighted_residuals(y, x)
                del x, start
                if number == 0:
                    Py = y[:, :, :1].copy()
                    y[:, :, 0] = 0
                squares += variance.squares(y)

        def project(v: np.ndarray) -> np.ndarray:
            self._report("average information")
            with threads.serial_blas():
                return ls.weighted_residuals(
                    v, posterior.solve(equations.right_hand_side(v), _INFORMATION_TOLERANCE / care)
                )

        return Evaluated(Py, squares / (self._columns - 1), None, project, posterior.blocks)


@dataclass(frozen=True)
class _Solved:
    """A block of solutions in the traits' units, which the next round starts from."""

    terms: list[np.ndarray]
    g: np.ndarray
    sources: dict[tuple[int, str], np.ndarray]
    """Each group of x, under its term and its name."""

    @staticmethod
    def of(equations: HybridEquations, x: np.ndarray) -> "_Solved":
        ls, sides = equations.least_squares, x.shape[1]
        terms = [mix(root.matrix, part).astype(np.float32) for root, part in zip(ls.roots, ls.by_term(x), strict=True)]
        sources = {
            (part.term.number, group.name): mix(group.factor * part.term.root.matrix, own.reshape(len(own), -1, sides))
            for part in equations.layout
            for group, own in part.M2.parts(part.x(x))
        }
        return _Solved(terms, ls.base_equations.E @ x[ls.groups], sources)

    def start_for(self, equations: HybridEquations) -> np.ndarray:
        ls, x = equations.least_squares, np.zeros((equations.size, self.g.shape[1]))
        for root, values, view in zip(ls.roots, self.terms, ls.by_term(x), strict=True):
            mix(root.inverse, values.astype(float), view)
        x[ls.groups] = ls.base_equations.E_inverse @ self.g
        for part in equations.layout:
            for group, own in part.M2.parts(part.x(x)):
                if group.factor and (key := (part.term.number, group.name)) in self.sources:
                    own[:] = wide(mix(part.term.root.inverse / group.factor, self.sources[key]))
            part.derive_u2(x, SAMPLE_DIGITS)
        return x
