"""The posterior mode with categorical traits: Newton's method, each round a solve of the working model.

A round starts from the last one's solution and keeps its preconditioner while the weights are much the same. Far from
the mode it only cuts the residual by a factor. The last round meets the same goal as a linear model's solve, and must
leave every liability where it was, so that its equations are those of the solution.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ssnpblup.errors import InputError, NotConvergedError
from ssnpblup.inputs.findings import examples
from ssnpblup.model.fixed import FixedEffects
from ssnpblup.model.liability import Point
from ssnpblup.model.mixed_model import MixedModel, Solution
from ssnpblup.model.working import Working, WorkingSquares
from ssnpblup.runtime.progress import log
from ssnpblup.solver.base import Equations
from ssnpblup.solver.hybrid import HybridEquations
from ssnpblup.solver.rounds import Rounds, rows_of

# Steps are the largest move of a liability against its thresholds, in residual standard deviations.
_SETTLED = 1e-6
"""The last round's step. What the working model then misses is of the order of its square."""
_NEAR = 3e-3
"""After so small a step, a round is solved in full."""
_SAFE = 0.01
"""So small a step needs no test, which would be lost in rounding."""
_LOOSEST = 0.03
"""A round cuts the residual at least to this share, and to a tenth of the last step."""
_FIXED_SETTLED, _FIXED_ROUNDS = 0.05, 6
_DRIFT = 0.3
"""The average relative change of the weights at which the preconditioner is built anew."""
_MOST_ROUNDS = 50
_CERTAIN = 1e-6
"""A record with a smaller weight than this, in units of its liability, is predicted beyond doubt."""
_RUNAWAY_ROUNDS = 3
"""A record with a far-out covariate may move alone in one round, and yet settle in the next."""


class Newton(Rounds):
    is_single = False

    def __init__(self, leniency: float) -> None:
        self._settled, self.reduction = min(_SETTLED * max(leniency, 1), _NEAR / 10), _LOOSEST
        self._count = self._suspicions = 0
        self._built: tuple[HybridEquations, list[np.ndarray]] | None = None
        """The equations whose preconditioner is in use, and their weights."""

    def first(self, model: MixedModel, guess: Solution | None) -> MixedModel:
        """Rounds for the fixed effects and thresholds alone need no PCG, and bring the weights near their end."""
        working, v = working_of(model), rows_of(model, guess)
        for _ in range(_FIXED_ROUNDS):
            b = FixedEffects(working.design, working.weights).fit(working.design.y(), v[:, :, None])
            target = working.point_of(b[:, :, 0], v)
            step, working = _step(working, target), _advanced(working, target)
            if step <= _FIXED_SETTLED:
                break
        return _about(model, working)

    def equations(self, model: MixedModel, build: Callable[[], Equations]) -> Equations:
        weights = [expansion.weight for expansion in working_of(model).expansions]
        if self._built:
            pairs = zip(weights, self._built[1], strict=True)
            if all(np.abs(now - then).sum() <= _DRIFT * then.sum() for now, then in pairs):
                return self._built[0].of_model(model)
        self.forget()  # two are never in memory together
        if isinstance(equations := build(), HybridEquations):
            self._built = equations, weights
        return equations

    def next(self, model: MixedModel, effects: np.ndarray, iterations: int) -> MixedModel | None:
        ls, working = model.least_squares, working_of(model)
        target = working.point_of(ls.fixed_solution(effects), ls.rows(effects)[:, :, 0])
        step, self._count = _step(working, target), self._count + 1
        log.info(f"Newton round {self._count}: {iterations:,} iterations so far, and a step of {step:.1e}")
        if not self.reduction and step <= self._settled:
            return None
        if fault := _runaways(working, target):
            self._suspicions += 1
            if self._suspicions == _RUNAWAY_ROUNDS:
                raise fault
        if self._count == _MOST_ROUNDS:
            raise NotConvergedError(
                f"Not converged: after {_MOST_ROUNDS} rounds of Newton's method a liability still moves by {step:.1e} "
                "standard deviations. Merge rare categories and small fixed levels or groups, and check the variances."
            )
        self.reduction = min(step / 10, _LOOSEST) if step > _NEAR else None
        return _about(model, _advanced(working, target))

    def forget(self) -> None:
        self._built = None


def working_of(model: MixedModel) -> Working:
    assert isinstance(model.least_squares, WorkingSquares)
    return model.least_squares.working


def _about(model: MixedModel, working: Working) -> MixedModel:
    """In the same coordinates."""
    ls = model.least_squares
    return replace(model, least_squares=WorkingSquares(working, ls.base, ls.covariances, ls.roots))


def _step(working: Working, target: Point) -> float:
    step = float(np.max([moves.max() for moves in working.liabilities.distances(working.point, target)]))
    if not np.isfinite(step):
        raise NotConvergedError("Not solved: a liability is no longer finite. Check the variances and covariates.")
    return step


def _advanced(working: Working, target: Point) -> Working:
    """The working model at the target, or as far towards it as is sure to raise the posterior.

    The step promises a gain of at least curvature x (share - share^2 / 2). All but the likelihood is quadratic, so
    the gain is real unless the likelihood falls that far short of its expansion.
    """
    parts = zip(working.expansions, target.means, target.thresholds, strict=True)
    slope, curvature = np.sum([expansion.along(m, t) for expansion, m, t in parts], axis=0)
    share, step = 1.0, _step(working, target)
    while True:
        point = working.point.towards(target, share)
        if point.is_ordered:
            trial = Working(working.liabilities, point)
            shortfall = working.log_likelihood + share * slope - share**2 * curvature / 2 - trial.log_likelihood
            if share * step <= _SAFE or shortfall <= 0.9 * curvature * (share - share**2 / 2):
                return trial
        share /= 2


def _runaways(working: Working, target: Point) -> InputError | None:
    """Where fixed effects can predict some records exactly, those alone move on, by about 0.2 SD in a round."""
    moves = working.liabilities.distances(working.point, target)
    weights = [expansion.weight * expansion.category.s**2 for expansion in working.expansions]
    if any(move[weight > _CERTAIN].max(initial=0) > _NEAR for move, weight in zip(moves, weights, strict=True)):
        return None
    for category, move in zip(working.liabilities.categories, moves, strict=True):
        if (move > 0.1).any():
            records = working.design.records
            lines = np.sort(records.line[working.design.record[category.rows[move > 0.1]]])
            return InputError(
                f"{records.file}: {records.traits[category.trait]!r} has no finite solution, since a "
                f"covariate, a fixed group, or several fixed effects together predict the category of {len(lines):,} "
                "record(s) exactly. See what they have in common. Merge that level or group with another, make it "
                "random, or remove the covariate:" + examples(lines, lambda line: f"line {line}")
            )
    return None
