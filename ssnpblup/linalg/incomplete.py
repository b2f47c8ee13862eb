"""A Cholesky factor that may leave out small entries and redundant columns, which the libraries cannot.

Leaving entries out can make a pivot fail. An entry a can then be made up for on the two diagonals, as Ajiz and
Jennings (1984) do: they get |a| t and |a| / t. That adds a semidefinite matrix, so no pivot fails. It also stiffens a
deep pedigree, and costs half as many iterations again, so it is the second try.
"""

from collections.abc import Iterable

import numpy as np

from ssnpblup.runtime import heap
from ssnpblup.runtime.intrinsics import raw
from ssnpblup.runtime.jit import kernel

REDUNDANT = 1e-10
"""A column is redundant when the earlier ones leave less than this share of its diagonal."""
_ROUNDING = 1e-15
_FAILED = -1
_ROUGH = 0.005
"""A factor that leaves out so much needs only single precision."""
_LEAST_DENSE = 500
"""Columns that are worth a dense factor."""
_ROOM = 8
"""Entries for each column, at first. Room that is not used takes no memory, while growing leaves holes in the heap."""
_NONE = np.zeros(0)

Columns = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Starts, rows and values of some columns of a lower triangle. Entries at one place add up."""


class TooFullError(Exception):
    """The factor would take more memory than it may."""


def incomplete_cholesky(
    batches: Iterable[Columns], drops: np.ndarray, least: float, burden: np.ndarray = _NONE, most: float = np.inf
) -> Columns:
    """The columns of L that the batches have. An entry is left out if it is below its row's and column's `drops`.

    A pivot below `least` raises LinAlgError. With a `burden` for each column none does, since L L' less the definite
    matrix is then semidefinite. Two unknowns share the making up in the ratio of their burdens. Past `most` entries it
    raises TooFullError.
    """
    dtype = np.float32 if drops.min(initial=1) > _ROUGH and not len(burden) else np.float64
    drops = drops.astype(np.float32, copy=False)
    return factorise(batches, len(drops), drops, least, burden, dtype=dtype, most=most)[0]


def factorise(
    batches: Iterable[Columns],
    size: int,
    drops: np.ndarray | None = None,
    least: float = 0.0,
    burden: np.ndarray = _NONE,
    against: np.ndarray = _NONE,
    stop_when_full: bool = False,
    dtype: type = np.float64,
    most: float = np.inf,
) -> tuple[Columns, Columns]:
    """Without a `least` pivot the matrix may be singular, and a redundant column is left 0.

    Also returns what is left of the batch in which it stopped.
    """
    values: np.ndarray = np.empty(_ROOM * size, dtype)
    starts, rows = np.zeros(size + 1, np.int64), np.empty(_ROOM * size, np.int32)
    column, owed, unused = np.zeros(size), np.zeros(len(burden)), np.zeros(size, np.int32)
    pattern, is_seen, waiting, following = (
        np.empty(size, np.int32),
        np.zeros(size, np.uint8),
        *np.full((2, size), -1, np.int32),
    )
    drops = np.zeros(size, np.float32) if drops is None else drops
    work, rules = (column, owed, unused, pattern, is_seen, waiting, following), (drops, least, burden, against)
    j, left = 0, (starts[:1], rows[:0].copy(), values[:0].copy())
    for batch in batches:
        first, stop = j, j + len(batch[0]) - 1
        while j < stop and not (stop_when_full and _is_full(starts, j, size)):
            if starts[j] > most:
                raise TooFullError
            if starts[j] + size - j > len(rows):
                for array in (rows, values):
                    array.resize(len(array) * 9 // 8 + size - j, refcheck=False)
                    heap.release()  # a large one grows in place, but one within the heap may move and leave a hole
            j = _left_looking(batch, first, j, stop, *rules, stop_when_full, (starts, rows, values), work)
            if j == _FAILED:
                raise np.linalg.LinAlgError("a pivot of the incomplete factor is too small")
        if j < stop:
            begin = batch[0][j - first]
            left = batch[0][j - first :] - begin, batch[1][begin:], batch[2][begin:]
            break
    for array in (rows, values):
        array.resize(starts[j], refcheck=False)
    return (starts[: j + 1], rows, values), left


@kernel(inline="always")
def _is_full(starts: np.ndarray, j: int, size: int) -> bool:
    """Whether the column before j has a third of the many rows below it."""
    return j > 0 and size - j > _LEAST_DENSE and 3 * (starts[j] - starts[j - 1]) > size - j


@kernel
def _left_looking(
    batch: Columns,
    first: int,
    start: int,
    stop: int,
    drops: np.ndarray,
    least: float,
    burden: np.ndarray,
    against: np.ndarray,
    stop_when_full: bool,
    factor: Columns,
    work: tuple,
) -> int:
    """Columns `start` to `stop` of the factor, from a batch that begins at `first`. Returns where it stopped."""
    a_starts, a_rows, a_values = raw(batch[0]), raw(batch[1]), raw(batch[2])
    starts, rows, values = raw(factor[0]), raw(factor[1]), raw(factor[2])
    column, owed, unused, pattern = raw(work[0]), raw(work[1]), raw(work[2]), raw(work[3])
    # Each finished column waits, in a linked list, at the row of its next unused entry.
    is_seen, waiting, following = raw(work[4]), raw(work[5]), raw(work[6])
    size, room, makes_up, drop = len(work[0]), len(factor[1]), len(burden) > 0, raw(drops)
    for j in range(start, stop):
        if starts[j] + size - j > room or (stop_when_full and _is_full(factor[0], j, size)):
            return j
        count, is_seen[j] = 0, 1
        for p in range(a_starts[j - first], a_starts[j - first + 1]):
            row = a_rows[p]
            column[row] += a_values[p]
            pattern[count], count, is_seen[row] = row, count + 1 - is_seen[row], 1
        diagonal = against[j] if len(against) else column[j]
        earlier = waiting[j]
        while earlier >= 0:
            head, end, after = starts[earlier] + unused[earlier], starts[earlier + 1], following[earlier]
            multiplier = np.float64(values[head])
            for p in range(head, end):
                row = rows[p]
                column[row] -= values[p] * multiplier
                pattern[count], count, is_seen[row] = row, count + 1 - is_seen[row], 1
            if head + 1 < end:
                unused[earlier], following[earlier] = unused[earlier] + 1, waiting[rows[head + 1]]
                waiting[rows[head + 1]] = earlier
            earlier = after

        pivot, column[j] = column[j], 0.0
        if makes_up:
            pivot = max(pivot + owed[j], _ROUNDING * diagonal)
        elif least and not pivot >= least:
            return _FAILED
        elif not least and pivot <= REDUNDANT * diagonal:
            pivot = 0.0
        root, kept = np.sqrt(pivot), 0
        for i in range(count):
            row = pattern[i]
            entry, is_seen[row] = abs(column[row]), 0
            if root > 0 and entry > min(drop[row], drop[j]) * root:
                pattern[kept], kept = row, kept + 1
                continue
            column[row] = 0.0
            if row < len(burden):
                share = root * burden[j] / burden[row]
                pivot += entry * share
                owed[row] += entry / share

        shell_sort(work[3][:kept])
        at, root = starts[j], np.sqrt(pivot)
        rows[at], values[at] = j, root
        for i in range(kept):
            row = pattern[i]
            rows[at + 1 + i], values[at + 1 + i], column[row] = row, column[row] / root, 0.0
        starts[j + 1] = at + kept + 1
        if kept:
            unused[j], following[j], waiting[pattern[0]] = 1, waiting[pattern[0]], j
    return stop


@kernel
def shell_sort(items: np.ndarray) -> None:
    """Numba's own sort allocates on every call, and most columns have few entries."""
    gap, item_at = len(items), raw(items)
    while gap > 1:
        gap = gap // 3 + 1
        for i in range(gap, len(items)):
            item, k = item_at[i], i
            while k >= gap and item_at[k - gap] > item:
                item_at[k], k = item_at[k - gap], k - gap
            item_at[k] = item
