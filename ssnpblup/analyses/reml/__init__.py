"""Variances by restricted maximum likelihood."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ssnpblup.analyses.base_check import check_base
from ssnpblup.analyses.posterior.names import Names
from ssnpblup.analyses.reml.checkpoint import RoundsCheckpoint
from ssnpblup.analyses.reml.choice import exact_if_chosen
from ssnpblup.analyses.reml.derivatives import Variance
from ssnpblup.analyses.reml.estimates import Estimates
from ssnpblup.analyses.reml.exact import ExactLikelihood
from ssnpblup.analyses.reml.functions import function_of
from ssnpblup.analyses.reml.likelihood import Likelihood
from ssnpblup.analyses.reml.moments import second_moments
from ssnpblup.analyses.reml.parameters import Parameters
from ssnpblup.analyses.reml.pql_bias import warn_of_few_records
from ssnpblup.analyses.reml.ratios import Ratio, Ratios
from ssnpblup.analyses.reml.rescaling import finer_scales
from ssnpblup.analyses.reml.rounds import History, Point, Rounds
from ssnpblup.analyses.reml.sampled import SampledLikelihood, usual_samples
from ssnpblup.analyses.reml.separability import (
    INVOLVED,
    covariate_directions,
    covariate_pairs,
    flat_directions,
    name_flat_directions,
    refuse_second_residuals,
    with_directions,
)
from ssnpblup.analyses.reml.start import parameters_and_start
from ssnpblup.errors import InputError, NotConvergedError
from ssnpblup.inputs.spec.matrices import listing
from ssnpblup.inputs.spec.schema import Solver, Spec
from ssnpblup.model.mixed_model import MixedModel, Solution
from ssnpblup.model.models import Models
from ssnpblup.model.working import least_squares_of
from ssnpblup.runtime import memory
from ssnpblup.runtime.latest import Latest
from ssnpblup.runtime.progress import Stages, log, quiet
from ssnpblup.solver.methods import Shared
from ssnpblup.solver.needs import Needs
from ssnpblup.solver.solving import Convergence, solve, tolerance_of


@dataclass(frozen=True)
class Estimation:
    method: str
    samples: int | None
    history: History
    log_likelihood: float | None
    estimates: Estimates
    ratios: list[Ratio]
    curves: list[tuple[float, Ratio]]
    curve_column: str | None


class Reml:
    def __init__(self, models: Models, spec: Spec, needs: Needs) -> None:
        """Gives every warning that comes before the rounds."""
        self._study = study = models.study
        self._spec, self._model = spec, models.whole(spec)
        self._moments, self._pairs = second_moments(self._model.design), covariate_pairs(self._model.least_squares)
        parameters, start = self._parameters, self._start = parameters_and_start(spec, self._model, self._moments)
        if not (parameters.is_free.any() or spec.estimation.hold):
            raise InputError("There is nothing to estimate: a liability's residual variance is 1. Add a random effect.")
        if not parameters.is_free.any():
            raise InputError("estimate.hold leaves nothing to estimate. Remove an effect from it, or set estimate.w.")
        if zeros := parameters.names(parameters.given_as_zero()):
            log.info(f"These are given as 0, and stay 0: {listing(zeros)}")
        warn_of_few_records(self._model.design, parameters, study.findings)
        self._needs, self._direct_fits = needs, needs.direct_is_affordable
        self._mode: Solution | None = None
        self._variances: Latest[tuple[Parameters, bytes], Variance] = Latest()
        check_base(study, spec, replace(self._variance(start).model, H=self._model.H), spec.estimation.w)
        refuse_second_residuals(self._variance(start).model, parameters, start)
        self._flat = flat_directions(self._variance(start), parameters.is_free)
        name_flat_directions(parameters, self._flat, study.findings)
        for pair in covariate_directions(parameters, start, self._pairs):
            covariate, trait = (study.records.traits[number] for number in pair)
            study.findings.warn(
                f"{covariate!r} is a covariate of {trait!r}, so the likelihood is flat along their covariances, or "
                f"nearly so: the regression can take any part of them. Those, and the variances of {trait!r}, get no "
                "estimates, and estimated.yaml holds one of the sets of values that fit equally well. Remove the "
                "covariate, or give the two traits' residual covariance as 0.",
                name="trait-as-covariate",
            )

    def _variance(self, theta: np.ndarray) -> Variance:
        def make() -> Variance:
            parameters, model = self._parameters, _model_at(self._model, self._parameters, theta)
            return Variance(self._at_mode(model) if model.design.has_rounds else model, parameters, theta)

        return self._variances.get((self._parameters, theta.tobytes()), make)

    def _at_mode(self, model: MixedModel) -> MixedModel:
        """The linear model about the posterior mode, or at the likeliest scales, from those of the last round."""
        solver = Solver()
        with quiet():
            model, self._mode = solve(
                model, solver, Shared(), self._direct_fits, Stages(), Convergence(tolerance_of(solver)), self._mode
            )
        return model

    def _flat_at(self, theta: np.ndarray) -> np.ndarray:
        flat = np.linalg.qr(self._flat * (np.abs(self._flat) > INVOLVED) / self._parameters.fineness[:, None])[0]
        return with_directions(flat, covariate_directions(self._parameters, theta, self._pairs).values())

    def estimate(self, checkpoint: RoundsCheckpoint, report: Callable[[float, str], None]) -> Estimation:
        history = checkpoint.load(self._start, self._parameters.units)
        if history.rounds:  # the stopped run may have come to finer scales
            self._go_finer(history, np.zeros(self._parameters.size))
            history.theta = self._parameters.lifted(history.theta)
        try:
            likelihood, last = self._converge(history, checkpoint, report)
            while self._go_finer(history, last.score):
                likelihood, last = self._converge(history, checkpoint, report)
        except np.linalg.LinAlgError:
            raise NotConvergedError(
                "Not solved: the equations are singular to 16 digits. Check the weights and the covariances under "
                "estimate.hold for extreme ratios."
            ) from None
        parameters, theta = self._parameters, history.theta
        estimates = Estimates(parameters, theta, last.information, self._flat_at(theta), likelihood.samples)
        for boundary in estimates.boundaries:
            log.info(f"On the boundary: {boundary}")
        if at_floor := parameters.names(estimates.is_at_floor):
            self._study.findings.warn(
                f"The likelihood still rises as {listing(at_floor)} falls to the least value that the equations allow. "
                "That value is reported and in use, but is no estimate. Check for records that are there twice, and "
                "for a trait that is worked out from others; with few records it can be chance.",
                name="residual-at-floor",
            )
        variances = np.concatenate([estimates.values[np.diag(block.numbers)] for block in parameters.residuals])
        if len(parameters.coefficients) and np.abs(np.log10(variances)).max() > 30:
            self._study.findings.warn(
                "The residual variance where the columns of model.residual.log_linear are 0 is beyond 1e-30 to 1e30, "
                "so estimated.yaml will not run. Subtract a constant from a column such as the year.",
                name="log-linear-origin",
            )
        ratios = Ratios(self._spec.model, self._study.records, self._moments, estimates)
        formulas = self._spec.estimation.formulas(self._spec.model, self._study.records.traits)
        functions = [Ratio("function", name, "", "", function_of(steps, estimates)) for name, steps in formulas.items()]
        found = last.log_likelihood, estimates, ratios.overall() + functions, ratios.curves(), ratios.curve_column
        return Estimation(likelihood.name, likelihood.samples, history, *found)

    def _go_finer(self, history: History, score: np.ndarray) -> bool:
        finer = finer_scales(self._parameters, history.theta, score, int(self._model.design.observed().sum()))
        if finer:
            log.info("A residual variance is under a hundredth of its scale, so the rounds go on with finer scales")
            history.theta = finer[0].lifted(finer[1])
            self._parameters, self._start = finer[0], history.theta
        return bool(finer)

    def _converge(
        self, history: History, checkpoint: RoundsCheckpoint, report: Callable[[float, str], None]
    ) -> tuple[Likelihood, Point]:
        """Leaves the estimates in `history`."""
        likelihood = self._likelihood(lambda words: report(0, f"round {len(history.rounds) + 1}, {words}"))
        samples = f", with {likelihood.samples} samples" * bool(likelihood.samples)
        log.info(f"REML for {np.count_nonzero(self._parameters.is_free)} parameter(s): {likelihood.name}{samples}")

        def after_round() -> None:
            checkpoint.update(history, self._parameters.units)
            last = history.rounds[-1]
            value = "" if last["log_likelihood"] is None else f"log-likelihood {last['log_likelihood']:.6f}, "
            shown = ", ".join(f"{x:.5g}" for x in last["values"][:6])
            more = ", ..." * (len(last["values"]) > 6)
            log.info(f"Round {len(history.rounds)} at {shown}{more}: {value}next step {last['step']:.2g} se")

        rounds = Rounds(likelihood, self._parameters, self._variance, self._flat_at(self._start))
        last = rounds.run(history, self._spec.estimation.max_rounds, after_round)
        if (theta := rounds.way_out(history.theta)) is not None:
            log.info(
                "An effect has no variance here, but has some at other values of its parameters. Going on from those."
            )
            history.theta = theta
            last = rounds.run(history, self._spec.estimation.max_rounds, after_round)
        return likelihood, last

    def _likelihood(self, report: Callable[[str], None]) -> Likelihood:
        asked, start = self._spec.estimation, self._variance(self._start)
        if exact := exact_if_chosen(self._spec, start, self._needs.held):
            log.info(f"Memory needed: about {memory.shown(exact_needs(self._needs, exact))} for exact REML")
            return exact
        names = Names.of(self._study, start.design)
        return SampledLikelihood(asked.samples or usual_samples(start.model), names, report)


def exact_needs(needs: Needs, exact: ExactLikelihood) -> float:
    """Bytes. The checks before the rounds take a solve."""
    return max(needs.reading, needs.held + max(needs.passing, exact.bytes))


def planned_exact(models: Models, spec: Spec, needs: Needs) -> ExactLikelihood | None:
    """What `Reml` would choose, with none of its warnings."""
    model = models.whole(spec)
    parameters, start = parameters_and_start(spec, model, second_moments(model.design))
    return exact_if_chosen(spec, Variance(_model_at(model, parameters, start), parameters, start), needs.held)


def _model_at(model: MixedModel, parameters: Parameters, theta: np.ndarray) -> MixedModel:
    further = tuple(K.at(theta[block.scalars]) for K, block in zip(model.further, parameters.further, strict=True))
    ls = least_squares_of(model.design.given, model.base, parameters.covariances(theta))
    return MixedModel(ls, further, model.H.at(theta[parameters.genetic.scalars]))
