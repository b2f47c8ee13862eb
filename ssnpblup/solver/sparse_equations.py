"""The equations of the sparse effects, such as u1, when every term's u2, the groups and the fixed effects are known.

Their matrix K is the records' part plus the prior precision, with little more than the pattern of A^11. K12 links
them with u2. In canonical coordinates a precision links each effect only with itself.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ssnpblup.linalg.incomplete import Columns
from ssnpblup.linalg.rows import SparseRows
from ssnpblup.model.mixed_model import MixedModel, RandomTerm
from ssnpblup.model.normal import NormalEquations

_HUB = 24
"""An animal or level with more neighbours than this is eliminated last, as it would tie them all together."""


class SparseEquations:
    def __init__(self, model: MixedModel, negligible: float = 0.0) -> None:
        ls, Z, terms = model.least_squares, model.design.Z, model.terms
        *further, genotyped = (sum(Z.levels[: term.number]) + term.structure.derived for term in terms)
        is_hub = _hubs(model, terms[-1])[model.H.derived]
        genotyped = genotyped[np.lexsort((genotyped, is_hub))]
        derived = np.concatenate([genotyped, *further])
        (sparse, hubs), prior = elimination_order(model, derived), model.H.precision
        if model.further:
            prior = SparseRows(sp.block_diag([term.structure.precision.matrix() for term in terms], format="csr"))
        self._normal = NormalEquations(
            Z, ls.weights, [root.matrix for root in ls.roots], np.r_[sparse, derived], prior, negligible=negligible
        )
        self.nodes, self._order, self._sparse = self._normal.bounds, np.r_[sparse, derived], len(sparse)
        """Where each level's or animal's unknowns begin: those of K, then the genotyped animals', then the other u2."""
        self._animals = len(sparse) + len(genotyped)
        ends = (len(sparse), hubs), (self._animals, np.count_nonzero(is_hub))
        self.hubs = [slice(*self.nodes[[end - count, end]]) for end, count in ends]
        """Their unknowns: in K, and among the genotyped animals."""
        self.size, self._ranks = int(self.nodes[len(sparse)]), np.repeat([root.rank for root in ls.roots], Z.levels)

    def all_places(self) -> np.ndarray:
        """Where each unknown of K, and then of u2, is among the effects."""
        shifts = (np.cumsum(self._ranks) - self._ranks)[self._order] - self.nodes[:-1]
        return np.repeat(shifts.astype(np.int32), self._ranks[self._order]) + np.arange(self.nodes[-1], dtype=np.int32)

    def batches(self, by_pedigree: bool = False) -> Iterator[Columns]:
        """The lower triangle of K, with K21 below it. `by_pedigree` adds the genotyped animals' columns."""
        return self._normal.batches(self._animals if by_pedigree else self._sparse)

    def matrix(self) -> sp.csc_array:
        """K, whole."""
        rows = int(self.nodes[-1])
        parts = [sp.csc_array((v, r, starts), (rows, len(starts) - 1)) for starts, r, v in self.batches()]
        lower = sp.hstack(parts, format="csc")[: self.size]
        lower.sum_duplicates()
        return sp.csc_array(lower + sp.tril(lower, -1).T)


def elimination_order(model: MixedModel, derived: np.ndarray) -> tuple[np.ndarray, int]:
    """Nodes: levels that are no animals, the animals from young to old, and the hubs of both. And how many hubs."""
    turns, animals = [], model.H.size
    for term in model.terms:
        age = np.arange(term.structure.size) if term.structure.follows_pedigree else -1
        turns.append(age + (animals + 1) * _hubs(model, term))
    sparse = np.delete(np.arange(sum(model.design.Z.levels)), derived)
    turn = np.concatenate(turns)[sparse]
    return sparse[np.argsort(turn, kind="stable")], int(np.count_nonzero(turn >= animals))


def _hubs(model: MixedModel, term: RandomTerm) -> np.ndarray:
    design, K, parents = model.design, term.structure, model.partition.pedigree.parents
    if K.follows_pedigree:  # an offspring brings a mate
        return 2 * np.bincount(parents[parents >= 0], minlength=len(parents))[: K.size] > _HUB
    # Records are in the order of their animals, so this counts an animal about once at each of its levels.
    loading = design.further_terms[term.number]
    codes = loading.codes[design.record]
    is_new = np.r_[True, (np.diff(codes) != 0) | (np.diff(design.animal) != 0)] | (not design.records.has_ids)
    linked = np.diff(K.precision.arrays[0]) - 1
    if loading.several is not None:
        linked += np.bincount(loading.several.indices, minlength=K.size)
    return np.bincount(codes[is_new] + 1, minlength=K.size + 1)[1:] + linked > _HUB
