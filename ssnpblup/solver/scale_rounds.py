"""The rounds of `scale_by`. Only y changes, so one preconditioner serves them all, and each starts from the last.

Until the scales have nearly settled, a round only cuts the residual by a factor. The last one meets the same goal as a
linear model's solve, and must leave every scale where it was.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ssnpblup.errors import NotConvergedError
from ssnpblup.linalg.anderson import Anderson
from ssnpblup.model.least_squares import LeastSquares
from ssnpblup.model.mixed_model import MixedModel, Solution
from ssnpblup.model.multiplicative import FAR_OUT, LevelScales
from ssnpblup.model.scale_information import scale_equations
from ssnpblup.runtime.progress import log
from ssnpblup.solver.base import Equations
from ssnpblup.solver.rounds import Rounds, rows_of

# Steps are the largest change of a gamma.
_SETTLED = 1e-6
_NEAR = 5
"""After a step of so many times that, a round is solved in full."""
_REDUCTION = 0.05
_FIRST_SETTLED, _FIRST_ROUNDS = 0.02, 30
_MOST_ROUNDS = 300


class ScaleRounds(Rounds):
    is_single = False

    def __init__(self, inner: Rounds, model: MixedModel, leniency: float) -> None:
        """The `inner` rounds go on in step with these."""
        self._inner, self._settled, self._count = inner, _SETTLED * min(max(leniency, 1), 1e3), 0
        self.reduction = _REDUCTION
        self._scale_equations, self._anderson = scale_equations(model.least_squares), Anderson()
        self._built: Equations | None = None

    def first(self, model: MixedModel, guess: Solution | None) -> MixedModel:
        """Rounds for the scales and the fixed effects alone need no PCG. They find a checkpoint's scales again."""
        v = rows_of(model, guess)[:, :, None]
        for _ in range(_FIRST_ROUNDS):
            before, scales = _scales_of(model), self._stepped(model.least_squares, v)
            model = at_scales(model, scales)
            if np.abs(scales.gamma - before.gamma).max() <= _FIRST_SETTLED:
                break
        return self._inner.first(model, guess)

    def equations(self, model: MixedModel, build: Callable[[], Equations]) -> Equations:
        if not self._inner.is_single:
            return self._inner.equations(model, build)
        self._built = self._built.of_model(model) if self._built else build()
        return self._built

    def next(self, model: MixedModel, effects: np.ndarray, iterations: int) -> MixedModel | None:
        ls, gamma = model.least_squares, _scales_of(model).gamma
        following, scales = self._inner.next(model, effects, iterations), self._stepped(ls, ls.rows(effects))
        plain, self._count = scales.gamma - gamma, self._count + 1
        change = (self._anderson.following(gamma, plain) - gamma).clip(-1, 1)
        moved = np.where(scales.gamma > -FAR_OUT, (gamma + change).clip(-FAR_OUT), -FAR_OUT)
        step = float(max(np.abs(moved - gamma).max(), np.abs(plain).max()))
        log.info(f"Round {self._count} of the scales: {iterations:,} iterations so far, and a step of {step:.1e}")
        if not (following or self.reduction) and step <= self._settled:
            return None
        if self._count == _MOST_ROUNDS:
            raise NotConvergedError(
                f"Not converged: after {_MOST_ROUNDS} rounds a scale of model.scale_by still moves by {step / 2:.1e} "
                "of itself. Make its levels a fixed effect too, so that their means do not count as scale."
            )
        self.reduction = self._inner.reduction or (_REDUCTION if step > _NEAR * self._settled else None)
        return at_scales(following or model, replace(scales, gamma=moved))

    def forget(self) -> None:
        self._built = None
        self._inner.forget()

    def _stepped(self, ls: LeastSquares, v: np.ndarray) -> LevelScales:
        """Given the random effects."""
        scales, y = ls.design.scales, ls.design.y()
        assert scales
        Py = ls.design.sweep(ls.weights, None, y=y, b=ls.fixed.fit(y, v), v=v)
        return self._scale_equations.step(scales, scales.sums(np.multiply(y, Py, out=y)[:, :, 0]))


def at_scales(model: MixedModel, scales: LevelScales) -> MixedModel:
    return replace(model, least_squares=model.least_squares.at_scales(scales))


def like_the_whole(part: MixedModel, whole: MixedModel) -> MixedModel:
    """A model of some of the records, starting from the scales of all. It then keeps their average."""
    if not whole.design.scales:
        return part
    return at_scales(part, replace(_scales_of(part), gamma=whole.design.scales.gamma))


def _scales_of(model: MixedModel) -> LevelScales:
    assert model.design.scales
    return model.design.scales
