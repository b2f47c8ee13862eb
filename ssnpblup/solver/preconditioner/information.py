"""How much the records say of each animal, and of a few key animals through their descendants.

These are estimates by pedigree alone, one canonical effect at a time.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ssnpblup.model.mixed_model import MixedModel
from ssnpblup.pedigree.ordering import generations
from ssnpblup.pedigree.partition import Partition
from ssnpblup.runtime.intrinsics import onward, raw
from ssnpblup.runtime.jit import kernel
from ssnpblup.solver.preconditioner.contemporaries import Contemporaries

_GENERATIONS_ALONE, _MOST_PERIODS = 2, 32
"""A period is a generation. With a single effect PCG soon finds what longer ones leave, so they are so long."""
_FLOWS = 6
"""The key ancestors that an animal remembers: those with the largest shares."""


@dataclass(frozen=True)
class Information:
    own: np.ndarray
    """Animals x canonical effects."""
    carried: np.ndarray
    """With what comes from descendants without genotypes, as long as no genotyped animal is between."""
    age: np.ndarray
    """The average generation in an animal's contemporary groups, in periods from the first."""

    @property
    def periods(self) -> int:
        return int(np.ceil(self.age.max(initial=1))) + 1

    def in_periods(self, some: slice) -> np.ndarray:
        """Animals x some periods. An animal's shares in all of them add up to 1."""
        distances = abs(self.age[:, None] - np.arange(self.periods, dtype=np.float32)[some])
        return (1 - distances).clip(0)


def animal_information(model: MixedModel) -> Information:
    ls, p = model.least_squares, model.partition
    own = ls.own_information
    carried = own.copy()
    _carry_up(p.pedigree.parents, p.pedigree.mendelian, p.is_genotyped, carried)
    return Information(own, carried, _age(model))


def period_count(generations: float, rank: int) -> int:
    """Between the first of so many generations and the last."""
    return min(int(np.ceil(generations / (1 if rank > 1 else _GENERATIONS_ALONE))), _MOST_PERIODS - 1)


def _age(model: MixedModel) -> np.ndarray:
    generation = generations(model.partition.pedigree.parents)[:, None].astype(np.float32)
    contemporaries = Contemporaries(model.design)
    age, has_records = (generation - contemporaries.left(generation))[:, 0], contemporaries.has_records
    age = (age - age[has_records].min()) * has_records
    return age * np.float32(period_count(age.max(), model.least_squares.rank) / max(age.max(), 1e-3) * (1 - 1e-6))


@dataclass(frozen=True)
class Keys:
    animals: np.ndarray
    """Places in the pedigree."""
    variances: np.ndarray
    """Given u2: 0 for the genotyped ones."""
    patterns: np.ndarray
    """Animals x a few patterns, such as breeds, that key ancestors leave out. Each has a key, before the animals'."""


class KeyInformation:
    """What the records say of the key animals, if all others are regressed on their nearest key ancestors by P."""

    def __init__(self, p: Partition, keys: Keys, own: np.ndarray, carried: np.ndarray) -> None:
        """The last two are those of one effect."""
        pedigree, count = p.pedigree, len(keys.animals)
        number = np.full(pedigree.size, -1, np.int32)
        number[keys.animals] = np.arange(count)
        variances = np.where(p.is_genotyped, 0, pedigree.mendelian)
        variances[keys.animals] = keys.variances
        # However many descendants tell of a parent, its own unknown part stands between them and the key animals.
        passed = 0.5 / np.sqrt(1 + variances * (carried - own))
        ancestors, shares = np.zeros((pedigree.size, _FLOWS), np.int32), np.zeros((pedigree.size, _FLOWS), np.float32)
        _flow_down(pedigree.parents, p.is_genotyped, number, passed, ancestors, shares, variances)
        starts = np.arange(0, shares.size + 1, _FLOWS, dtype=sp.get_index_dtype(maxval=shares.size))
        self._flows, self._patterns = (ancestors, shares), keys.patterns
        self.P = sp.csr_array((shares.ravel(), ancestors.ravel(), starts), (len(own), count))
        self.weights = (own / (1 + own * variances)).astype(np.float32)
        """B: each animal's information, given the key animals."""

    def matrix(self) -> np.ndarray:
        """The lower triangle of [patterns P]' B [patterns P]."""
        first = self._patterns.shape[1]
        B = np.zeros((first + self.P.shape[1],) * 2, order="F")
        _add_up(*self._flows, self.weights, self._patterns, B.T)
        return B

    def of_shifts(self, shifts: np.ndarray) -> np.ndarray:
        """[patterns P]' B times each column."""
        weighted = self.weights[:, None] * shifts.astype(float)
        return np.vstack([self._patterns.T @ weighted, self.P.T @ weighted])


@kernel
def _carry_up(parents: np.ndarray, mendelian: np.ndarray, is_genotyped: np.ndarray, carried: np.ndarray) -> None:
    for animal in range(len(parents)):
        if is_genotyped[animal]:
            continue
        for side in range(2):
            parent, mate = parents[animal, side], parents[animal, 1 - side]
            if parent >= 0:
                noise = mendelian[animal] + (0.25 if mate >= 0 and not is_genotyped[mate] else 0.0)
                for c in range(carried.shape[1]):
                    carried[parent, c] += 0.25 * carried[animal, c] / (1 + noise * carried[animal, c])


@kernel
def _flow_down(
    parents: np.ndarray,
    is_genotyped: np.ndarray,
    number: np.ndarray,
    passed: np.ndarray,
    ancestors: np.ndarray,
    shares: np.ndarray,
    variances: np.ndarray,
) -> None:
    """Each row of shares is kept sorted, the largest first. The variances become those given the key animals."""
    key_at, share_at = raw(ancestors), raw(shares)
    for animal in range(len(parents) - 1, -1, -1):
        row = animal * _FLOWS
        if number[animal] >= 0:
            key_at[row], share_at[row] = number[animal], 1.0
            continue
        for side in range(2):
            parent = parents[animal, side]
            if parent < 0:
                continue
            if not is_genotyped[animal]:
                variances[animal] += variances[parent] / 4
            half = 0.5 if is_genotyped[animal] else passed[parent]
            for j in range(parent * _FLOWS, (parent + 1) * _FLOWS):
                share, at = half * share_at[j], row + _FLOWS - 1
                if share <= share_at[at]:
                    break
                while at > row and share_at[at - 1] < share:
                    key_at[at], share_at[at], at = key_at[at - 1], share_at[at - 1], at - 1
                key_at[at], share_at[at] = key_at[j], share


@kernel
def _add_up(
    ancestors: np.ndarray, shares: np.ndarray, weights: np.ndarray, patterns: np.ndarray, B: np.ndarray
) -> None:
    size, offset, key_at, share_at = len(B), patterns.shape[1], raw(ancestors), raw(shares)
    among_keys = onward(raw(B), offset * (size + 1))
    for animal in range(len(ancestors)):
        first = last = animal * _FLOWS
        while last < first + _FLOWS and share_at[last] > 0 and weights[animal] > 0:
            last += 1
        for a in range(first, last):
            weighted = np.float64(weights[animal]) * share_at[a]
            for b in range(first, last):
                among_keys[key_at[a] * size + key_at[b]] += weighted * share_at[b]
        for c in range(offset):
            weighted = np.float64(weights[animal]) * patterns[animal, c]
            for d in range(offset):
                B[c, d] += weighted * patterns[animal, d]
            for a in range(first, last):
                B[c, offset + key_at[a]] += weighted * share_at[a]
