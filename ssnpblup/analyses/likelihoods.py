"""The restricted likelihood of each setting of a grid, with a common factor of all variances profiled out.

With f degrees of freedom, and but for what all settings share,

    -2 log L = f log(y'Py) + log |V| + log |X'V^-1 X|

The first term comes from the setting's solution. The others are f log(residual variance) + log |I + B|, where I + B
are the equations of formulation 6 with the fixed effects and fixed groups absorbed. Small data get them from the direct
method's factor. Large data sample the last, with the same signs for every setting, so that the noise of a difference
is that of the data themselves over the root of the number of samples. h2 only multiplies B, and so costs nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_solve

from ssnpblup.analyses.posterior.names import Names
from ssnpblup.analyses.posterior.simulation import Simulation
from ssnpblup.analyses.squares import degrees_of_freedom, fixed_unknowns, penalised_squares
from ssnpblup.inputs.spec.schema import Solver, Spec
from ssnpblup.linalg.lanczos import Lanczos
from ssnpblup.model.mixed_model import MixedModel, Solution
from ssnpblup.model.models import Models
from ssnpblup.runtime import heap, threads
from ssnpblup.runtime.progress import Stages, log
from ssnpblup.solver.block_solver import even_blocks
from ssnpblup.solver.direct import DirectFactor, direct_operations
from ssnpblup.solver.formulations import formulate
from ssnpblup.solver.henderson import HendersonEquations
from ssnpblup.solver.methods import Shared
from ssnpblup.solver.needs import Needs
from ssnpblup.solver.solving import Convergence, solve, tolerance_of

_EXACT_OPERATIONS, _EXACT_UNKNOWNS = 3e10, 50_000
"""Of the direct method, for one setting: some two seconds. Its count of operations leaves out the sparse factor."""
_FEWEST_SAMPLES, _MOST_SAMPLES = 6, 96
"""With the fewest, sampling adds a sixth to the variance that the data themselves give a difference."""
_BUDGET = 1.5e6
"""Samples times their size, which makes a step take under a tenth of a second."""
_DIGITS = 2
_MOST_STEPS = 3000
_GAP, _GAP_SHARE = 1.0, 0.05
"""The bounds on -2 log L may be so far apart, plus so much of its distance from the best. More samples narrow both."""


@dataclass(frozen=True)
class Fit:
    """What the likelihood needs of a setting's solve."""

    spec: Spec
    squares: float
    freedom: int
    residual: float
    genetic: float
    """The variances of the first trait. Settings differ in no others."""

    @staticmethod
    def of(spec: Spec, model: MixedModel, solution: Solution) -> "Fit | None":
        """None if the model has no restricted likelihood."""
        if model.design.categorical or np.linalg.norm(model.least_squares.y) <= 1e-11 * np.linalg.norm(
            model.design.y()
        ):
            return None
        squares, covariances = penalised_squares(model, solution), model.least_squares.covariances
        return Fit(spec, squares, degrees_of_freedom(model), covariances.residual[0, 0, 0], covariances.genetic[0, 0])

    @property
    def relationships(self) -> tuple:
        """All that H depends on."""
        genotypes = self.spec.genotypes
        return (self.spec.frequencies, genotypes.tuning, self.spec.model.w) if genotypes else ()

    @property
    def of_records(self) -> float:
        """-2 log L, less log |I + B|."""
        return self.freedom * float(np.log(self.squares * self.residual))


class SameRecords:
    """Likelihoods compare only on the same data: here the own records, at the scales of the first setting."""

    def __init__(self, models: Models, needs: Needs) -> None:
        self.models, self._needs, self._is_plain = models, needs, False

    def fit(self, spec: Spec, model: MixedModel, solution: Solution) -> Fit | None:
        """Foreign proofs and scales change with the setting, so with those it takes a solve of its own."""
        if model.design.categorical or not (spec.external or spec.model.scale_by):
            return Fit.of(spec, model, solution)
        plain = spec.model_copy(update={"external": [], "model": spec.model.model_copy(update={"scale_by": None})})
        if not self._is_plain:
            study, design = self.models.study, model.design
            y, is_own = study.records.y.copy(), design.record < len(study.records)
            y[design.record[is_own]] = np.where(design.observed(), design.y()[:, :, 0], np.nan)[is_own]
            inputs = replace(study.inputs, covariances=model.least_squares.covariances)
            study = replace(study, inputs=inputs, records=replace(study.records, y=y), foreign=[])
            self.models, self._is_plain = Models(study, plain), True
        solver, fits = Solver(), self._needs.direct_is_affordable
        record = Convergence(tolerance_of(solver))
        return Fit.of(plain, *solve(self.models.whole(plain), solver, Shared(), fits, Stages(), record, solution))


@dataclass(frozen=True)
class Likelihood:
    """Less that of the best setting."""

    value: float
    se: float | None
    """Of the sampling, if it is sampled."""


def likelihoods(
    models: Models, fits: list[Fit], needs: Needs, report: Callable[[float, str], None]
) -> list[Likelihood]:
    """`fits` are of different models."""
    last = models.whole(fits[-1].spec)
    size, cells = last.least_squares.size, last.design.cells
    del last
    if needs.direct_is_affordable and direct_operations(needs.size) <= _EXACT_OPERATIONS and size <= _EXACT_UNKNOWNS:
        try:
            deviances = np.array([fit.of_records + _exact(models.whole(fit.spec)) for fit in fits])
            return [Likelihood(float(deviances.min() - own) / 2, None) for own in deviances]
        except np.linalg.LinAlgError:
            log.info("The equations are singular to 16 digits, so the likelihood is sampled")

    samples = int(np.clip(_BUDGET / (size + cells / 2) // 4 * 4, _FEWEST_SAMPLES, _MOST_SAMPLES))
    log.info(f"Likelihood: sampled, with {samples} samples")
    relationships = list(dict.fromkeys(fit.relationships for fit in fits))
    lower, upper = np.zeros((2, len(fits), samples))
    for done, shared in enumerate(relationships):
        report(done / len(relationships), f"{done} of {len(relationships)} relationship matrices")
        alike = [i for i, fit in enumerate(fits) if fit.relationships == shared]
        lower[alike], upper[alike] = _sampled(models, [fits[i] for i in alike], samples)

    deviances, doubt = (lower + upper) / 2, (upper - lower).mean(axis=1) / 2
    best = deviances.mean(axis=1).argmin()
    differences, doubt = (deviances[best] - deviances) / 2, (doubt + doubt[best]) / 2 * (np.arange(len(fits)) != best)
    errors = np.hypot(differences.std(axis=1, ddof=1) / np.sqrt(samples), doubt)
    return [Likelihood(float(value), float(se)) for value, se in zip(differences.mean(axis=1), errors, strict=True)]


def _exact(model: MixedModel) -> float:
    """log |I + B|, but for a constant. The whole equations have the fixed effects too, which go with R^-1."""
    residual = model.least_squares.covariances.residual[0, 0, 0]
    return DirectFactor(model).log_determinant + fixed_unknowns(model) * float(np.log(residual))


def _sampled(models: Models, fits: list[Fit], samples: int) -> np.ndarray:
    """Lower and upper bounds on -2 log L, each as fits x samples. The fits differ in h2 alone."""
    heap.release()
    model, last = models.whole(fits[-1].spec), fits[-1]
    factors = np.array([fit.genetic / fit.residual for fit in fits]) / (last.genetic / last.residual or 1)
    factors[-1] = 1  # also where the first trait has no genetic variance
    of_records, equations = np.array([fit.of_records for fit in fits]), _Absorbed(model)
    out, simulation = np.zeros((2, len(fits), samples)), Simulation(model, Names.of(models.study, model.design))
    with threads.serial_blas():
        for block in even_blocks(samples, 6 * equations.size + 2 * model.design.cells):
            process = Lanczos(equations.B, equations.right_hand_side(simulation.residuals(block)))
            while process.steps < _MOST_STEPS:
                for _ in range(1 + process.steps // 16):
                    process.step()
                out[:, :, block] = np.array(process.bounds(factors)) + of_records[:, None]
                lower, upper = out[:, :, block].mean(axis=2)
                allowed = (_GAP + _GAP_SHARE * (lower - upper.min()).clip(0)) * _FEWEST_SAMPLES / samples
                if (upper - lower <= allowed).all():
                    break
            log.debug(f"Likelihood: {process.steps} steps for {len(block)} samples")
    return out


class _Absorbed:
    """B = W'W, where W has the random effects' columns with the fixed effects and fixed groups taken out."""

    def __init__(self, model: MixedModel) -> None:
        self._equations = HendersonEquations(formulate(6, model), _DIGITS)
        self._ls, base, self.size = model.least_squares, model.least_squares.base_equations, self._equations.size
        fixed = np.flatnonzero(base.precision == 0)
        E = base.E[:, fixed]
        self._fixed, self._factor = self._ls.groups.start + fixed, np.linalg.cholesky(E.T @ base.information @ E)

    def B(self, x: np.ndarray) -> np.ndarray:
        effects = self._equations.effects(x)
        effects[self._fixed] = 0
        return self._gradient(effects, None, sign=-1.0)

    def right_hand_side(self, y: np.ndarray) -> np.ndarray:
        return self._gradient(np.zeros((self._ls.size, y.shape[2])), y, sign=1.0)

    def _gradient(self, effects: np.ndarray, y: np.ndarray | None, sign: float) -> np.ndarray:
        if len(self._fixed):
            gradient = self._ls.gradient(effects, y)
            effects[self._fixed] = cho_solve((self._factor, True), gradient[self._fixed], check_finite=False)
        return self._equations.effects_transposed(self._ls.gradient(effects, y, sign=sign))
