"""Whether the genotyped animals are selected, and what that costs where G is untuned or a J factor is fitted.

Pedigree BLUP follows selection from the founders on, so it says where the genotyped animals stand. A G that is centred
on their own frequencies holds them at the founders' level instead. A fixed J factor sees that their ancestors did better
than their contemporaries, and counts that gain again.
"""

import numpy as np
from scipy.special import ndtri

from ssnpblup.analyses.squares import variance_factor
from ssnpblup.errors import NotConvergedError
from ssnpblup.inputs.spec.schema import Spec
from ssnpblup.linalg.blocks import dots
from ssnpblup.model.mixed_model import MixedModel, Solution
from ssnpblup.model.record_equations import RecordEquations
from ssnpblup.model.study import Study
from ssnpblup.model.working import equations_of
from ssnpblup.pedigree.partition import Partition
from ssnpblup.runtime import heap, threads
from ssnpblup.runtime.progress import log
from ssnpblup.solver.block_solver import BlockSolver
from ssnpblup.solver.methods import Shared

WARNING = "selected-genotypes"
_CHANCE = 0.005
"""That an unselected population passes for a selected one."""
_HARM = 0.05
"""The spread over all animals of the shift, in genetic standard deviations. Pedigree BLUP misses selection on what
the records do not hold, so the true shift can be several times as large."""
_TOLERANCE = 1e-3


def warn_of_selection(study: Study, spec: Spec, model: MixedModel) -> None:
    if not (model.genomic and spec.genotypes and spec.pedigree and model.genomic.alpha < 1):
        return
    has_j_factor = bool(model.base.J.size)
    is_untuned = spec.genotypes.tuning == "none" and spec.groups != "metafounders"
    if not (is_untuned or has_j_factor or (spec.output.snp_tests and spec.frequencies != "observed")):
        return
    try:
        levels = _Levels(study, model)
        if has_j_factor or is_untuned:
            _warn_of_values(study, levels, has_j_factor, is_untuned)
        if spec.output.snp_tests and not has_j_factor:
            _warn_of_tests(study, levels)
    except (NotConvergedError, np.linalg.LinAlgError):
        log.info("Pedigree BLUP does not converge, so the genotyped animals are not checked for selection")
    heap.release()


def _warn_of_values(study: Study, levels: "_Levels", has_j_factor: bool, is_untuned: bool) -> None:
    shifts, cure = -levels.held[:, None] * levels.means, "Set genotypes.tuning: after_blending."
    cause = "Untuned, G holds them near the founders"
    if has_j_factor:
        shifts, cause = -levels.j_factor[None], "A fixed J factor can count that selection twice"
        cure = "Set genotypes.j_factor: false" + ", and genotypes.tuning: after_blending" * is_untuned
        cure += ", unless their genotypes decided which animals got records."
    if found := levels.evidence(shifts):
        study.findings.warn(
            f"{found[0]} {cause}: it moves them by about {found[1]:+.1f} against the other animals, and the genetic "
            f"trend with them. The values can then be less accurate than without genotypes. {cure}",
            name=WARNING,
        )


def _warn_of_tests(study: Study, levels: "_Levels") -> None:
    if found := levels.evidence(levels.by_markers[0] * levels.means[:1]):
        study.findings.warn(
            f"{found[0]} With these allele frequencies the markers must explain that gain, so those that have only "
            "drifted get too small p-values: in simulation, up to twice as many fall below 0.05. For SNP tests, set "
            "genotypes.frequencies: observed and genotypes.tuning: after_blending, without metafounders.",
            name="snp-tests-under-selection",
        )


class _Levels:
    """Two means of the genotyped animals: the plain one, which observed frequencies hold, and that of base ones (GLS).

    Values are by pedigree BLUP, in genetic standard deviations, with a column for each genetic effect.
    """

    def __init__(self, study: Study, model: MixedModel) -> None:
        p, records, genomic = model.partition, model.records, model.genomic
        assert genomic
        self._study, self._genotyped, ones = study, p.genotyped, np.ones((len(p.genotyped), 1))
        self._spread = p.impute(ones)[study.index].std()
        k = np.hstack([ones, p.A22_inverse_times(ones)])
        self._weights = k = k / k.sum(axis=0)
        self._variances = np.einsum("ik,ik->k", k, p.A22_times(k))
        self.by_markers = genomic.beta * np.square(genomic.Zm.transposed_times(k, 2)).sum(axis=0) / self._variances
        self.held = (1 - genomic.alpha - self.by_markers).clip(0)
        """The shares of each mean's variance by pedigree that the markers give it, and that an untuned Gw lacks."""

        j_factor = np.zeros(model.design.k)
        if model.base.J.size:
            j_factor = _solution(_by_pedigree(records, p)).g[-1]
            records = equations_of(model.design.given, model.base.without_j_factor(), records.covariances)
        self._solver = _by_pedigree(records, p)
        solution = _solution(self._solver)
        sd = np.sqrt(variance_factor(self._solver.equations.model, solution) * records.root.variances)
        per_sd = np.divide(1, sd, out=np.zeros_like(sd), where=sd > 0)
        self.means, self.j_factor = k.T @ solution.genetic.u[p.genotyped] * per_sd, j_factor * per_sd

    def evidence(self, shifts: np.ndarray) -> tuple[str, float] | None:
        """In words, with the largest of the `shifts`, if that does harm and its mean is beyond chance."""
        level, effect = map(int, np.unravel_index(np.abs(shifts).argmax(), shifts.shape))
        if abs(shifts[level, effect]) * self._spread <= _HARM:
            return None
        study, mean, chance = self._study, self.means[level, effect], self._chance(level, effect)
        if not chance or abs(mean) <= -ndtri(_CHANCE / 4 / len(study.effects)) * chance:
            return None
        return (
            f"The genotyped animals are selected. For {study.effect_names[study.effects.index(effect)]}, pedigree BLUP "
            f"puts them {mean:+.2f} genetic standard deviations from the founders, where chance gives {chance:.2f}.",
            shifts[level, effect],
        )

    def _chance(self, level: int, effect: int) -> float:
        """The standard deviation of a mean where parents are chosen at random: the root of its variance less its PEV."""
        equations = self._solver.equations
        loadings, gradient = equations.records.root.T[effect], np.zeros((equations.size, 1))
        equations.records.u(gradient)[self._genotyped] = np.outer(self._weights[:, level], loadings)
        with threads.serial_blas():
            pev = dots(gradient, self._solver.solve(gradient.copy(), _TOLERANCE))[0] / (loadings @ loadings)
        return float(np.sqrt(max(self._variances[level] - pev, 0)))


def _by_pedigree(records: RecordEquations, p: Partition) -> BlockSolver:
    return BlockSolver(MixedModel(records, Partition(p.pedigree, np.arange(0)), None), Shared(), fullness=1)


def _solution(solver: BlockSolver) -> Solution:
    with threads.serial_blas():
        return solver.equations.solution(solver.solve(solver.equations.right_hand_side(), _TOLERANCE))
