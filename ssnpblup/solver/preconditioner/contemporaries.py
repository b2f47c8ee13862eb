"""Who is compared with whom. It is rough, and only suggests directions whose curvature is then worked out exactly."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ssnpblup.model.design import Design
from ssnpblup.model.terms import Term
from ssnpblup.runtime.jit import kernel

_ROUNDS = 3
"""In which a cohort's label spreads. Each reaches the contemporaries of those that have it."""


class Contemporaries:
    def __init__(self, design: Design) -> None:
        self._design, records = design, np.bincount(design.animal, minlength=design.Z.levels[design.genetic])
        self.has_records, self._per_record = records > 0, 1 / records.clip(1).astype(np.float32)[:, None]
        self._starts = np.r_[0, np.cumsum(records)].astype(sp.get_index_dtype(maxval=len(design.animal)))
        classes = [term for term in design.fixed_terms if term.covariates is None and not term.is_mean]
        self._classes = [self._members(term) for term in classes or [t for t in design.fixed_terms if t.is_mean]]

    def left(self, u: np.ndarray) -> np.ndarray:
        """What the fixed classes leave of animals' values. Their means are taken off, one term after another."""
        for members, counts in self._classes:
            means = members @ (members.T @ u / counts)
            means *= self._per_record
            u = np.subtract(u, means, out=means)
        return u

    def level_means(self, term: Term, u: np.ndarray) -> np.ndarray:
        members, counts = self._members(term)
        return members.T @ u / counts

    def _members(self, term: Term) -> tuple[sp.csr_array, np.ndarray]:
        """Animals x levels, with an entry for each record; and a column of the levels' records."""
        codes = term.codes[self._design.record]
        entries = (codes >= 0).astype(np.float32), codes.clip(0).astype(self._starts.dtype), self._starts
        counts = np.bincount(codes + 1, minlength=len(term.levels) + 1)[1:, None].clip(1).astype(np.float32)
        return sp.csr_array(entries, (len(self.has_records), len(counts))), counts


@dataclass(frozen=True)
class Cohorts:
    """Sets of a random term's levels that are compared mostly with each other, such as a herd's cows of one age."""

    of_level: np.ndarray
    levels: np.ndarray
    exposed: np.ndarray
    """Each one's records that would resist its shift, since they share their contemporary groups with other cohorts."""


def cohorts_of(design: Design, term: Term) -> Cohorts:
    """By label propagation (Raghavan, Albert and Kumara 2007), between the levels and the first fixed term's."""
    first, patterns = design.fixed_terms[0], design.patterns
    level = term.codes[design.record]
    group = (first.codes[design.record] + 1) * np.int64(design.traits) + patterns.spans[patterns.of_record, 0]
    shape = len(term.levels), (len(first.levels) + 1) * design.traits
    records = sp.csr_array(((level >= 0).astype(np.float32), (level.clip(0), group)), shape)
    del level, group
    by_group, labels = records.T.tocsr(), np.arange(shape[0], dtype=np.int32)
    for _ in range(_ROUNDS):
        of_groups = _commonest(by_group.indptr, by_group.indices, labels, shape[0])
        labels = _commonest(records.indptr, records.indices, of_groups, shape[0])
    _, of_level, levels = np.unique(labels, return_inverse=True, return_counts=True)

    shared = sp.csr_array((np.ones(shape[0], np.float32), (of_level, np.arange(shape[0])))) @ records
    exposed = shared.sum(axis=1) - shared.power(2) @ (1 / by_group.sum(axis=1).clip(1))
    return Cohorts(of_level, levels, exposed.clip(0))


@kernel
def _commonest(starts: np.ndarray, columns: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    """Of the labels of each row's columns, and the lowest at a tie. An empty row gets `count`."""
    out, votes = np.full(len(starts) - 1, count, np.int32), np.zeros(count + 1, np.int32)
    for row in range(len(out)):
        best = count
        for p in range(starts[row], starts[row + 1]):
            label = labels[columns[p]]
            votes[label] += 1
            if votes[label] > votes[best] or (votes[label] == votes[best] and label < best):
                best = label
        out[row] = best
        for p in range(starts[row], starts[row + 1]):
            votes[labels[columns[p]]] = 0
    return out
