"""A sparse lower triangular matrix and the substitutions of eq. 48 and 49."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ssnpblup.linalg.blocks import LEAST_WORK, copy, scale_rows, wide
from ssnpblup.linalg.rows import SparseRows, add_entries, add_multiple, pointers
from ssnpblup.linalg.staged import StagedTriangle
from ssnpblup.runtime import threads
from ssnpblup.runtime.intrinsics import onward, prefetch, raw
from ssnpblup.runtime.jit import kernel

_AHEAD = 32


class Triangular:
    """L, applied to a vector or to a block of columns.

    It is held as L = (I + N) diag(d), with the entries of N in one list, column after column. Columns have
    one to three entries, and a loop over each of them would spend its time on mispredicted branches.
    """

    def __init__(self, d: np.ndarray, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        """The last three are the entries of N, in the order of their columns."""
        self.size, self.d, self.values = len(d), d, values
        self.rows, self.columns = rows.astype(np.int32, copy=False), columns.astype(np.int32, copy=False)
        self.nonzeros, self.is_repeated = self.size + len(values), False
        """Whether every iteration solves with it, which repays a second copy that threads can share."""

    @staticmethod
    def of(lower: sp.sparray) -> "Triangular":
        lower = sp.csc_array(lower)
        d, columns = lower.diagonal(), np.repeat(np.arange(lower.shape[1], dtype=np.int32), np.diff(lower.indptr))
        below = lower.indices != columns
        columns = columns[below]
        return Triangular(d, lower.indices[below], columns, lower.data[below] / d[columns])

    def gram(self) -> SparseRows:
        """L L'"""
        starts, columns, values = _gram(self.d, self.rows, self.columns, self.values)
        starts = starts.astype(sp.get_index_dtype(maxval=len(values)))
        return SparseRows(sp.csr_array((values, columns, starts), (self.size, self.size)))

    def matrix(self) -> sp.csc_array:
        return self.first_columns(self.size)

    def first_columns(self, count: int) -> sp.csc_array:
        own, diagonal = slice(np.searchsorted(self.columns, count)), np.arange(count, dtype=np.int32)
        places = [np.concatenate([diagonal, index[own]]) for index in (self.rows, self.columns)]
        values = np.r_[self.d[:count], self.values[own] * self.d[self.columns[own]]]
        return sp.csc_array((values, places), (self.size, count))

    def past(self, count: int) -> "Triangular":
        """Without the first rows and columns."""
        own = slice(np.searchsorted(self.columns, count), None)
        return Triangular(self.d[count:], self.rows[own] - count, self.columns[own] - count, self.values[own])

    def solve(self, v: np.ndarray) -> np.ndarray:
        r"""L \ v"""
        self.substitute(x := copy(wide(v)), transposed=False)
        return scale_rows(self._per_d, x, x).reshape(v.shape)

    def solve_transposed(self, v: np.ndarray) -> np.ndarray:
        r"""L' \ v"""
        self.substitute(x := scale_rows(self._per_d, wide(v)), transposed=True)
        return x.reshape(v.shape)

    def solve_both(self, v: np.ndarray) -> np.ndarray:
        """(L L')^-1 v"""
        x = wide(self.solve(v))
        self.substitute(scale_rows(self._per_d, x, x), transposed=True)
        return x.reshape(v.shape)

    def substitute(self, x: np.ndarray, transposed: bool) -> None:
        """Solve with I + N, or its transpose, in the place of a block."""
        if self.is_repeated and len(self.values) > LEAST_WORK and threads.count() > 1:
            (self._staged.solve_transposed if transposed else self._staged.solve)(x)
        else:
            self._sweep(x, transposed, solving=True)

    @property
    def _per_d(self) -> np.ndarray:
        return 1 / self.d

    @cached_property
    def _staged(self) -> StagedTriangle:
        firsts, everyone = (
            np.searchsorted(self.columns, np.arange(self.size + 1)),
            np.arange(self.size + 1, dtype=np.int32),
        )
        L = firsts + everyone, np.insert(self.rows, firsts[:-1], everyone[:-1]), np.insert(self.values, firsts[:-1], 1)
        return StagedTriangle(L, everyone, everyone[:-1], np.float64)

    def substitute_back(self, x: np.ndarray, unknown: np.ndarray) -> None:
        """Fill in a mask of x's rows, which come as 0, so that L'x is 0 in those rows."""
        if x.size:
            _substitute_back((self.columns, self.rows, self.values), unknown, x.reshape(self.size, -1))

    def substitute_forward(self, x: np.ndarray, eliminated: np.ndarray) -> None:
        """The transpose of `substitute_back`: forward substitution with a mask of the columns of I + N."""
        if x.size:
            _substitute_forward((self.rows, self.columns, self.values), eliminated, x.reshape(self.size, -1))

    def transposed_times(self, v: np.ndarray) -> np.ndarray:
        """L' v"""
        x = self._sweep(np.array(v, np.float64, order="C"), transposed=True, solving=False)
        return np.multiply(x, self._d_like(x), out=x)

    def times_both(self, v: np.ndarray) -> np.ndarray:
        """L L' v"""
        x = self.transposed_times(v)
        return self._sweep(np.multiply(x, self._d_like(x), out=x), transposed=False, solving=False)

    def row_squares(self) -> np.ndarray:
        """diag(L L')"""
        return self.d**2 + np.bincount(self.rows, (self.values * self.d[self.columns]) ** 2, self.size)

    def _d_like(self, v: np.ndarray) -> np.ndarray:
        return self.d if v.ndim == 1 else self.d[:, None]

    def _sweep(self, x: np.ndarray, transposed: bool, solving: bool) -> np.ndarray:
        """Solve with I + N, or multiply by it, in place. The two differ in sign and in direction."""
        if x.size:
            targets, sources = (self.columns, self.rows) if transposed else (self.rows, self.columns)
            forward, count = transposed != solving, len(self.values)
            span = (0, count, 1) if forward else (count - 1, -1, -1)
            _sweep((targets, sources, self.values), *span, -1.0 if solving else 1.0, x.reshape(self.size, -1))
        return x


@kernel
def _sweep(entries: tuple, start: int, stop: int, step: int, sign: float, x: np.ndarray) -> None:
    add_entries(pointers(entries), start, stop, step, sign, raw(x), x.shape[1])


@kernel
def _substitute_back(entries: tuple, unknown: np.ndarray, x: np.ndarray) -> None:
    (targets, sources, values), width, at = pointers(entries), x.shape[1], raw(x)
    for p in range(len(entries[2]) - 1, -1, -1):
        prefetch(onward(at, sources[max(p - _AHEAD, 0)] * width))
        if unknown[targets[p]]:
            add_multiple(-values[p], onward(at, sources[p] * width), width, onward(at, targets[p] * width))


@kernel
def _substitute_forward(entries: tuple, eliminated: np.ndarray, x: np.ndarray) -> None:
    (targets, sources, values), width, at, count = pointers(entries), x.shape[1], raw(x), len(entries[2])
    for p in range(count):
        prefetch(onward(at, targets[min(p + _AHEAD, count - 1)] * width))
        if eliminated[sources[p]]:
            add_multiple(-values[p], onward(at, sources[p] * width), width, onward(at, targets[p] * width))


@kernel
def _gram(d: np.ndarray, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> tuple:
    """Each column of L adds its outer product. Rows are filled with all of these, and then summed place by place."""
    n, count = len(d), len(rows)
    ends, diagonal = np.zeros(n + 1, np.int64), d**2
    others, products = np.empty(0, np.int32), np.empty(0)
    for filling in (False, True):
        first = 0
        while first < count:
            j, stop = columns[first], first + 1
            while stop < count and columns[stop] == j:
                stop += 1
            for p in range(first, stop):
                row, value = rows[p], values[p] * d[j] ** 2
                if not filling:
                    ends[j + 1] += 1
                    ends[row + 1] += stop - first
                    diagonal[row] += value * values[p]
                    continue
                others[ends[j]], products[ends[j]], ends[j] = row, value, ends[j] + 1
                for q in range(first, stop):
                    others[ends[row]] = j if q == p else rows[q]
                    products[ends[row]], ends[row] = value if q == p else value * values[q], ends[row] + 1
            first = stop
        if not filling:
            for i in range(n):
                ends[i + 1] += ends[i]
            others, products = np.empty(ends[n], np.int32), np.empty(ends[n])

    starts, place = np.zeros(n + 1, np.int64), np.full(n, -1, np.int64)
    new_columns, new_values, at = np.empty(len(others) + n, np.int32), np.empty(len(others) + n), 0
    for i in range(n):
        new_columns[at], new_values[at], at = i, diagonal[i], at + 1
        for p in range(ends[i - 1] if i else 0, ends[i]):
            if place[others[p]] < starts[i]:
                place[others[p]], new_columns[at], new_values[at], at = at, others[p], 0.0, at + 1
            new_values[place[others[p]]] += products[p]
        starts[i + 1] = at
    return starts, new_columns[:at], new_values[:at]
