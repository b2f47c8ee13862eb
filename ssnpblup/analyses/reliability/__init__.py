"""Reliabilities: 1 - PEV / (H_ii x genetic variance)."""

from dataclasses import dataclass

import numpy as np

from ssnpblup.analyses.posterior import Errors, ExactPosterior, IterativePosterior, Posterior, draws_cost
from ssnpblup.analyses.posterior.outputs import Outputs
from ssnpblup.analyses.reliability.approximate import Approximate
from ssnpblup.analyses.reliability.core import Core, core_cost
from ssnpblup.analyses.reliability.exact import Exact
from ssnpblup.analyses.reliability.newcomers import Newcomers, fit_newcomers
from ssnpblup.analyses.reliability.shared import SharedErrors, means_of
from ssnpblup.analyses.reliability.sparse_model import sparse_model_cost
from ssnpblup.inputs.spec.schema import Spec
from ssnpblup.linalg.blocks import unit_vectors
from ssnpblup.model.fixed_groups import FixedGroups
from ssnpblup.model.size import Size
from ssnpblup.model.study import Study
from ssnpblup.pedigree.partition import scatter
from ssnpblup.runtime.progress import log
from ssnpblup.solver.direct import direct_cost
from ssnpblup.solver.preconditioner.information import Information

_NEGLIGIBLE = 0.01
"""A mean whose PEV is a smaller share of the genetic variance is taken as known, as Garrick and others take it."""


@dataclass(frozen=True)
class Reliabilities:
    """Animals x (genetic effects, then indexes), in the order of `study.animals`."""

    method: str
    reliability: np.ndarray
    se: np.ndarray
    of_contrasts: np.ndarray | None
    """For deregressed proofs, in the model's order: the PEV of the difference from the recorded animals' mean. Its
    last row is of an unknown parent."""
    newcomers: Newcomers | None


class ReliabilityTally:
    def __init__(self, study: Study, spec: Spec, posterior: Posterior, groups: FixedGroups | None) -> None:
        log.info(f"Reliabilities: {posterior.method}")
        if spec.model.h2 and not spec.model.variance:
            log.info("model.variance is not given, so `se` is in units of the phenotypic standard deviation")
        self._study, self._spec, self._posterior, model = study, spec, posterior, posterior.model
        self._base = None
        if spec.reliabilities.on_base:
            assert study.animals.base is not None
            self._base = scatter(study.animals.base, study.index, model.H.size)
        plain = Outputs(model, study.combinations(spec))
        self._wanted = [Outputs(model, plain.combinations, spec.reliabilities.on_base, groups)]
        if spec.output.deviations and not np.array_equal(plain.of_base, self._wanted[0].of_base):
            self._wanted.append(plain)
        self._method: Exact | Approximate
        if isinstance(posterior, ExactPosterior):
            self._method = Exact(posterior, self._wanted, self._base)
        elif isinstance(posterior, IterativePosterior):
            self._method = Approximate(posterior, self._wanted, self._base)

    def add(self, errors: Errors) -> None:
        self._method.add(errors)

    def result(self, information: Information) -> Reliabilities:
        study, model, outputs = self._study, self._posterior.model, self._wanted[0]
        core = Core(model, information.carried, self._posterior.names.animals) if model.genomic else None
        apart, H, low_rank = self._method.finish(core)
        of_groups = np.zeros(len(H))
        if self._base is None:
            for V in unit_vectors(model.base.groups * model.base.random):
                of_groups += np.square(model.base.group_part(V)).sum(axis=1)
        prior, shared = (H + of_groups)[:, None] * outputs.variances, self._method.shared
        if self._base is None:
            pev = (apart[0] + shared[0].variances()).clip(0, prior)
        else:
            pev = (apart[0] + shared[0].variances(about=self._base / self._base.sum())).clip(0)
        reliability = (1 - np.divide(pev, prior, out=np.ones_like(pev), where=prior > 0)).clip(0)[study.index]

        newcomers = None
        if core and low_rank:
            fitted = fit_newcomers(
                core, low_rank, outputs, (pev, apart[0]), np.column_stack([H, of_groups]), study.index
            )
            own = {"parents": study.animals.parents.astype(np.int32), "reliability": reliability.astype(np.float32)}
            newcomers = Newcomers(**fitted, **own)
        contrasts = self._of_contrasts(apart[-1], shared[-1]) if self._spec.output.deviations else None
        return Reliabilities(self._posterior.method, reliability, np.sqrt(pev[study.index]), contrasts, newcomers)

    def _of_contrasts(self, apart: np.ndarray, shared: SharedErrors) -> np.ndarray:
        """The fixed effects absorb the recorded animals' mean, so records say nothing of its error. Metafounders,
        random groups, tuning and a long pedigree all make that large, and every animal's PEV holds it."""
        mean = means_of(self._posterior.model, None)[:, 0]
        of_mean = np.square(shared.of_sum(mean)).sum(axis=1)
        counts = of_mean > _NEGLIGIBLE * self._wanted[0].variances
        return np.vstack([apart + np.where(counts, shared.variances(about=mean), shared.variances()), counts * of_mean])


def cost(spec: Spec, size: Size, direct_is_affordable: bool) -> dict[str, float]:
    """Bytes, under the advice for when they do not fit."""
    if spec.reliabilities.method == "exact" or (spec.reliabilities.method == "auto" and direct_is_affordable):
        advice = "Exact reliabilities need {} for dense equations; use reliabilities: approximate."
        return {advice: direct_cost(size) + core_cost(size)}
    if spec.reliabilities.method == "none":
        return {}
    held = 100 * size.outputs * size.animals
    return {
        "Approximate reliabilities need {}.": held + max(draws_cost(size), sparse_model_cost(size), core_cost(size))
    }
