"""A sparse matrix times a block of columns, row by row and on all threads."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ssnpblup.linalg.blocks import LEAST_WORK
from ssnpblup.linalg.lanes import WIDEST, add_scaled, gather, scatter
from ssnpblup.runtime import threads
from ssnpblup.runtime.intrinsics import onward, prefetch, raw
from ssnpblup.runtime.jit import kernel

_AHEAD = 16
"""Entries whose rows of a block are fetched early: parents are all over memory."""


class SparseRows:
    def __init__(self, matrix: sp.sparray) -> None:
        matrix = sp.csr_array(matrix)
        self.shape = matrix.shape
        self.arrays = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False), matrix.data
        self.bytes = sum(array.nbytes for array in self.arrays)

    def matrix(self) -> sp.csr_array:
        starts, columns, values = self.arrays
        return sp.csr_array((values, columns, starts.astype(sp.get_index_dtype(maxval=len(values)))), self.shape)

    def __matmul__(self, v: np.ndarray) -> np.ndarray:
        out = np.zeros((self.shape[0], *v.shape[1:]))
        self.add_product(1.0, v, out)
        return out

    def add_product(self, factor: float, v: np.ndarray, out: np.ndarray) -> None:
        """out += factor M v"""
        if out.size and v.size:
            width, v = out.size // len(out), np.ascontiguousarray(v, float).ravel()
            cuts = equal_work(self.arrays[0], width)
            target = out.reshape(-1)
            threads.each(lambda i: _add(self.arrays, factor, v, width, target, cuts[i], cuts[i + 1]), len(cuts) - 1)


def equal_work(starts: np.ndarray, width: int) -> np.ndarray:
    """Where to cut rows into a few ranges for each thread, with about as many entries in each."""
    most = 2 * threads.count() if threads.count() > 1 else 1
    parts = min(max(int(starts[-1]) * width // LEAST_WORK, 1), most)
    cuts = np.searchsorted(starts, np.arange(parts + 1) * starts[-1] // parts)
    cuts[-1] = len(starts) - 1
    return cuts


@kernel(forceinline=True)
def gather_row(rows: tuple, row: int, block: Any, width: int, count: int, factor: float, given: Any, out: Any) -> None:
    """out = given + factor (M block)[row], for the block's first `count` columns. Arrays are raw pointers."""
    starts, columns, values = rows
    while count > 0:
        gather(columns, values, starts[row], starts[row + 1], block, width, count, factor, given, out)
        block, given, out, count = onward(block, WIDEST), onward(given, WIDEST), onward(out, WIDEST), count - WIDEST


@kernel(forceinline=True)
def scatter_row(rows: tuple, row: int, block: Any, width: int, count: int, given: Any) -> None:
    """Add M[row]' given to the block's first `count` columns."""
    starts, columns, values = rows
    while count > 0:
        scatter(columns, values, starts[row], starts[row + 1], block, width, count, given)
        block, given, count = onward(block, WIDEST), onward(given, WIDEST), count - WIDEST


@kernel(forceinline=True)
def add_multiple(factor: float, given: Any, count: int, out: Any) -> None:
    """out += factor given, for `count` numbers at raw pointers. A masked store would stall the next load near it."""
    for c in range(0, count - 7, 8):
        add_scaled(factor, onward(given, c), 8, onward(out, c))
    if count & 4:
        add_scaled(factor, onward(given, count & ~7), 4, onward(out, count & ~7))
    if count & 2:
        add_scaled(factor, onward(given, count & ~3), 2, onward(out, count & ~3))
    if count & 1:
        out[count - 1] += factor * given[count - 1]


@kernel
def add_entries(entries: tuple, start: int, stop: int, step: int, sign: float, x: Any, width: int) -> None:
    """x[target] += sign value x[source], for one entry after another. Arrays are raw pointers."""
    targets, sources, values = entries
    last = stop - step
    if width == 1:
        for p in range(start, stop, step):
            ahead = min(p + 4 * _AHEAD, last) if step > 0 else max(p - 4 * _AHEAD, last)
            prefetch(onward(x, sources[ahead]))
            prefetch(onward(x, targets[ahead]))
            x[targets[p]] += sign * values[p] * x[sources[p]]
        return
    for p in range(start, stop, step):
        ahead = min(p + _AHEAD, last) if step > 0 else max(p - _AHEAD, last)
        for c in range(0, width + 7, 8):
            prefetch(onward(x, sources[ahead] * width + c))
            prefetch(onward(x, targets[ahead] * width + c))
        target, source = onward(x, targets[p] * width), onward(x, sources[p] * width)
        add_multiple(sign * values[p], source, width, target)


@kernel(inline="always")
def pointers(arrays: tuple) -> tuple:
    return raw(arrays[0]), raw(arrays[1]), raw(arrays[2])


@kernel
def _add(arrays: tuple, factor: float, v: np.ndarray, width: int, out: np.ndarray, start: int, stop: int) -> None:
    rows, source, target = pointers(arrays), raw(v), raw(out)
    for row in range(start, stop):
        if width > 2:
            for p in range(rows[0][min(row + 4, stop)], rows[0][min(row + 5, stop)]):
                for c in range(0, width + 7, 8):
                    prefetch(onward(source, rows[1][p] * width + c))
        own = onward(target, row * width)
        gather_row(rows, row, source, width, width, factor, own, own)
