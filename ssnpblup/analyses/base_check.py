"""Whether the genotyped animals are selected, and what that costs where G is untuned or a J factor is fitted.

Pedigree BLUP follows selection from the founders on, so it says where the genotyped animals stand. A G that is centred
on their own frequencies holds them at the founders' level instead. A fixed J factor sees that their ancestors did better
than their contemporaries, and counts that gain again.
"""

from dataclasses import dataclass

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


@dataclass(frozen=True)
class _Selection:
    """Of the effect that is harmed most. Figures are in its genetic standard deviations."""

    effect: int
    mean: float
    chance: float
    """The standard deviation of that mean where parents are chosen at random."""
    shift: float


def warn_of_selection(study: Study, spec: Spec, model: MixedModel) -> None:
    genomic, has_j_factor = model.genomic, bool(model.base.J.size)
    if not (genomic and spec.genotypes and spec.pedigree):
        return
    is_untuned = spec.genotypes.tuning == "none" and spec.groups != "metafounders" and genomic.alpha < 1
    try:
        found = _selection(model, study.index) if is_untuned or has_j_factor else None
    except (NotConvergedError, np.linalg.LinAlgError):
        log.info("Pedigree BLUP does not converge, so the genotyped animals are not checked for selection")
        return
    heap.release()
    if not found:
        return

    cause, cure = "Untuned, G holds them near the founders", "Set genotypes.tuning: after_blending."
    if has_j_factor:
        cause = "A fixed J factor can count that selection twice"
        cure = "Set genotypes.j_factor: false" + ", and genotypes.tuning: after_blending" * is_untuned
        cure += ", unless their genotypes decided which animals got records."
    study.findings.warn(
        f"The genotyped animals are selected. For {study.effect_names[study.effects.index(found.effect)]}, pedigree "
        f"BLUP puts them {found.mean:+.2f} genetic standard deviations from the founders, where chance gives "
        f"{found.chance:.2f}. {cause}: it moves them by about {found.shift:+.1f} against the other animals, and the "
        f"genetic trend with them. The values can then be less accurate than without genotypes. {cure}",
        name=WARNING,
    )


def _selection(model: MixedModel, animals: np.ndarray) -> _Selection | None:
    """`animals` are the places of those that are no metafounders."""
    p, records, j_factor = model.partition, model.records, None
    if model.base.J.size:
        j_factor = _solution(_by_pedigree(records, p)).g[-1]
        records = equations_of(model.design.given, model.base.without_j_factor(), records.covariances)
    solver = _by_pedigree(records, p)
    solution, variances = _solution(solver), records.root.variances
    sd = np.sqrt(variance_factor(solver.equations.model, solution) * variances)
    per_sd = np.divide(1, sd, out=np.zeros_like(sd), where=sd > 0)

    k, by_pedigree, held = _levels(model)
    means = k.T @ solution.genetic.u[p.genotyped] * per_sd
    shifts = -held[:, None] * means if j_factor is None else -j_factor[None] * per_sd
    level, effect = map(int, np.unravel_index(np.abs(shifts).argmax(), shifts.shape))
    if abs(shifts[level, effect]) * p.impute(np.ones((len(k), 1)))[animals].std() <= _HARM:
        return None

    # The variance of an estimate is that of the true value, less the PEV.
    gradient = np.zeros((solver.equations.size, 1))
    records.u(gradient)[p.genotyped] = np.outer(k[:, level], records.root.T[effect] / np.sqrt(variances[effect]))
    with threads.serial_blas():
        pev = dots(gradient, solver.solve(gradient.copy(), _TOLERANCE))[0]
    chance = float(np.sqrt(max(by_pedigree[level] - pev, 0)))
    if abs(means[level, effect]) <= -ndtri(_CHANCE / 4 / np.count_nonzero(sd)) * chance or not chance:
        return None
    return _Selection(effect, means[level, effect], chance, shifts[level, effect])


def _by_pedigree(records: RecordEquations, p: Partition) -> BlockSolver:
    return BlockSolver(MixedModel(records, Partition(p.pedigree, np.arange(0)), None), Shared(), fullness=1)


def _solution(solver: BlockSolver) -> Solution:
    with threads.serial_blas():
        return solver.equations.solution(solver.solve(solver.equations.right_hand_side(), _TOLERANCE))


def _levels(model: MixedModel) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Two means of the genotyped animals: the plain one, which observed frequencies hold, and that of base ones (GLS).

    For each: its weights, its variance by pedigree, and the share of that variance that Gw lacks.
    """
    p, genomic = model.partition, model.genomic
    assert genomic
    ones = np.ones((len(p.genotyped), 1))
    k = np.hstack([ones, p.A22_inverse_times(ones)])
    k /= k.sum(axis=0)
    by_pedigree = np.einsum("ik,ik->k", k, p.A22_times(k))
    by_Gw = genomic.alpha * by_pedigree + genomic.beta * np.square(genomic.Zm.transposed_times(k, 2)).sum(axis=0)
    return k, by_pedigree, (1 - by_Gw / by_pedigree).clip(0)
