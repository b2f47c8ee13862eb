"""The rounds of average-information REML, and when they end."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product

import numpy as np
from scipy.linalg import null_space

from ssnpblup.analyses.reml.derivatives import Variance, WorkingVariates
from ssnpblup.analyses.reml.likelihood import Evaluated, Likelihood
from ssnpblup.analyses.reml.parameters import Parameters
from ssnpblup.analyses.reml.step import newton_step
from ssnpblup.errors import NotConvergedError
from ssnpblup.model.structures.base import Scalar

_EXACT_TOLERANCE = 1e-6
_NEGLIGIBLE, _PATIENCE = 1e-3, 6
"""Standard errors, and rounds. Variances that are many powers of ten apart can leave rounding above the tolerance."""
_NO_GAIN = 1e-4
"""In log-likelihood. Towards a boundary, even a negligible step can gain more."""
_RIDGE = 1e-3
"""Keeps a parameter that has no information where it is. An estimable one has thousands of times more."""
_NEAR = 3.0
"""Standard errors. Within these the likelihood is taken to be quadratic."""
_KEEP = 0.2
"""What a step of over a standard error leaves of each variance. Newton overshoots from above, and returns slowly."""
_SAME = 0.02
"""The information is not worked out anew, under `sampled`, while no variance has changed by more than this share."""
_NO_VARIANCE, _WORTH_A_RESTART = 1e-5, 0.01
"""A share of the phenotypic variance, and a gain in log-likelihood."""
_TRIALS = np.array([0.2, 0.8])
"""Shares of a scalar's range."""


@dataclass
class History:
    theta: np.ndarray
    """Where the next round is."""
    rounds: list[dict] = field(default_factory=list)
    """Of each: the free parameters' values, log_likelihood, the next step in standard errors, and seconds."""


@dataclass(frozen=True)
class Point:
    theta: np.ndarray
    score: np.ndarray
    log_likelihood: float | None
    information: np.ndarray


def _is_rounding(history: History) -> bool:
    """Whether the steps are negligible, and have stopped falling."""
    steps = [each["step"] for each in history.rounds[-_PATIENCE:]]
    return len(steps) == _PATIENCE and max(steps) < _NEGLIGIBLE and min(steps[1:]) > steps[0] / 2


def _trials(scalar: Scalar) -> list[float]:
    return [*(scalar.low + _TRIALS * (scalar.high - scalar.low)), scalar.start]


class Rounds:
    def __init__(
        self,
        likelihood: Likelihood,
        parameters: Parameters,
        variance: Callable[[np.ndarray], Variance],
        flat: np.ndarray,
    ) -> None:
        self._likelihood, self._variance, self._parameters = likelihood, variance, parameters
        free = np.eye(self._parameters.size)[:, self._parameters.is_free]
        self._basis = free @ null_space(flat.T @ free) if flat.size else free
        """Of the directions that the data inform."""
        self._tolerance = likelihood.samples**-0.5 if likelihood.samples else _EXACT_TOLERANCE
        self._known: tuple[np.ndarray, np.ndarray] | None = None
        """The last theta at which the information was worked out in a good basis, and that information."""

    def run(self, history: History, most: int, after_round: Callable[[], None]) -> Point:
        """The last round. The estimates are then `history.theta`."""
        started = time.perf_counter() - (history.rounds[-1]["seconds"] if history.rounds else 0)
        best: Point | None = None
        best_size = np.inf
        while len(history.rounds) < most:
            point = self._evaluate(history.theta, best)
            step = self._step(point, best)
            size = self._in_standard_errors(step, point.information)
            if best and (share := self._retreat(best, point, is_closer=size < 0.8 * best_size)):
                step = share * (point.theta - best.theta)
                size = self._in_standard_errors(best.theta + step - point.theta, best.information)
            else:
                best, best_size = point, size
            values = self._parameters.published(point.theta)[0][self._parameters.listed_free()].tolist()
            seconds = time.perf_counter() - started
            history.rounds.append(
                {"values": values, "log_likelihood": point.log_likelihood, "step": size, "seconds": seconds}
            )
            history.theta = best.theta + step
            after_round()
            if best is point and (size <= self._tolerance or (_is_rounding(history) and point.score @ step < _NO_GAIN)):
                return point
        last = history.rounds[-1]["step"]
        state = f"still move by {last:.1e} standard errors, against a tolerance of {self._tolerance:.1e}"
        if last <= self._tolerance:
            state = "have not been confirmed"
        raise NotConvergedError(
            f"Not converged: after {len(history.rounds)} rounds the estimates {state}. "
            "Raise estimate.max_rounds, or fit fewer covariances."
        )

    def way_out(self, theta: np.ndarray) -> np.ndarray | None:
        """A better start than the maximum theta, if there is one.

        Where an effect has no variance, the likelihood is the same at all values of its scalars, so no round moves
        them. Yet at others its variance may rise.
        """
        best, most, free = None, _WORTH_A_RESTART, self._parameters.free_scalars
        for block in self._parameters.terms:
            places = [place for place in block.scalars if place in free]
            if places and block.is_free and np.diag(theta[block.inner]).max() < _NO_VARIANCE:
                for values in product(*(_trials(free[place]) for place in places)):
                    trial = theta.copy()
                    trial[places] = values
                    point = self._evaluate(trial, None)
                    if (gain := point.score @ (step := self._step(point, None)) / 2) > most:
                        best, most = trial + step, gain
        return best

    def _evaluate(self, theta: np.ndarray, before: Point | None) -> Point:
        evaluated = self._likelihood.at(variance := self._variance(theta))
        variates = WorkingVariates(variance, evaluated.Py)
        score = self._basis @ (self._basis.T @ (variates.dots(evaluated.Py)[:, 0] - evaluated.traces)) / 2
        return Point(theta, score, evaluated.log_likelihood, self._information(theta, evaluated, variates, before))

    def _retreat(self, before: Point, point: Point, is_closer: bool) -> float:
        """The share of the last step to try instead, or 0 if the step did good."""
        first, last = (each.score @ (point.theta - before.theta) for each in (before, point))
        # Close to the maximum, the slopes tell the gain better than two rounded likelihoods do.
        if point.log_likelihood is not None and before.log_likelihood is not None and abs(first) + abs(last) > 1e-3:
            is_better = point.log_likelihood > before.log_likelihood
        else:
            is_better = is_closer or first + last > 0 or first < self._tolerance**2
        return 0.0 if is_better else float(np.clip(first / max(first - last, first, 1e-300), 0.2, 0.6))

    def _information(
        self, theta: np.ndarray, evaluated: Evaluated, variates: WorkingVariates, before: Point | None
    ) -> np.ndarray:
        """In the basis that made the last one I, so that loose solves spoil no weak direction."""
        basis = self._basis
        if self._known and self._likelihood.samples and self._is_same(self._known[0], theta):
            return self._known[1]
        if before:
            values, vectors = np.linalg.eigh(basis.T @ before.information @ basis)
            basis = basis @ vectors / np.sqrt(values.clip(0) + _RIDGE)
        values, vectors = np.linalg.eigh(variates.gram(evaluated.project, basis, evaluated.blocks(basis.shape[1])) / 2)
        root = np.linalg.pinv(basis).T @ vectors * np.sqrt(np.abs(values))
        if before:
            self._known = theta, root @ root.T
        return root @ root.T

    def _is_same(self, then: np.ndarray, theta: np.ndarray) -> bool:
        if any(abs(theta[at] - then[at]) > _SAME * scalar.span for at, scalar in self._parameters.scalars.items()):
            return False
        for block in self._parameters.blocks:
            sd = np.sqrt(np.diag(then[block.inner]))
            if (np.abs(theta - then)[block.inner] > _SAME * np.outer(sd, sd)).any():
                return False
        return True

    def _step(self, point: Point, before: Point | None) -> np.ndarray:
        B = point.information
        if before:
            # The information is only near the curvature. The last step measured that in one direction (BFGS).
            s, change = point.theta - before.theta, before.score - point.score
            expected, found = s @ B @ s, s @ change
            if expected < _NEAR**2 and 0.05 * expected < found < 5 * expected:
                B = B - np.outer(B @ s, B @ s) / expected + np.outer(change, change) / found
        B = B + _RIDGE * np.eye(len(B))
        step = newton_step(self._parameters, point.theta, point.score, B, keep=0)
        if self._in_standard_errors(step, point.information) > 1:
            step = newton_step(self._parameters, point.theta, point.score, B, _KEEP)
        return step

    def _in_standard_errors(self, step: np.ndarray, information: np.ndarray) -> float:
        """Of the parameter that moves most, or on average over all directions if that is more."""
        covariance = np.linalg.inv(information + _RIDGE * np.eye(len(step)))
        # What has no information, as w without genetic variance, is moved by the barrier alone, and does not count.
        step, se = covariance @ (information @ step), np.sqrt(np.diag(covariance))
        return float(max(np.abs(step / se).max(), np.sqrt(abs(step @ information @ step) / self._basis.shape[1])))
