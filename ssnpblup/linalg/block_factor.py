"""An incomplete Cholesky factor that variances can be read from.

That of `incomplete.py` will not do. Making up for what it leaves out stiffens a sire with many offspring several
times over. Without that it fails, since single entries between effects have one sign through a whole family, and add
up. So this one keeps or leaves out whole blocks, of all the unknowns of two nodes, and makes up for nothing.

L = D (I + N), with D block diagonal. A node's column is a list of nodes, its own first, and their blocks one below the
other, in single precision: D^-1, and then those of N.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ssnpblup.linalg.incomplete import Columns, TooFullError, shell_sort
from ssnpblup.linalg.lanes import WIDEST, gather
from ssnpblup.linalg.rows import SparseRows, add_multiple, pointers
from ssnpblup.linalg.sparse_inverse import pop, push
from ssnpblup.runtime import threads
from ssnpblup.runtime.intrinsics import onward, raw
from ssnpblup.runtime.jit import kernel

_HIGHEST = 100_000
"""Unknowns in one column, or reached from one vector."""
_FAILED, _TOO_HIGH = -1, -2
_LEAST_VECTORS = 500
"""That are worth a thread."""


class BlockFactor:
    def __init__(self, batches: Iterable[Columns], bounds: np.ndarray, drop: float, most_bytes: float) -> None:
        """`bounds` are where the nodes' unknowns begin, and no batch cuts a node.

        A block of L whose length is below `drop` is left out. A pivot that fails raises LinAlgError.
        """
        nodes, self.size, ranks = len(bounds) - 1, int(bounds[-1]), np.diff(bounds)
        self._node_of, self._widest = np.repeat(np.arange(nodes, dtype=np.int32), ranks), int(ranks.max())
        self._bounds, self._height = bounds, min(self.size, _HIGHEST)
        starts, firsts = np.zeros((2, nodes + 1), np.int64)
        rows, values = np.empty(2 * nodes, np.int32), np.empty(int(2 * ranks @ ranks), np.float32)
        work = np.zeros((self._height, self._widest)), np.full((4, nodes), -1, np.int32), np.zeros((2, nodes), np.int64)
        self._counting, head, j = np.arange(self._widest, dtype=np.int32), np.empty(self._widest**2), 0
        for batch in batches:
            first, stop = bounds[j], int(np.searchsorted(bounds, bounds[j] + len(batch[0]) - 1))
            factor = bounds, starts, rows, firsts, values
            while (
                j := _factorise(batch, first, j, stop, drop, self._node_of, factor, *work, head, self._counting)
            ) < stop:
                if j == _FAILED:
                    raise np.linalg.LinAlgError("a pivot of the incomplete factor is not positive")
                if j == _TOO_HIGH or 4 * (starts[j] + firsts[j]) > most_bytes:
                    raise TooFullError
                rows.resize(starts[j] * 9 // 8 + self._height, refcheck=False)  # in place, so never held twice
                values.resize(firsts[j] * 9 // 8 + self._height * self._widest, refcheck=False)
        rows.resize(starts[-1], refcheck=False)
        values.resize(firsts[-1], refcheck=False)
        self._factor, self.bytes = (bounds, starts, rows, firsts, values), rows.nbytes + values.nbytes
        threads.split(lambda *span: _divide_rows(self._factor, *span), nodes, 10_000)

    def solve(self, b: np.ndarray) -> np.ndarray:
        """(L L')^-1 b"""
        x = np.array(b, float, order="C")
        _solve(self._factor, x)
        return x

    def forms(self, shares: sp.csr_array, kinds: np.ndarray, columns: np.ndarray, follow: float) -> np.ndarray:
        """k'(L L')^-1 k, for each row of `shares` and each column.

        `shares` is vectors x nodes. At a node, k is its share of `columns[kind]`, which is unknowns x columns. A block
        of L^-1 k below `follow` times the length of those before it counts, but is not followed further.
        """
        out, vectors = np.zeros((shares.shape[0], columns.shape[2])), (*SparseRows(shares).arrays, kinds)

        def of_vectors(start: int, stop: int) -> None:
            x, lists = np.zeros((self._height, out.shape[1])), np.zeros((4, len(self._bounds)), np.int32)
            _forms(
                self._factor, vectors, np.ascontiguousarray(columns), follow, x, lists, self._counting, start, stop, out
            )

        threads.split(of_vectors, len(out), _LEAST_VECTORS)
        return out


@kernel(inline="always")
def _pointers(factor: tuple) -> tuple:
    return raw(factor[0]), raw(factor[1]), raw(factor[2]), raw(factor[3]), raw(factor[4])


@kernel(forceinline=True)
def _subtract(left: Any, rows: int, inner: int, right: Any, width: int, counting: Any, out: Any) -> None:
    """out -= left right, which are rows x inner and inner x width. `counting` holds 0, 1, 2, ..."""
    for row in range(rows):
        for c in range(0, width, WIDEST):
            target = onward(out, row * width + c)
            gather(
                counting, onward(left, row * inner), 0, inner, onward(right, c), width, width - c, -1.0, target, target
            )


@kernel
def _factorise(
    batch: Columns,
    first: int,
    start: int,
    stop: int,
    drop: float,
    node_of: np.ndarray,
    factor: tuple,
    column: np.ndarray,
    lists: np.ndarray,
    unused: np.ndarray,
    head: np.ndarray,
    counting: np.ndarray,
) -> int:
    """Nodes `start` to `stop`, from a batch that begins at the unknown `first`. Returns where room ran out."""
    a_starts, a_rows, a_values = pointers(batch)
    bounds, starts, rows, firsts, values = _pointers(factor)
    # Each finished column waits, in a linked list, at the node of its next unused block.
    place, pattern, waiting, following = raw(lists[0]), raw(lists[1]), raw(lists[2]), raw(lists[3])
    next_row, next_value, W = raw(unused[0]), raw(unused[1]), raw(column)
    highest, widest = column.shape
    for j in range(start, stop):
        if starts[j] + highest > len(factor[2]) or firsts[j] + highest * widest > len(factor[4]):
            return j
        rank = bounds[j + 1] - bounds[j]
        place[j], count, height = 0, 0, rank
        for c in range(rank):
            for p in range(a_starts[bounds[j] - first + c], a_starts[bounds[j] - first + c + 1]):
                i = node_of[a_rows[p]]
                if place[i] < 0:
                    place[i], pattern[count], count, height = height, i, count + 1, height + bounds[i + 1] - bounds[i]
                    if height > highest:
                        return _TOO_HIGH
                W[(place[i] + a_rows[p] - bounds[i]) * rank + c] += a_values[p]

        earlier = waiting[j]
        while earlier >= 0:
            inner, at, after = bounds[earlier + 1] - bounds[earlier], next_value[earlier], following[earlier]
            for c in range(rank):
                for d in range(inner):
                    head[d * rank + c] = values[at + c * inner + d]
            for p in range(next_row[earlier], starts[earlier + 1]):
                i = rows[p]
                own = bounds[i + 1] - bounds[i]
                if place[i] < 0:
                    place[i], pattern[count], count, height = height, i, count + 1, height + own
                    if height > highest:
                        return _TOO_HIGH
                _subtract(onward(values, at), own, inner, raw(head), rank, raw(counting), onward(W, place[i] * rank))
                at += own * inner
            next_row[earlier], next_value[earlier] = next_row[earlier] + 1, next_value[earlier] + rank * inner
            if next_row[earlier] < starts[earlier + 1]:
                following[earlier], waiting[rows[next_row[earlier]]] = waiting[rows[next_row[earlier]]], earlier
            earlier = after

        if not _eliminate(W, height, rank):
            return _FAILED
        _invert_lower(W, rank, onward(values, firsts[j]))
        kept, at, rows[starts[j]] = 0, firsts[j] + rank * rank, j
        for p in range(count):
            i, squares = pattern[p], 0.0
            for q in range(place[i] * rank, (place[i] + bounds[i + 1] - bounds[i]) * rank):
                squares += W[q] ** 2
            if squares > drop * drop:
                pattern[kept], kept = i, kept + 1
            else:
                place[i] = -1
        shell_sort(lists[1, :kept])
        for p in range(kept):
            i = rows[starts[j] + 1 + p] = pattern[p]
            for q in range(place[i] * rank, (place[i] + bounds[i + 1] - bounds[i]) * rank):
                values[at], at = W[q], at + 1
            place[i] = -1
        for q in range(height * rank):
            W[q] = 0.0
        starts[j + 1], firsts[j + 1] = starts[j] + 1 + kept, at
        if kept:
            next_row[j], next_value[j] = starts[j] + 1, firsts[j] + rank * rank
            following[j], waiting[pattern[0]] = waiting[pattern[0]], j
    return stop


@kernel
def _eliminate(W: Any, height: int, rank: int) -> bool:
    """A column of the Schur complement becomes that of L."""
    for row in range(height):
        for c in range(min(row + 1, rank)):
            value = W[row * rank + c]
            for d in range(c):
                value -= W[row * rank + d] * W[c * rank + d]
            if row == c and not value > 0:
                return False
            W[row * rank + c] = np.sqrt(value) if row == c else value / W[c * rank + c]
    return True


@kernel
def _invert_lower(D: Any, rank: int, out: Any) -> None:
    for row in range(rank):
        for c in range(rank):
            value = 1.0 if row == c else 0.0
            for d in range(c, row):
                value -= D[row * rank + d] * out[d * rank + c]
            out[row * rank + c] = value / D[row * rank + row]


@kernel
def _divide_rows(factor: tuple, start: int, stop: int) -> None:
    """From the blocks of L to those of N. D^-1 is lower triangular, so each is done in place from its last row."""
    bounds, starts, rows, firsts, values = _pointers(factor)
    for j in range(start, stop):
        rank = bounds[j + 1] - bounds[j]
        at = firsts[j] + rank * rank
        for p in range(starts[j] + 1, starts[j + 1]):
            own, inverse = bounds[rows[p] + 1] - bounds[rows[p]], onward(values, firsts[rows[p]])
            for row in range(own - 1, -1, -1):
                for c in range(rank):
                    total = 0.0
                    for d in range(row + 1):
                        total += inverse[row * own + d] * values[at + d * rank + c]
                    values[at + row * rank + c] = total
            at += own * rank


@kernel
def _solve(factor: tuple, block: np.ndarray) -> None:
    bounds, starts, rows, firsts, values = _pointers(factor)
    nodes, width, x = len(factor[0]) - 1, block.shape[1], raw(block)
    for j in range(nodes):
        _times_inverse(onward(values, firsts[j]), bounds[j + 1] - bounds[j], False, block[bounds[j] : bounds[j + 1]])
    for step in range(2 * nodes):
        j = step if step < nodes else 2 * nodes - 1 - step
        rank = bounds[j + 1] - bounds[j]
        at = firsts[j] + rank * rank
        for p in range(starts[j] + 1, starts[j + 1]):
            for row in range(bounds[rows[p]], bounds[rows[p] + 1]):
                for c in range(bounds[j], bounds[j + 1]):
                    source, target = (c, row) if step < nodes else (row, c)
                    add_multiple(-values[at], onward(x, source * width), width, onward(x, target * width))
                    at += 1
    for j in range(nodes):
        _times_inverse(onward(values, firsts[j]), bounds[j + 1] - bounds[j], True, block[bounds[j] : bounds[j + 1]])


@kernel(forceinline=True)
def _times_inverse(inverse: Any, rank: int, transposed: bool, x: np.ndarray) -> None:
    """x becomes D^-1 x, or D^-T x."""
    for step in range(rank):
        row = step if transposed else rank - 1 - step
        for c in range(x.shape[1]):
            total = 0.0
            for d in range(row, rank) if transposed else range(0, row + 1):
                total += inverse[d * rank + row if transposed else row * rank + d] * x[d, c]
            x[row, c] = total


@kernel
def _forms(
    factor: tuple,
    vectors: tuple,
    columns: np.ndarray,
    follow: float,
    work: np.ndarray,
    lists: np.ndarray,
    counting: np.ndarray,
    start: int,
    stop: int,
    out: np.ndarray,
) -> None:
    """Forward substitution on the nodes that are reached. A heap yields those that are to be followed, in order."""
    bounds, starts, rows, firsts, values = _pointers(factor)
    ends, is_queued, heap, reached = raw(lists[0]), raw(lists[1]), raw(lists[2]), raw(lists[3])
    x, (highest, width) = raw(work), work.shape
    for vector in range(start, stop):
        queued, count, height, followed = 0, 0, 0, 0.0
        for p in range(vectors[0][vector], vectors[0][vector + 1]):
            j = np.int64(vectors[1][p])
            rank = bounds[j + 1] - bounds[j]
            for row in range(rank):
                for c in range(width):
                    work[height + row, c] = vectors[2][p] * columns[vectors[3][j], row, c]
            _times_inverse(onward(values, firsts[j]), rank, False, work[height : height + rank])
            height += rank
            ends[j], is_queued[j], reached[count], count, queued = height, 1, j, count + 1, push(heap, queued, j)
        while queued:
            j, queued = np.int64(heap[1]), pop(heap, queued)
            rank = bounds[j + 1] - bounds[j]
            known, at = onward(x, (ends[j] - rank) * width), firsts[j] + rank * rank
            followed += _squares(known, rank * width)
            for p in range(starts[j] + 1, starts[j + 1]):
                i = np.int64(rows[p])
                own = bounds[i + 1] - bounds[i]
                if ends[i] == 0:
                    if height + own > highest:
                        break
                    height += own
                    ends[i], reached[count], count = height, i, count + 1
                target = onward(x, (ends[i] - own) * width)
                _subtract(onward(values, at), own, rank, known, width, raw(counting), target)
                at += own * rank
                if not is_queued[i] and _squares(target, own * width) > follow * follow * followed:
                    is_queued[i], queued = 1, push(heap, queued, i)
        for row in range(height):
            for c in range(width):
                out[vector, c] += x[row * width + c] ** 2
                x[row * width + c] = 0.0
        for p in range(count):
            ends[reached[p]] = is_queued[reached[p]] = 0


@kernel(forceinline=True, fastmath=True)
def _squares(x: Any, count: int) -> float:
    total = 0.0
    for p in range(count):
        total += x[p] * x[p]
    return total
