"""A design matrix whose rows all have the same few kinds of entries, and its products with a chunk of them.

A kind, such as a cow's curve, is a run of columns. A row gives where the run begins, and which line of a table has its
values. That takes 8 bytes, however long the run. Entries that fit no kind are in a sparse rest.
"""

from typing import Any, NamedTuple

import numpy as np

from ssnpblup.linalg.lanes import gather, scatter
from ssnpblup.linalg.rows import gather_row, pointers, scatter_row
from ssnpblup.runtime.intrinsics import onward, prefetch, raw
from ssnpblup.runtime.jit import kernel

CODES, LINES, TABLE, LENGTH, FIRST = range(5)
"""Of a kind: its two rows of `numbers`, where its table begins, its run's length, and its first column."""
NONE = -1
"""A row of `numbers` that would be all 0, or a code of a row that lacks the kind."""
_CHUNK_NUMBERS = 2048
"""Two such buffers stay in the level 1 cache."""


class Kinds(NamedTuple):
    kinds: np.ndarray
    """Those with no codes come last. Their runs are the same columns in every row, and follow each other."""
    numbers: np.ndarray
    tables: np.ndarray
    rest: tuple[np.ndarray, np.ndarray, np.ndarray]
    """As `SparseRows.arrays`, or all empty."""
    counting: np.ndarray
    """0, 1, 2, ... as far as the longest run."""


@kernel(inline="always")
def chunk_rows(width: int) -> int:
    return min(max(_CHUNK_NUMBERS // width, 16), 512)


@kernel
def add_product(M: Kinds, start: int, stop: int, factor: float, v: np.ndarray, out: np.ndarray) -> None:
    """out += factor M[start:stop] v"""
    _each_kind(M, start, stop, factor, v, out, False)
    first, values = _common(M, start, stop)
    if values.size:
        _add_to(raw(out), factor, np.dot(values, v[first : first + values.shape[1]]))
    if len(M.rest[1]):
        for row in range(start, stop):
            own = onward(raw(out), (row - start) * v.shape[1])
            gather_row(pointers(M.rest), row, raw(v), v.shape[1], v.shape[1], factor, own, own)


@kernel
def add_transposed_product(M: Kinds, start: int, stop: int, v: np.ndarray, out: np.ndarray, common: np.ndarray) -> None:
    """out += M[start:stop]' v, but for the columns that all rows have, which are added to `common`."""
    _each_kind(M, start, stop, 1.0, out, v, True)
    values = _common(M, start, stop)[1]
    if values.size:
        _add_to(raw(common), 1.0, np.dot(values.T, v[: stop - start]))
    if len(M.rest[1]):
        for row in range(start, stop):
            scatter_row(
                pointers(M.rest), row, raw(out), v.shape[1], v.shape[1], onward(raw(v), (row - start) * v.shape[1])
            )


@kernel(forceinline=True)
def _add_to(out: Any, factor: float, values: np.ndarray) -> None:
    given = raw(values)
    for i in range(values.size):
        out[i] += factor * given[i]


@kernel
def _common(M: Kinds, start: int, stop: int) -> tuple[int, np.ndarray]:
    """The first of the columns that all rows have, and their values."""
    count, first = 0, 0
    for kind in range(len(M.kinds) - 1, -1, -1):
        if M.kinds[kind, CODES] == NONE:
            count, first = count + M.kinds[kind, LENGTH], M.kinds[kind, FIRST]
    values = np.empty((stop - start, count))
    for kind in range(len(M.kinds)):
        if M.kinds[kind, CODES] == NONE:
            length, (lines, table, stride) = M.kinds[kind, LENGTH], _table(M, kind, start)
            for j in range(length):
                out = onward(raw(values), M.kinds[kind, FIRST] - first + j)
                for row in range(stop - start):
                    out[row * count] = table[lines[row] * stride + j]
    return first, values


@kernel(forceinline=True)
def _table(M: Kinds, kind: int, start: int) -> tuple[Any, Any, int]:
    """Row `start + i` has its values at `table[lines[i] * stride]`."""
    own = M.kinds[kind, LINES]
    lines = onward(raw(M.numbers), max(own, 0) * M.numbers.shape[1] + start)
    return lines, onward(raw(M.tables), M.kinds[kind, TABLE]), M.kinds[kind, LENGTH] * (own != NONE)


@kernel
def _each_kind(M: Kinds, start: int, stop: int, factor: float, v: np.ndarray, chunk: np.ndarray, adding: bool) -> None:
    """Columns are taken in tiles of a constant width. A masked store would stall the next load that overlaps it."""
    width = v.shape[1]
    for kind in range(len(M.kinds)):
        if M.kinds[kind, CODES] == NONE:
            continue
        codes = onward(raw(M.numbers), M.kinds[kind, CODES] * M.numbers.shape[1] + start)
        rows = codes, stop - start, M.kinds[kind, LENGTH], raw(M.counting), *_table(M, kind, start)
        _prefetch(M.numbers[M.kinds[kind, CODES], stop : 2 * stop - start], M.kinds[kind, LENGTH], v)
        done = 0
        while done < width:
            left, blocks = width - done, (onward(raw(v), done), onward(raw(chunk), done), width)
            if left >= 16:
                done += _tile(rows, blocks, factor, adding, 16)
            elif left >= 8:
                done += _tile(rows, blocks, factor, adding, 8)
            elif left >= 4:
                done += _tile(rows, blocks, factor, adding, 4)
            elif left == 3:
                done += _tile(rows, blocks, factor, adding, 3)
            elif left == 2:
                done += _tile(rows, blocks, factor, adding, 2)
            else:
                done += _tile(rows, blocks, factor, adding, 1)


@kernel(forceinline=True)
def _prefetch(codes: np.ndarray, length: int, v: np.ndarray) -> None:
    """The next chunk's runs of v. Levels such as cows' are all over memory, and each would be waited for."""
    latest, width = -1, v.shape[1]
    for code in codes:
        if code != latest:
            for c in range(0, length * width + 7, 8):
                prefetch(onward(raw(v), code * width + c))
            latest = code


@kernel(forceinline=True)
def _tile(rows: tuple, blocks: tuple, factor: float, adding: bool, lanes: int) -> int:
    (codes, count, length, counting, lines, table, stride), (v, chunk, width) = rows, blocks
    if adding:
        for i in range(count):
            if codes[i] >= 0:
                values, own = onward(table, lines[i] * stride), onward(chunk, i * width)
                scatter(counting, values, 0, length, onward(v, codes[i] * width), width, lanes, own)
    else:
        for i in range(count):
            if codes[i] >= 0:
                values, own = onward(table, lines[i] * stride), onward(chunk, i * width)
                gather(counting, values, 0, length, onward(v, codes[i] * width), width, lanes, factor, own, own)
    return lanes


@kernel
def sparse_rows(M: Kinds, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Starts, columns and values of some rows, without the rest."""
    starts = np.zeros(len(rows) + 1, np.int64)
    for kind in range(len(M.kinds)):
        own, length = M.kinds[kind, CODES], M.kinds[kind, LENGTH]
        for i in range(len(rows)):
            starts[i + 1] += length * (own == NONE or M.numbers[own, rows[i]] >= 0)
    for i in range(len(rows)):
        starts[i + 1] += starts[i]
    columns, values = np.empty(starts[-1], np.int32), np.empty(starts[-1])
    column_at, value_at = raw(columns), raw(values)
    for first in range(0, len(rows), 256):
        filled = starts[first : first + 256].copy()
        for kind in range(len(M.kinds)):
            own, length, (lines, table, stride) = M.kinds[kind, CODES], M.kinds[kind, LENGTH], _table(M, kind, 0)
            for i in range(min(256, len(rows) - first)):
                row, at = rows[first + i], filled[i]
                code = M.kinds[kind, FIRST] if own == NONE else M.numbers[own, row]
                if code >= 0:
                    for j in range(length):
                        column_at[at + j], value_at[at + j] = code + j, table[lines[row] * stride + j]
                    filled[i] = at + length
    return starts, columns, values
