"""Solve a model as the spec's `solver` section says: rounds of linear solves, each method giving way to the next."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ssnpblup.errors import NotConvergedError
from ssnpblup.inputs.spec.schema import Solver
from ssnpblup.linalg import pcg
from ssnpblup.model.mixed_model import MixedModel, Solution
from ssnpblup.runtime import heap, signals, threads
from ssnpblup.runtime.meter import Meter
from ssnpblup.runtime.progress import Stages, log
from ssnpblup.solver.base import Equations
from ssnpblup.solver.checkpoint import Checkpoint, Saved
from ssnpblup.solver.format_1 import migrated
from ssnpblup.solver.methods import EXPANDED, Method, Shared, direct_method, methods_for
from ssnpblup.solver.newton import Newton
from ssnpblup.solver.rounds import Rounds
from ssnpblup.solver.scale_rounds import ScaleRounds
from ssnpblup.solver.stopping import LARGEST_BOUND, Goal, Outcome, Progress, is_stalled, iterate

DIRECT_GOAL = Goal(1e-9, 30, True, 1)


@dataclass
class Convergence:
    tolerance: float
    equations: int = 0
    residuals: list[float] = field(default_factory=list)
    """From the start, iteration 0."""
    seconds: list[float] = field(default_factory=list)
    error_bound: float = np.inf
    method: str = ""
    """The one that finished."""

    @property
    def iterations(self) -> int:
        return len(self.residuals) - 1


def tolerance_of(solver: Solver) -> float:
    return solver.tolerance or _default_tolerance(solver)


def _default_tolerance(solver: Solver) -> float:
    """Each default leaves a relative error below 1e-6 in the breeding values."""
    if solver.preconditioner != "auto":
        return 1e-12
    return 1e-10 if solver.formulation in EXPANDED else 1e-7


def goal_of(solver: Solver, convergence: Convergence) -> Goal:
    leniency = convergence.tolerance / _default_tolerance(solver)
    return Goal(convergence.tolerance, solver.max_iterations, solver.preconditioner == "auto", leniency)


def solve(
    model: MixedModel,
    solver: Solver,
    shared: Shared,
    direct_is_affordable: bool,
    stage: Stages,
    convergence: Convergence,
    guess: Solution | None = None,
    checkpoint: Checkpoint | None = None,
) -> tuple[MixedModel, Solution]:
    """The solution, and the linear model that it solves. `convergence` is filled in on the way, for a failure."""
    is_direct = solver.method == "direct"
    goal = replace(DIRECT_GOAL, max_iterations=solver.max_iterations) if is_direct else goal_of(solver, convergence)
    rounds = Newton(goal.leniency) if model.design.categorical else Rounds()
    if model.design.scales:
        rounds = ScaleRounds(rounds, model, goal.leniency)
    if is_direct and rounds.is_single:
        with stage("solving"):
            return model, solve_directly(model, convergence)

    def methods() -> list[Method]:
        return [direct_method(model)] if is_direct else methods_for(model, solver, shared, direct_is_affordable)

    names, x = [method.name for method in methods()], None
    saved = checkpoint.load(model) if checkpoint else None
    if saved and not rounds.is_single:  # PCG's state is that of one round's equations
        saved = replace(saved, method="", progress=None)
    number = names.index(saved.method) if saved and saved.method in names else 0
    with stage("solving"), threads.serial_blas():
        model = rounds.first(model, saved.solution if saved else guess)
    while True:
        method, is_last = methods()[number], number == len(names) - 1
        with stage("preconditioner"):
            equations = rounds.equations(model, partial(built, method))
        with stage("solving") as report, threads.serial_blas():
            run = Run(equations, method, goal, convergence, None if is_direct else checkpoint, report)
            if saved:
                run.resume(saved)
            else:
                run.begin(guess, x)
            saved, outcome, x = None, run.iterate(not is_last, rounds.reduction), run.progress.state.x
            if outcome is Outcome.CONVERGED:
                if (following := rounds.next(model, equations.effects(x), convergence.iterations)) is None:
                    return model, run.finish()
                goes_on, model = following.least_squares.has_unknowns_of(model.least_squares), following
            elif outcome is Outcome.LIMIT or is_last or (outcome is Outcome.ROUNDING and goal.leniency < 1):
                raise NotConvergedError(why_not(outcome, convergence, goal))
            else:
                goes_on, number = False, number + 1
                log.warning(
                    f"With {method.name}, progress stalled after {convergence.iterations:,} iterations, at a residual "
                    f"of {convergence.residuals[-1]:.1e}. Going on with {names[number]}."
                )
            if not goes_on:
                guess, x = equations.solution(x) if np.isfinite(convergence.residuals[-1]) else None, None
                rounds.forget()
        del run, equations


def built(method: Method) -> Equations:
    try:
        equations = method.build()
    except np.linalg.LinAlgError:
        raise NotConvergedError(f"Not solved: {_BEYOND_PRECISION}") from None
    heap.release()
    return equations


def solve_directly(model: MixedModel, convergence: Convergence) -> Solution:
    method = direct_method(model)
    started, equations = time.perf_counter(), built(method)
    progress = Progress(pcg.begin(equations, equations.right_hand_side()), 1e-9)
    # The first step solves the equations. Any more mend what rounding did to the factor.
    outcome = iterate(equations, progress, DIRECT_GOAL, False, lambda: None)
    convergence.equations, convergence.method = _count(equations), method.name
    convergence.residuals, convergence.error_bound = progress.state.residuals[-1:], progress.error_bound
    convergence.seconds = [time.perf_counter() - started]
    if outcome is not Outcome.CONVERGED:
        raise NotConvergedError(f"Not solved: {_BEYOND_PRECISION}")
    return equations.solution(progress.state.x)


def _count(equations: Equations) -> int:
    ls = equations.least_squares
    random = sum(factors.equations * term.root.rank for term, factors in equations.terms if term.root.variances.any())
    return ls.fixed.size + ls.base_equations.size + random


class Run:
    """The iterations of one method, with their record, their report and their checkpoints."""

    def __init__(
        self,
        equations: Equations,
        method: Method,
        goal: Goal,
        convergence: Convergence,
        checkpoint: Checkpoint | None,
        report: Callable[[float, str], None],
    ) -> None:
        self._equations, self._method, self._goal = equations, method, goal
        self._convergence, self._checkpoint, self._report = convergence, checkpoint, report
        self._started = time.perf_counter() - sum(convergence.seconds[-1:])
        self.progress = Progress(pcg.begin(equations, equations.right_hand_side()), goal.tolerance)
        convergence.equations, convergence.method = convergence.equations or _count(equations), method.name

    def begin(self, guess: Solution | None, x: np.ndarray | None = None) -> None:
        """From the unknowns x, or else from the guess."""
        state = self.progress.state
        if x is None and guess and self._method.takes_start:
            x = self._equations.start(guess)
        if x is not None and state.rhs_norm.any():
            state.x = x
            pcg.restart(self._equations, state, self._equations.residual(x))
        state.residuals[:0] = self._convergence.residuals[:-1]
        self._convergence.residuals = state.residuals

    def resume(self, saved: Saved) -> None:
        self._convergence.residuals, self._convergence.seconds = saved.residuals, saved.seconds
        self._started -= saved.seconds[-1]
        if saved.format_1 is not None:
            self.begin(migrated(self._equations, saved.format_1))
        elif saved.progress and saved.method == self._method.name and self._fits(saved.progress.state):
            self.progress = saved.progress
            self._convergence.residuals = saved.progress.state.residuals
        else:
            self.begin(saved.solution)

    def iterate(self, may_stall: bool, reduction: float | None) -> Outcome:
        meter, first = Meter(), self.progress.state.iterations
        with signals.held(), heap.keeping(self.progress.state.x.nbytes), meter.running(rest="all else"):
            outcome = iterate(self._equations, self.progress, self._goal, may_stall, self._after_iteration, reduction)
            self._record()
        self._tell_costs(meter, self.progress.state.iterations - first)
        self._convergence.error_bound = self.progress.error_bound
        return outcome

    def finish(self) -> Solution:
        del self.progress.state.r, self.progress.state.direction  # the solution takes their room
        heap.release()
        solution = self._equations.solution(self.progress.state.x)
        if self._checkpoint:
            convergence = self._convergence
            self._checkpoint.hold(
                lambda: Saved(convergence.method, convergence.residuals, convergence.seconds, solution)
            )
        log.info(f"Error bound: no value is off by more than {self.progress.error_bound:.1e} of its standard error")
        signals.stop_if_asked()
        return solution

    def _tell_costs(self, meter: Meter, iterations: int) -> None:
        if iterations and log.isEnabledFor(logging.DEBUG):
            for line in meter.lines(iterations):
                log.debug(f"An iteration's {line}")
            if extremes := pcg.extreme_eigenvalues(self.progress.state):
                log.debug("Eigenvalues after preconditioning: {:.3g} to {:.3g}".format(*extremes))

    def _fits(self, state: pcg.State) -> bool:
        """Whether a stored residual is that of these equations, which an upgrade may have changed."""
        own = self.progress.state
        if state.x.shape != own.x.shape:
            return False
        drift = pcg.begin(self._equations, self._equations.residual(state.x.copy()) - state.r).rhs_norm
        return bool(drift <= max(state.residuals[-1], self._goal.tolerance) * own.rhs_norm / 2)

    def _record(self) -> None:
        state, tolerance = self.progress.state, self._goal.tolerance
        self._convergence.seconds[state.iterations :] = [time.perf_counter() - self._started]
        done = np.log(max(state.residuals[-1], tolerance)) / np.log(tolerance)
        self._report(max(done, 0), f"iteration {state.iterations}, residual {state.residuals[-1]:.2e}")

    def _after_iteration(self) -> None:
        self._record()
        if self._checkpoint:
            self._checkpoint.update(self._saved)
        signals.stop_if_asked()

    def _saved(self) -> Saved:
        state = self.progress.state
        solution = self._equations.solution(state.x)
        return Saved(self._method.name, state.residuals, self._convergence.seconds, solution, self.progress)


_BEYOND_PRECISION = (
    "the records outweigh the variances by more than 16 digits can resolve. Check that the weights and the residual "
    "variances are in the traits' units, and cap the largest weights."
)


def why_not(outcome: Outcome, convergence: Convergence, goal: Goal) -> str:
    residual, bound = convergence.residuals[-1], convergence.error_bound
    reached = f"After {convergence.iterations:,} iterations the residual is {residual:.2e}"
    if residual <= goal.tolerance:
        reached += f", but the error bound is still {bound:.1e}"
    else:
        reached += f", against a tolerance of {goal.tolerance:.2g}"

    if outcome is Outcome.LIMIT:
        cure = "Raise solver.max_iterations."
        if not goal.bounded:
            cure = "Use solver.preconditioner: auto" + (
                "." if is_stalled(convergence.residuals) else f". Or r{cure[1:]}"
            )
        elif is_stalled(convergence.residuals):
            cure = "It falls slowly: check the weights and variances for extreme ratios, or use solver.method: direct."
        return f"Not converged: the iteration limit was reached. {reached}. {cure}"
    if not goal.bounded:
        cure = "Use solver.preconditioner: auto."
    elif goal.leniency < 1 and bound <= LARGEST_BOUND:
        cure = f"Set solver.tolerance to {10 * residual:.0e} or more, or remove it."
    else:
        cure = _BEYOND_PRECISION[0].upper() + _BEYOND_PRECISION[1:]
    return f"Not converged: rounding errors allow no better. {reached}. {cure}"
