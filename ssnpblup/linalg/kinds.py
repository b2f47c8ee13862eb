"""A design matrix whose rows all have the same few kinds of entries, and its products with a chunk of them.

A kind, such as a cow's curve, is a run of columns. A row gives where the run begins, and which line of a table has its
values. That takes 8 bytes, however long the run. Entries that fit no kind are in a sparse rest.
"""

from typing import Any, NamedTuple

import numpy as np

from ssnpblup.linalg.lanes import gather, scatter
from ssnpblup.linalg.rows import add_multiple, gather_row, pointers, scatter_row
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
def add_product(
    M: Kinds, start: int, stop: int, factor: float, v: np.ndarray, out: np.ndarray, offsets: np.ndarray
) -> None:
    """out += factor M[start:stop] v. A row of `out` may have only some of v's columns, from its offset on."""
    _each_kind(M, start, stop, factor, v, out, offsets, False)
    first, values = _common(M, start, stop)
    if values.size:
        add_windows(factor, np.dot(values, v[first : first + values.shape[1]]), offsets, out, False)
    if len(M.rest[1]):
        for i in range(stop - start):
            own, block = onward(raw(out), i * out.shape[1]), onward(raw(v), offsets[i])
            gather_row(pointers(M.rest), start + i, block, v.shape[1], out.shape[1], factor, own, own)


@kernel
def add_transposed_product(
    M: Kinds, start: int, stop: int, v: np.ndarray, offsets: np.ndarray, out: np.ndarray, common: np.ndarray
) -> None:
    """out += M[start:stop]' v, but for the columns that all rows have, which are added to `common`."""
    _each_kind(M, start, stop, 1.0, out, v, offsets, True)
    values, whole = _common(M, start, stop)[1], v[: stop - start]
    if values.size:
        if v.shape[1] < out.shape[1]:
            whole = np.zeros((stop - start, out.shape[1]))
            add_windows(1.0, whole, offsets, v, True)
        add_windows(1.0, np.dot(values.T, whole), offsets, common, False)
    if len(M.rest[1]):
        for i in range(stop - start):
            own, block = onward(raw(v), i * v.shape[1]), onward(raw(out), offsets[i])
            scatter_row(pointers(M.rest), start + i, block, out.shape[1], v.shape[1], own)


@kernel
def add_windows(factor: float, whole: np.ndarray, offsets: np.ndarray, chunk: np.ndarray, back: bool) -> None:
    """Add to each row of a chunk the columns of `whole` from its offset on, or the other way round."""
    is_narrower = chunk.shape[1] < whole.shape[1]
    rows, columns = (len(whole), chunk.shape[1]) if is_narrower else (1, whole.size)
    for i in range(rows):
        window = onward(raw(whole), i * whole.shape[1] + offsets[i] * is_narrower)
        own = onward(raw(chunk), i * columns)
        source, target = (own, window) if back else (window, own)
        add_multiple(factor, source, columns, target)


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
def _each_kind(
    M: Kinds, start: int, stop: int, factor: float, v: np.ndarray, chunk: np.ndarray, offsets: np.ndarray, adding: bool
) -> None:
    """Columns are taken in tiles of a constant width. A masked store would stall the next load that overlaps it."""
    width, columns = v.shape[1], chunk.shape[1]
    for kind in range(len(M.kinds)):
        own, length = M.kinds[kind, CODES], M.kinds[kind, LENGTH]
        if own == NONE:
            continue
        _prefetch(M.numbers[own, stop : 2 * stop - start], length, v)
        codes = onward(raw(M.numbers), own * M.numbers.shape[1] + start)
        rows = codes, raw(offsets), stop - start, length, raw(M.counting), *_table(M, kind, start)
        done = 0
        while done < columns:
            left, blocks = columns - done, (onward(raw(v), done), width, onward(raw(chunk), done), columns)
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
    (codes, offsets, count, length, counting, lines, table, stride), (v, width, chunk, columns) = rows, blocks
    for i in range(count):
        if codes[i] >= 0:
            values, own = onward(table, lines[i] * stride), onward(chunk, i * columns)
            run = onward(v, codes[i] * width + offsets[i])
            if adding:
                scatter(counting, values, 0, length, run, width, lanes, own)
            else:
                gather(counting, values, 0, length, run, width, lanes, factor, own, own)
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
