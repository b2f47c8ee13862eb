"""Whether G and the J factor put the genotyped animals where they belong, judged by pedigree BLUP.

That follows selection from the founders on, so it says where they stand. A G that is centred on their own frequencies
holds them at the founders' level instead. A fixed J factor sees that their ancestors did better than their
contemporaries, and counts that gain again. All figures are in genetic standard deviations.
"""

import numpy as np
from scipy.special import ndtri

from ssnpblup.analyses.posterior import IterativePosterior
from ssnpblup.analyses.squares import variance_factor
from ssnpblup.errors import NotConvergedError
from ssnpblup.inputs.spec.schema import Spec
from ssnpblup.model.least_squares import LeastSquares
from ssnpblup.model.mixed_model import MixedModel
from ssnpblup.model.structures.base import Structure
from ssnpblup.model.structures.single_step import SingleStep
from ssnpblup.model.study import Study
from ssnpblup.model.working import least_squares_of
from ssnpblup.pedigree.partition import Partition
from ssnpblup.runtime import heap
from ssnpblup.runtime.progress import log
from ssnpblup.solver.methods import Shared, shared_with_pedigree_blup

SELECTED, W_MISLED = "selected-genotypes", "w-under-selection"
_CHANCE = 0.005
"""That an unselected population passes for a selected one."""
_HARM = 0.05
"""The spread of a shift over all animals. Pedigree BLUP misses selection on what the records do not hold, so the true
shift can be several times as large."""
_WEAK_J_FACTOR = 0.5
"""In simulation, a larger standard error can cost more accuracy than the genotypes add."""
_TOLERANCE, _CHANCE_TOLERANCE = 1e-3, 0.03
"""A variance comes out with about twice as many digits."""
_THIN = 0.15
"""The fullness of a factor that serves only these few iterations."""


def check_base(
    study: Study, spec: Spec, model: MixedModel, chooses_w: bool = False, shared: Shared | None = None
) -> None:
    """Gives warnings. To evaluate with a tuned G of observed frequencies, no solve is needed.

    It leaves a part of the model's preconditioner in `shared`. Without that, a thinner one is quicker.
    """
    if not (model.genomic and spec.genotypes):
        return
    has_markers = bool(spec.pedigree) and model.genomic.alpha < 1
    is_untuned = has_markers and spec.genotypes.tuning == "none" and spec.groups != "metafounders"
    has_tests = has_markers and bool(spec.output.snp_tests) and spec.frequencies not in ("observed", "base")
    has_w = has_markers and chooses_w and not is_untuned and spec.frequencies == "observed"
    try:
        if model.base.J.size:
            _check_j_factor(study, model, is_untuned, shared)
        elif is_untuned or has_tests or has_w:
            levels = _Levels(study, model, model.least_squares, shared)
            if is_untuned:
                _check_untuned(study, levels)
            if has_tests:
                _check_tests(study, levels)
            if has_w:
                _check_w(study, levels)
    except (NotConvergedError, np.linalg.LinAlgError):
        log.info("Pedigree BLUP does not converge, so the genotyped animals are not checked for selection")
    heap.release()


def _check_untuned(study: Study, levels: "_Levels") -> None:
    if found := levels.evidence(-levels.held[:, None] * levels.means):
        _warn_of_selection(study, *found, "Untuned, G holds them near the founders", "genotypes.tuning: after_blending")


def _check_j_factor(study: Study, model: MixedModel, is_untuned: bool, shared: Shared | None) -> None:
    cure, k = "genotypes.j_factor: false" + ", and genotypes.tuning: after_blending" * is_untuned, model.design.k
    blup, base = _PedigreeBlup(model, model.least_squares, shared), model.least_squares.base_equations
    variances = np.zeros(k)
    for block in blup.posterior.blocks(k):
        gradient = blup.posterior.zeros(len(block))
        gradient[model.least_squares.groups] = base.E[-k:][list(block)].T.toarray()
        variances[block] = blup.posterior.variances(gradient, _TOLERANCE)
    se = np.sqrt(np.divide(variances, model.least_squares.root.variances, out=np.zeros(k), where=variances > 0))
    if se.max() > _WEAK_J_FACTOR:
        study.findings.warn(
            f"The records barely place the J factor: for {_name(study, int(se.argmax()))} its standard error is "
            f"{se.max():.1f} genetic standard deviations. That error lies between the genotyped animals and the "
            f"others, and reliabilities leave it out. Set {cure}.",
            name="weak-j-factor",
        )

    shifts = -blup.solution.g[-1:] * blup.per_sd
    del blup
    without = least_squares_of(model.design.given, model.base.without_j_factor(), model.least_squares.covariances)
    if found := _Levels(study, model, without, None).evidence(shifts):
        cure += ", unless their genotypes decided which animals got records"
        _warn_of_selection(study, *found, "A fixed J factor can count that selection twice", cure)


def _warn_of_selection(study: Study, evidence: str, shift: float, cause: str, cure: str) -> None:
    study.findings.warn(
        f"{evidence} {cause}: it moves them by about {shift:+.1f} against the founders, and the genetic trend "
        f"with them. The values can then be less accurate than without genotypes. Set {cure}.",
        name=SELECTED,
    )


def _check_tests(study: Study, levels: "_Levels") -> None:
    if found := levels.evidence(levels.by_markers[0] * levels.means[:1]):
        study.findings.warn(
            f"{found[0]} With these allele frequencies the markers must explain that gain, so those that have only "
            "drifted get too small p-values: in simulation, up to twice as many fall below 0.05. For SNP tests, set "
            "genotypes.frequencies: observed and genotypes.tuning: after_blending, without metafounders.",
            name="snp-tests-under-selection",
        )


def _check_w(study: Study, levels: "_Levels") -> None:
    if found := levels.evidence(levels.means[:1]):
        study.findings.warn(
            f"{found[0]} Tuning a G of observed frequencies follows that gain less well than the pedigree does, so the "
            "likelihood favours too high a w. To choose w, set genotypes.frequencies: base, and keep the tuning.",
            name=W_MISLED,
        )


def _name(study: Study, effect: int) -> str:
    return study.effect_names[study.effects.index(effect)]


class _PedigreeBlup:
    """It uses no genotypes, so a further effect on the markers is independent, as for animals without them."""

    def __init__(self, model: MixedModel, ls: LeastSquares, shared: Shared | None) -> None:
        A = SingleStep(Partition(model.partition.pedigree, np.arange(0)), None, ls.base, 1)
        further = tuple(Structure(K.size) if K.has_markers else K for K in model.further)
        own = shared_with_pedigree_blup(MixedModel(ls, further, model.H), shared) if shared else Shared()
        model = MixedModel(ls, further, A)
        self.posterior = IterativePosterior(model, own, fullness=1 if shared else _THIN)
        equations = self.posterior.equations
        self.solution = equations.solution(self.posterior.solve(equations.right_hand_side(), _TOLERANCE))
        sd = np.sqrt(variance_factor(model, self.solution) * ls.root.variances)
        self.per_sd = np.divide(1, sd, out=np.zeros_like(sd), where=sd > 0)


class _Levels:
    """The genotyped animals' plain mean, which observed frequencies hold, and their GLS mean, which base ones do."""

    def __init__(self, study: Study, model: MixedModel, ls: LeastSquares, shared: Shared | None) -> None:
        p, genomic = model.partition, model.genomic
        assert genomic
        self._study, self._genotyped, ones = study, p.genotyped, np.ones((len(p.genotyped), 1))
        imputed = p.impute(ones)[study.index, 0]
        self._spread, self._beyond_founders = imputed.std(), 1 - imputed[(study.animals.parents < 0).all(axis=1)].mean()
        """Of all animals' shares in a shift of the genotyped ones."""
        k = np.hstack([ones, p.A22_inverse_times(ones)])
        self._weights = k = k / k.sum(axis=0)
        self._variances = np.einsum("ik,ik->k", k, p.A22_times(k))
        self.by_markers = genomic.beta * np.square(genomic.Zm.transposed_times(k, 2)).sum(axis=0) / self._variances
        self.held = (1 - genomic.alpha - self.by_markers).clip(0)
        """The shares of each mean's variance by pedigree that the markers give it, and that an untuned Gw lacks."""
        self._blup = _PedigreeBlup(model, ls, shared)
        self.means = k.T @ self._blup.solution.genetic.u[p.genotyped] * self._blup.per_sd
        """With a column for each genetic effect."""

    def evidence(self, shifts: np.ndarray) -> tuple[str, float] | None:
        """In words, with the largest of the `shifts`, if that does harm and its mean is beyond chance."""
        level, effect = map(int, np.unravel_index(np.abs(shifts).argmax(), shifts.shape))
        if abs(shifts[level, effect]) * self._spread <= _HARM:
            return None
        mean, limit = self.means[level, effect], -ndtri(_CHANCE / 4 / len(self._study.effects))
        chance = np.sqrt(self._variances[level])  # an upper bound, which often saves a solve
        if abs(mean) <= limit * chance:
            chance = self._chance(level, effect)
        if not chance or abs(mean) <= limit * chance:
            return None
        return (
            f"The genotyped animals are selected. For {_name(self._study, effect)}, pedigree BLUP puts them "
            f"{mean:+.2f} genetic standard deviations from the founders, where chance gives {chance:.2f} or less.",
            shifts[level, effect] * self._beyond_founders,
        )

    def _chance(self, level: int, effect: int) -> float:
        """The standard deviation of a mean where parents are chosen at random. Its square is the variance less PEV."""
        equations = self._blup.posterior.equations
        loadings, gradient = equations.least_squares.root.matrix[effect], np.zeros((equations.size, 1))
        equations.least_squares.u(gradient)[self._genotyped] = np.outer(self._weights[:, level], loadings)
        pev = self._blup.posterior.variances(gradient, _CHANCE_TOLERANCE)[0] / (loadings @ loadings)
        return float(np.sqrt(max(self._variances[level] - pev, 0)))
