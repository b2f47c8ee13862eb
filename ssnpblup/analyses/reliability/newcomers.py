"""The reliability of an animal that is genotyped after the run, for `predict`. As a share of the genetic variance,

    PEV = a (explained - its parents') + b (H_ii - its parents') + its parents' PEV + c (their unimputed PEV) + constant

Each parent counts a quarter. `explained` is what the main directions of the core say of a genotype. The coefficients
are fitted to the run's own genotyped animals that have the least data.
"""

from dataclasses import dataclass

import numpy as np

from ssnpblup.analyses.posterior.outputs import Outputs
from ssnpblup.analyses.reliability.core import Core, LowRank, imputed_squares
from ssnpblup.markers.products import rounded, units_of
from ssnpblup.pedigree.partition import Partition
from ssnpblup.runtime import threads

_DIRECTIONS, _WIDTH = 192, 48
"""Each takes a byte a marker in solution.npz."""
_USUAL, _TRUST = np.array([-0.8, 0.8, -0.2, 0.05]), 0.3
"""a, b, c and the constant, and their weight against the squares of the features."""
_ENOUGH = 200
"""Animals to fit to."""


@dataclass(frozen=True)
class Newcomers:
    """Outputs are columns. What is by animal is in the order of `study.animals`."""

    loadings: np.ndarray
    units: np.ndarray
    """Markers x directions, in one byte each, and what that is worth."""
    gains: np.ndarray
    """Directions x outputs: the share of each that the records explain."""
    scale: np.ndarray
    unmarked: np.ndarray
    """H_ii is the sum of squares of scale x (counts - 2p), plus this."""
    coefficients: np.ndarray
    """a, b and the constant."""
    passed: np.ndarray
    """What each animal adds as a parent, and last an unknown one."""
    groups: np.ndarray
    """What random groups add to the prior variance of each, and last of a parent in one."""
    parents: np.ndarray
    information: np.ndarray
    """Of each animal's own records and descendants."""
    reliability: np.ndarray
    genotyped: np.ndarray

    def reliability_of(
        self, scores: np.ndarray, H: np.ndarray, passed: np.ndarray, groups: np.ndarray, in_run: np.ndarray
    ) -> np.ndarray:
        """Of new genotypes. `passed` and `groups` are animals x parents, and `in_run` is an index or -1."""
        a, b, constant = self.coefficients
        pev = (a * (np.square(scores) @ self.gains) + b * H[:, None] + constant + passed.sum(axis=1) / 4).clip(0.01)
        known = in_run >= 0
        pev[known] /= 1 + pev[known] * self.information[in_run[known]]
        prior = H + groups.sum(axis=1) / 4 + groups.min(axis=1) / 2
        reliability, before = (1 - pev / prior[:, None]).clip(0, 1), self.reliability[in_run[known]]
        reliability[known] = np.where(
            self.genotyped[in_run[known], None], before, np.maximum(before, reliability[known])
        )
        return reliability * self.coefficients.any(axis=0)


def fit_newcomers(
    core: Core,
    low_rank: LowRank,
    outputs: Outputs,
    errors: tuple[np.ndarray, np.ndarray],
    priors: np.ndarray,
    index: np.ndarray,
) -> dict[str, np.ndarray]:
    """The fields of `Newcomers` that depend on the model.

    `errors` are the PEV, and that without the shared errors. `priors` are H_ii and the groups' part, as two columns.
    """
    p, genomic, H = core.partition, core.genomic, priors[:, 0]
    variances = np.where(outputs.variances > 0, outputs.variances, 1)
    shares = (np.square(outputs.of_canonical) / variances[:, None]).T
    pev, apart = (own / variances for own in errors)
    young, parents = _least_informed(core), p.pedigree.parents
    directions, known = _directions_without(young, core, low_rank)
    gains = (1 - 1 / (1 + known)) @ shares
    with threads.serial_blas():
        loadings = genomic.beta * core.Zm.transposed_times(directions, 2)
        loadings = rounded(genomic.Zm.scale[:, None] * loadings, 1)
        scores = np.zeros((len(p.genotyped), len(gains)), np.float32)
        for first in range(0, len(gains), _WIDTH):
            scores[:, first : first + _WIDTH] = genomic.Zm.effects_times(loadings[:, first : first + _WIDTH], 1)
    explained = imputed_squares(p, scores, gains)
    left = 1 / (1 + core.information / 2) @ shares  # by its own data, of a Mendelian variance
    information = 2 / np.where(left > 0, left, 1) - 2
    of_parents = np.vstack([apart, np.zeros(len(variances))])[parents] / 2
    information *= _effective_share(p, information, apart, of_parents)
    unimputed = core.unimputed[:, None] / (1 + core.unimputed[:, None] * information)

    before = apart[young] / (1 - apart[young] * information[young]).clip(0.3)
    without_data = pev[young] + (before - apart[young]) * (1 - _through_parents(of_parents[young], before))
    coefficients, passed = np.zeros((3, len(variances))), np.zeros((len(H) + 1, len(variances)))
    for o in np.flatnonzero(outputs.variances):
        as_parent = np.vstack([np.column_stack([-explained[:, o], -H, unimputed[:, o], pev[:, o]]), [0, -1, 1, 1]])
        inherited = as_parent[parents[young]].sum(axis=1) / 4
        X = np.column_stack([inherited[:, :3], np.ones(len(young))])
        X[:, :2] += np.column_stack([explained[young, o], H[young]])
        y = without_data[:, o] - inherited[:, 3] - X @ _USUAL
        a, b, c, constant = _USUAL + np.linalg.solve(X.T @ X + _TRUST * np.eye(4), X.T @ y)
        coefficients[:, o], passed[:, o] = (a, b, constant), as_parent @ [a, b, c, 1]

    units, scale = units_of(loadings, 1), np.sqrt(genomic.beta) * genomic.Zm.scale
    return {
        "loadings": np.rint(loadings / units).astype(np.int8),
        "units": units,
        "gains": gains,
        "scale": scale,
        "unmarked": np.array(genomic.alpha * p.pedigree.diagonal[young].mean() + genomic.a),
        "coefficients": coefficients,
        "passed": passed[np.r_[index, -1]].astype(np.float32),
        "groups": np.r_[priors[index, 1], priors[:, 1].any()].astype(np.float32),
        "information": information[index].astype(np.float32),
        "genotyped": p.is_genotyped[index],
    }


def _through_parents(covariances: np.ndarray, before: np.ndarray) -> np.ndarray:
    """The share of what an animal's records tell of it that is in its parents' PEV already."""
    return (np.square(covariances / before[:, None].clip(1e-9)).sum(axis=1) / 4).clip(max=1)


def _effective_share(p: Partition, information: np.ndarray, pev: np.ndarray, of_parents: np.ndarray) -> np.ndarray:
    """What is left of the information where the other effects are not known, for each output.

    Animals without genotypes or offspring show it, since only their records tell of their Mendelian terms.
    """
    plain = np.flatnonzero(~p.is_genotyped & ~_is_parent(p) & information.any(axis=1))
    before = of_parents[plain].sum(axis=1) / 2 + p.pedigree.mendelian[plain, None]
    gain = (before - pev[plain]) / (1 - _through_parents(of_parents[plain], before)).clip(0.5)
    expected = information[plain] * pev[plain] * (pev[plain] + gain)
    return ((gain.sum(axis=0) + 1) / (expected.sum(axis=0) + 1)).clip(0, 1)


def _is_parent(p: Partition) -> np.ndarray:
    return np.bincount(p.pedigree.parents.ravel() + 1, minlength=p.pedigree.size + 1)[1:] > 0


def _least_informed(core: Core) -> np.ndarray:
    """The genotyped animals without offspring or records. Where those are few, some others, parents last."""
    p = core.partition
    is_parent, has_data = _is_parent(p)[p.genotyped], core.information[p.genotyped].any(axis=1)
    count = max(np.count_nonzero(~is_parent & ~has_data), min(_ENOUGH, len(has_data) // 5 + 1))
    return p.genotyped[np.lexsort((core.keys, has_data, is_parent))[:count]]


def _directions_without(young: np.ndarray, core: Core, low_rank: LowRank) -> tuple[np.ndarray, np.ndarray]:
    """The best known directions, as loadings of the core, and the information on them.

    Directions lean towards the animals whose records chose them. So the `young` get no say, as a newcomer has none.
    """
    genotyped = core.partition.genotyped
    rows = np.flatnonzero(np.isin(genotyped, young) & core.information[genotyped].any(axis=1))
    F, b, information = low_rank.F[rows], core.information[genotyped[rows]], low_rank.information.copy()
    F[:, 0], information[0] = 0, 0  # the level explains nothing
    weights = b / (1 + b * low_rank.d[rows, None])
    turn = np.linalg.eigh(np.diag(information.mean(axis=1)) - (F.T * weights.mean(axis=1)) @ F)[1]
    turn = turn[:, ::-1][:, :_DIRECTIONS]
    return low_rank.loadings @ turn, (np.square(turn).T @ information - np.square(F @ turn).T @ weights).clip(0)
