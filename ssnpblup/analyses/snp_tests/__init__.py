"""Tests of SNP effects: se is the root of the variance of the estimate, which is the prior variance less the PEV."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ssnpblup.analyses.posterior import Errors, ExactPosterior, IterativePosterior, Posterior
from ssnpblup.analyses.snp_tests.approximate import Approximate, approximate_cost
from ssnpblup.analyses.snp_tests.exact import Exact
from ssnpblup.inputs.findings import examples
from ssnpblup.inputs.spec.schema import Spec
from ssnpblup.linalg.blocks import BATCH_NUMBERS
from ssnpblup.model.mixed_model import Solution
from ssnpblup.model.size import Size
from ssnpblup.model.study import Study
from ssnpblup.runtime.progress import log
from ssnpblup.solver.direct import direct_cost
from ssnpblup.solver.preconditioner.information import Information

_AFFORDABLE_OPERATIONS = 1e12
"""Of the exact method's products with the genotypes: about a minute."""
_AFFORDABLE_BYTES = 200e6
"""Beyond the direct method's. It is within what the memory estimate keeps for the approximate method."""
_ROUNDING = 1e-12
"""An estimate with a smaller share of its prior variance, at the largest weight, is 0 but for rounding."""


@dataclass(frozen=True)
class SnpTests:
    """Markers x outputs. p is NaN where the data say nothing of an effect, and both are where the draws cannot tell."""

    method: str
    se: np.ndarray
    p: np.ndarray


def method_of(spec: Spec, shape: tuple[int, int], outputs: int, direct_is_affordable: bool) -> str | None:
    """`shape` is that of the genotypes."""
    if not (spec.output.snp_tests and shape[0]):
        return None
    if isinstance(spec.output.snp_tests, str):
        return spec.output.snp_tests
    squares = outputs * shape[0] ** 2
    is_affordable = squares * shape[1] <= _AFFORDABLE_OPERATIONS and 8 * squares <= _AFFORDABLE_BYTES
    return "exact" if direct_is_affordable and is_affordable else "approximate"


class SnpTally:
    def __init__(self, study: Study, spec: Spec, posterior: Posterior) -> None:
        log.info(f"SNP tests: {posterior.method}")
        assert study.genotypes
        self._study, self._posterior, self._combinations = study, posterior, study.combinations(spec)
        self._of_canonical = self._combinations @ posterior.model.least_squares.root.matrix
        self._method: Exact | Approximate
        if isinstance(posterior, ExactPosterior):
            self._method = Exact(posterior, self._of_canonical)
        elif isinstance(posterior, IterativePosterior):
            self._method = Approximate(posterior, self._of_canonical, study.genotypes.survey.squares)

    def add(self, errors: Errors) -> None:
        self._method.add(errors)

    def result(self, solution: Solution, information: Information) -> SnpTests:
        genomic = self._posterior.model.genomic
        assert genomic
        effects, scale = solution.genetic.markers @ self._combinations.T, genomic.Zm.scale[:, None]
        unit = np.sqrt(genomic.beta) * scale
        if isinstance(self._method, Exact):
            variances = self._method.variances()
        else:
            estimates = np.divide(effects, unit, out=np.zeros_like(effects), where=unit > 0)
            variances, is_untold = self._method.variances(estimates, information)
            self._warn_of_untold(np.flatnonzero(is_untold.any(axis=1)))
        variances[variances <= _ROUNDING * (scale / scale.max()) ** 2 * np.square(self._of_canonical).sum(axis=1)] = 0
        se = unit * np.sqrt(variances)
        z = np.divide(abs(effects), se, out=np.full_like(se, np.nan), where=se > 0)
        return SnpTests(self._posterior.method, se, 2 * ndtr(-z))

    def _warn_of_untold(self, markers: np.ndarray) -> None:
        genotypes = self._study.genotypes
        if len(markers) and genotypes:
            self._study.findings.warn(
                f"The draws cannot tell the standard errors of {len(markers):,} marker(s), so their se and p are left "
                "empty, though some may be significant. Set output.snp_tests: exact, or narrow the range of the marker "
                "weights:" + examples(markers, lambda j: str(genotypes.markers.name[j])),
                name="snp-tests-untold",
            )


def cost(spec: Spec, size: Size, direct_is_affordable: bool) -> dict[str, float]:
    """Bytes, under the advice for when they do not fit."""
    if method_of(spec, (size.genotyped, size.markers), size.outputs, direct_is_affordable) == "exact":
        advice = "Exact SNP tests need {} more for dense equations; use output.snp_tests: approximate."
        by_marker = 20 * min(BATCH_NUMBERS, size.genotyped * size.markers) + 80 * size.outputs * size.markers
        return {advice: direct_cost(size) + 8 * (size.outputs + 3) * size.genotyped**2 + by_marker}
    return {"Approximate SNP tests need {} more.": approximate_cost(size)} if spec.output.snp_tests else {}
