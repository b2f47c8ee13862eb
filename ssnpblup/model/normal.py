"""The coefficient matrix T' D' R^-1 D T + prior of a design matrix D, a batch of columns at a time.

It has a dense block for each pair of levels that share a record, so it is too large to hold for many traits.
The factorisations take it as it comes. A node is a level of a term, and each term has its own T.
"""

import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from numba import carray

from ssnpblup.linalg.incomplete import Columns
from ssnpblup.linalg.rows import SparseRows, add_multiple, pointers
from ssnpblup.model.incidence import Incidence
from ssnpblup.model.residuals import ResidualWeights
from ssnpblup.runtime import threads
from ssnpblup.runtime.intrinsics import onward, raw
from ssnpblup.runtime.jit import kernel

_MOST_WAITING = 256
_BATCH = 400_000
"""Records and entries of diagonal blocks in a batch. With the blocks beside them that is some 10 MB."""


class NormalEquations:
    def __init__(
        self,
        D: Incidence,
        weights: ResidualWeights,
        transforms: list[np.ndarray],
        order: np.ndarray,
        prior: SparseRows | None = None,
        more: tuple[SparseRows, np.ndarray] | None = None,
        negligible: float = 0.0,
    ) -> None:
        """`order` is that of the nodes in the matrix. `prior` links nodes, and each of their unknowns with its like.

        `more` is a second prior, with a factor for each unknown of a node. The records' part leaves out what is
        `negligible`, but for the diagonal.
        """
        self._order = order
        term = np.repeat(np.arange(len(D.levels), dtype=np.int32), D.levels)
        shapes = np.array([T.shape for T in transforms])
        self._ranks = shapes[term[order], 1]
        self.bounds = np.r_[0, np.cumsum(self._ranks)]
        """The first unknown of each node, in that order."""
        position = np.empty(len(order), np.int32)
        position[order] = self.bounds[:-1]
        slots = np.array(D.slots)[term]
        first_row = (np.cumsum(slots) - slots).astype(np.int32)
        padded = np.zeros((len(transforms), *shapes.max(axis=0)))
        for own, T in zip(padded, transforms, strict=True):
            own.ravel()[: T.size] = T.ravel()
        none, ones = SparseRows(sp.csr_array((len(order), len(order)))), np.ones(padded.shape[2])
        second, factors = more or (none, ones)
        priors = ((prior or none).arrays, ones), (second.arrays, factors)
        self._nodes = D.node_of_row, first_row, term, position
        self._rows = D.rows
        most_pairs = int(np.diff(self._rows.arrays[0]).max(initial=0)) * max(D.slots)
        self._by_node = D.records_by_node()
        self._arguments = self._rows.arrays, self._by_node, weights.arrays, priors, self._nodes, shapes, padded
        self._limits = float(negligible), most_pairs
        self._workspace = threading.local()

    def batches(self, nodes: int | None = None) -> Iterator[Columns]:
        """The lower triangle's columns of the first `nodes`."""
        order = self._order[:nodes]
        work = np.cumsum(self._ranks[:nodes] ** 2 + 4 + np.diff(self._by_node[0])[order])
        cuts = np.r_[0, np.flatnonzero(np.diff(work // _BATCH)) + 1, len(order)]
        return threads.stream(lambda i: self._columns(order[cuts[i] : cuts[i + 1]]), len(cuts) - 1)

    def _columns(self, nodes: np.ndarray) -> Columns:
        if not hasattr(self._workspace, "block_of"):
            self._workspace.block_of = np.full(len(self._order), -1, np.int32)
        return _columns(nodes, *self._arguments, *self._limits, self._workspace.block_of)


@kernel(inline="always")
def weight_pointers(weights: tuple) -> tuple:
    """`ResidualWeights.arrays` for `add_record`. Passing arrays would count references for every record."""
    return raw(weights[0]), raw(weights[1]), raw(weights[2]), raw(weights[3]), len(weights[3]) > 0, weights[2].shape[1]


@kernel(forceinline=True)
def shares_inverse(weights: tuple, record: int, other: int) -> bool:
    return not weights[4] and weights[0][record] == weights[0][other]


@kernel(forceinline=True)
def add_record(weights: tuple, record: int, factor: float, out: Any, at: int, stride: int) -> None:
    """Add factor R^-1 of a record to the traits x traits square that begins at out[at]."""
    patterns, spans, inverses, scales, is_weighted, traits = weights
    pattern = patterns[record]
    first, last = spans[2 * pattern], spans[2 * pattern + 1]
    for a in range(first, last):
        row, target = onward(inverses, (pattern * traits + a) * traits), onward(out, at + a * stride)
        if is_weighted:
            for b in range(first, last):
                target[b] += factor * scales[record * traits + a] * scales[record * traits + b] * row[b]
        else:
            add_multiple(factor, onward(row, first), last - first, onward(target, first))


@kernel
def _columns(
    some: np.ndarray,
    D: tuple,
    by_node: tuple,
    weights: tuple,
    priors: tuple,
    nodes: tuple,
    shapes: np.ndarray,
    transforms: np.ndarray,
    negligible: float,
    most_pairs: int,
    block_of: np.ndarray,
) -> Columns:
    term, position = raw(nodes[2]), raw(nodes[3])
    own, more = pointers(priors[0][0]), pointers(priors[1][0])
    both = (own, raw(priors[0][1])), (more, raw(priors[1][1]))
    full, widest = transforms.shape[1], transforms.shape[2]
    count = 0
    for node in some:
        count += shapes[term[node], 1]
    starts, rows, values = np.zeros(count + 1, np.int64), np.empty(8 * count, np.int32), np.empty(8 * count)
    blocks, partners, half = np.zeros((4, full * full)), np.empty(4, np.int32), np.empty(full * widest)
    sums, waiting = np.zeros(blocks.shape), np.empty((_MOST_WAITING + 2 + most_pairs, 2), np.int64)
    j = at = 0
    for node in some:
        while True:
            found = _blocks(node, D, by_node, weights, nodes, shapes, block_of, partners, blocks, (sums, waiting))
            if found >= 0:
                break
            blocks, partners = np.zeros((2 * len(blocks), full * full)), np.empty(2 * len(blocks), np.int32)
            sums = np.zeros(blocks.shape)
        for i in range(found):
            _transform(blocks, i, term[node], term[partners[i]], shapes, transforms, half)

        rank = shapes[term[node], 1]
        most = at + rank * (found * widest + own[0][node + 1] - own[0][node] + more[0][node + 1] - more[0][node])
        if most > len(rows):
            rows, values = _longer(rows, 2 * most), _longer(values, 2 * most)
        row_at, value_at, block_at = raw(rows), raw(values), raw(blocks)
        for c in range(rank):
            for i in range(found):
                other, own_row = partners[i], position[node] + c
                first, width = position[other], shapes[term[other], 1]
                for d in range(c if other == node else 0, width):
                    row, value = first + d, block_at[i * full * full + c * width + d]
                    row_at[at], value_at[at] = row, value
                    at += abs(value) > (negligible if row != own_row else 0.0)
            for (prior_starts, others, precisions), factors in both:
                for p in range(prior_starts[node], prior_starts[node + 1]):
                    if position[others[p]] >= position[node]:
                        row_at[at], value_at[at], at = position[others[p]] + c, factors[c] * precisions[p], at + 1
            j += 1
            starts[j] = at
        for i in range(found):
            for p in range(shapes[term[node], 0] * shapes[term[partners[i]], 0]):
                block_at[i * full * full + p] = 0.0
    return starts, rows[:at], values[:at]


@kernel
def _longer(array: np.ndarray, length: int) -> np.ndarray:
    out = np.empty(length, array.dtype)
    for i in range(len(array)):
        out[i] = array[i]
    return out


@kernel
def _blocks(
    node: int,
    D: tuple,
    by_node: tuple,
    weights: tuple,
    nodes: tuple,
    shapes: np.ndarray,
    block_of: np.ndarray,
    partners: np.ndarray,
    blocks: np.ndarray,
    pending: tuple,
) -> int:
    """The blocks of D' R^-1 D between a node and those not before it. Returns their number, or -1 if too many.

    While records have the same R^-1, its multiples are `pending`: their sums, at the places of `blocks`, and a list.
    """
    starts, columns, values = pointers(D)
    node_of, first_row, position, index = raw(nodes[0]), raw(nodes[1]), raw(nodes[3]), raw(block_of)
    records, traits, room, found = raw(by_node[1]), weights[2].shape[1], blocks.shape[1], 0
    inverse, out, term = weight_pointers(weights), raw(blocks), raw(nodes[2])
    sums, waiting, count = raw(pending[0]), raw(pending[1]), 0
    first, stop, own = by_node[0][node], by_node[0][node + 1], position[node]
    for r in range(first, stop):
        record = records[r]
        for p in range(starts[record], starts[record + 1]):
            if node_of[columns[p]] != node:
                continue
            own_slot = columns[p] - first_row[node]
            for q in range(starts[record], starts[record + 1]):
                other = node_of[columns[q]]
                if position[other] < own:
                    continue
                if index[other] < 0:
                    if found == len(partners):
                        for i in range(found):
                            index[partners[i]] = -1
                        return -1
                    index[other], partners[found], found = found, other, found + 1
                width = shapes[term[other], 0]
                at = index[other] * room + (own_slot * width + columns[q] - first_row[other]) * traits
                waiting[2 * count], waiting[2 * count + 1], count = at, width, count + (sums[at] == 0)
                sums[at] += values[p] * values[q]
        if r + 1 == stop or count > _MOST_WAITING or not shares_inverse(inverse, record, records[r + 1]):
            for i in range(count):
                add_record(inverse, record, sums[waiting[2 * i]], out, waiting[2 * i], waiting[2 * i + 1])
                sums[waiting[2 * i]] = 0.0
            count = 0
    for i in range(found):
        index[partners[i]] = -1
    return found


@kernel(forceinline=True)
def _transform(
    blocks: np.ndarray, i: int, left: int, right: int, shapes: np.ndarray, transforms: np.ndarray, spare: np.ndarray
) -> None:
    """Block i, W, becomes T' W T, with the T of two terms. Each matrix fills the start of its room."""
    rows, columns, rank, width = shapes[left, 0], shapes[right, 0], shapes[left, 1], shapes[right, 1]
    W, room = onward(raw(blocks), i * blocks.shape[1]), transforms.shape[1] * transforms.shape[2]
    T_left, T_right, half = onward(raw(transforms), left * room), onward(raw(transforms), right * room), raw(spare)
    if rows * columns == 1:
        W[0] *= T_left[0] * T_right[0]
    else:
        np.dot(carray(W, (rows, columns)), carray(T_right, (columns, width)), carray(half, (rows, width)))
        np.dot(carray(T_left, (rows, rank)).T, carray(half, (rows, width)), carray(W, (rank, width)))
