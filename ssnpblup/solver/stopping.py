"""When PCG is done, and when it is getting nowhere.

It is done when the true relative residual meets the tolerance and, under `auto`, the error bound is small enough too.
The bound does not rest on the preconditioner, so no fault of that can pass a wrong answer.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from ssnpblup.linalg import pcg
from ssnpblup.linalg.blocks import dots
from ssnpblup.model.structures.base import Structure
from ssnpblup.solver.base import Equations

LARGEST_BOUND = 1e-3
_RELATIVE_ERROR = 3e-8
"""The share of an effect's values that the bound may reach. With nearly singular covariances, the relative error of
the values has been 16 times the bound's share."""
_MANY, _MOST_EASING = 43, 20
"""Past this length of an effect's values, in standard deviations, they are many, and their error stays well below the
bound's share. That share then grows with their sum of squares, up to so many times."""
_NOTHING = 1e-9
"""Values below this many standard deviations are as good as 0."""
PATIENCE = 150
"""Iterations in which the residual must fall tenfold. The slowest benchmark takes about 20."""
_FUTILE_CHECKS = 4


class Outcome(Enum):
    CONVERGED = auto()
    LIMIT = auto()
    STALLED = auto()
    ROUNDING = auto()


@dataclass(frozen=True)
class Goal:
    tolerance: float
    max_iterations: int
    bounded: bool
    """Whether the error bound counts."""
    leniency: float
    """The tolerance over its default. One above 1 loosens the bound as much."""


@dataclass
class Progress:
    state: pcg.State
    target: float
    """The residual at which the next check is due."""
    error_bound: float = np.inf


def iterate(
    equations: Equations,
    progress: Progress,
    goal: Goal,
    may_stall: bool,
    after_iteration: Callable[[], None],
    reduction: float | None = None,
) -> Outcome:
    """A `reduction` makes it a loose solve, with no check: until the residual has fallen by that, or is negligible."""
    state, first = progress.state, progress.state.iterations
    futile, best = 0, np.inf
    if reduction:
        progress.target = max(state.residuals[-1] * reduction, goal.tolerance / 10)
    while True:
        if state.residuals[-1] <= progress.target == goal.tolerance and goal.bounded and not reduction:
            _foresee(equations, progress, goal)
        if state.residuals[-1] <= progress.target:
            shortfall = 0 if reduction else _check(equations, progress, goal)
            futile, best = futile + (shortfall > best / 2), min(best, shortfall)
            if shortfall <= 1 or futile == _FUTILE_CHECKS:
                return Outcome.CONVERGED if shortfall <= 1 or _will_do(progress, goal) else Outcome.ROUNDING
        after_iteration()
        if state.iterations >= goal.max_iterations:
            return Outcome.LIMIT
        if not np.isfinite(state.residuals[-1]) or (may_stall and is_stalled(state.residuals[first:])):
            return Outcome.STALLED
        pcg.step(equations, state)


def is_stalled(residuals: list[float]) -> bool:
    return len(residuals) > PATIENCE and min(residuals[-PATIENCE:]) > min(residuals[:-PATIENCE]) / 10


def _foresee(equations: Equations, progress: Progress, goal: Goal) -> None:
    """The bound usually asks for more than the tolerance. PCG's own residual tells so at a third of a check's cost."""
    state = progress.state
    shortfall = equations.error_bound(state.x, state.r) / _allowed_bound(equations, state.x, goal)
    if shortfall > 1:
        progress.target = _target(state.residuals[-1], shortfall)


def _target(residual: float, shortfall: float) -> float:
    return max(residual / max(shortfall, 1) / 1.3, residual * 1e-6)


def _check(equations: Equations, progress: Progress, goal: Goal) -> float:
    """How many times too large the true residual or the bound is. Sets the next target."""
    state, believed = progress.state, progress.state.residuals[-1]
    del state.r  # the true one takes its place
    state.r = equations.residual(state.x)
    progress.error_bound = equations.error_bound(state.x, state.r)
    true = replace(state)
    pcg.restart(equations, true, state.r)
    residual = state.residuals[-1]
    if not residual <= 1.1 * believed:  # otherwise the directions found so far are worth keeping
        state.direction, state.rz, state.coefficients = true.direction, true.rz, []
    else:
        state.rz = dots(state.r, state.direction)

    shortfall = residual / goal.tolerance
    if goal.bounded:
        shortfall = max(shortfall, progress.error_bound / _allowed_bound(equations, state.x, goal))
    progress.target = _target(residual, shortfall)
    return shortfall


def _allowed_bound(equations: Equations, x: np.ndarray, goal: Goal) -> float:
    """Small against each effect's own values too, so that one with small values is not hidden.

    Beside a genetic effect, independent levels are a nuisance, whose own values do not count.
    """
    model, effects, least = equations.model, equations.effects(x), np.inf
    for term in model.terms:
        if type(term.structure) is not Structure or not model.least_squares.root.variances.any():
            root, u, present = term.root, term.of(effects), term.root.variances > 0
            standard = root.matrix[present] / np.sqrt(term.structure.variance * root.variances[present, None])
            sizes = np.sqrt(np.abs(np.einsum("ec,cd,ed->e", standard, u.T @ u, standard)))
            least = float(sizes[sizes > _NOTHING].min(initial=least))
    share = _RELATIVE_ERROR * float(np.clip((least / _MANY) ** 2, 1, _MOST_EASING))
    return min(LARGEST_BOUND, share * least) * max(goal.leniency, 1)


def _will_do(progress: Progress, goal: Goal) -> bool:
    """Rounding allows no better. That is good enough if what was promised is met."""
    meets_tolerance = progress.state.residuals[-1] <= goal.tolerance or (goal.bounded and goal.leniency >= 1)
    return meets_tolerance and (not goal.bounded or progress.error_bound <= LARGEST_BOUND * max(goal.leniency, 1))
