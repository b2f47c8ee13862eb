"""How many entries the factor of X'R^-1 X will have. Two large effects that are crossed at random fill it."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ssnpblup.inputs.data import Records
from ssnpblup.model.terms import Term
from ssnpblup.runtime.jit import kernel

_FEW = 1_000_000
"""Entries that are not worth counting."""
_BEYOND_ANY_MEMORY = 2e9
"""Pairs of levels, at which the count stops. It takes some seconds to get there."""


def fixed_fill(terms: list[Term], records: Records) -> float:
    """`terms` are in the order of elimination."""
    sizes = [term.size // max(len(term.levels), 1) for term in terms]
    classes = [(term, size) for term, size in zip(terms, sizes, strict=True) if len(term.levels) > 1]
    unknowns, common = sum(term.size for term in terms), sum(term.size for term in terms if len(term.levels) == 1)
    fill = float(unknowns * (common + max(sizes)))
    later = sum(term.size for term, _ in classes[1:])
    fill += unknowns * later if unknowns * later <= _FEW else _between_levels(classes)
    return fill * _share_linked(records)


def _share_linked(records: Records) -> float:
    """Of the pairs of traits. Those of two lactations, for one, are never on one record."""
    observed = ~np.isnan(records.y)
    together = np.array([observed[column].any(axis=0) for column in observed.T])
    return float(np.square(np.bincount(connected_components(together)[1])).sum() / together.size)


def _between_levels(classes: list[tuple[Term, int]]) -> float:
    """A record links all its levels, which fills as much as linking each with the first."""
    nodes, count = [], 0
    for term, _ in classes:
        order = np.argsort(np.bincount(term.codes + 1, minlength=len(term.levels) + 1)[1:], kind="stable")
        nodes.append(np.r_[count + np.argsort(order), -1].astype(np.int32)[term.codes])
        count += len(term.levels)
    first, links = nodes[0], sp.csr_array((count, count), dtype=bool)
    for own in nodes[1:]:
        both = (first >= 0) & (own >= 0)
        links += sp.csr_array((np.ones(both.sum(), bool), (own[both], first[both])), links.shape)
        first = np.where(first >= 0, first, own)
    sizes = np.repeat([float(size) for _, size in classes], [len(term.levels) for term, _ in classes])
    return _count(links.indptr.astype(np.int64), links.indices.astype(np.int64), sizes)


@kernel
def _count(starts: np.ndarray, earlier: np.ndarray, sizes: np.ndarray) -> float:
    """Row by row, up the elimination tree."""
    parent, reached, fill, pairs = np.full(len(sizes), -1), np.full(len(sizes), -1), 0.0, 0
    for row in range(len(sizes)):
        reached[row] = row
        for p in range(starts[row], starts[row + 1]):
            node = earlier[p]
            while reached[node] != row:
                reached[node], fill, pairs = row, fill + sizes[row] * sizes[node], pairs + 1
                if parent[node] < 0:
                    parent[node] = row
                node = parent[node]
        if pairs > _BEYOND_ANY_MEMORY:
            break
    return fill
