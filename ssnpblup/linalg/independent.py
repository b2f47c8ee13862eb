"""The columns of a semidefinite matrix that are not redundant, and their exact factor."""

import itertools
from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular

from ssnpblup.linalg.incomplete import Columns, factorise
from ssnpblup.linalg.triangular import Triangular
from ssnpblup.runtime.jit import kernel

_BAND = 128


def independent_columns(batches: Iterable[Columns], size: int) -> tuple[np.ndarray, Triangular]:
    """The columns of a semidefinite matrix that no earlier ones make redundant, and their exact factor.

    Once the factor has filled in, the rest is left to LAPACK.
    """
    batches = iter(batches)
    L, left = factorise(batches, size, stop_when_full=True)
    if (done := len(L[0]) - 1) < size:
        rest, first = np.zeros((size - done,) * 2, order="F"), 0
        for starts, rows, values in itertools.chain([left], batches):
            part = sp.csc_array((values, rows - done, starts), (len(rest), len(starts) - 1))
            rest[:, first : first + part.shape[1]], first = part.toarray(), first + part.shape[1]
        diagonal, below = np.diag(rest).copy(), _matrix(L, size).tocsr()[done:]
        for start in range(0, len(rest), _BAND):
            rest[start:, start : start + _BAND] -= (below[start:] @ below[start : start + _BAND].T).toarray()
        _factorise_dense(rest, diagonal)
        L = _with_dense(L, rest.T)
        del rest
    is_kept = L[2][L[0][:-1]] != 0
    return np.flatnonzero(is_kept), Triangular(*_kept_entries(L, is_kept))


def independent_dense_columns(matrix: np.ndarray, diagonal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `independent_columns`. Pivots are measured against `diagonal`, since some elimination is done already."""
    _factorise_dense(L := matrix.copy(), diagonal)
    kept = np.flatnonzero(np.diag(L))
    return kept, np.tril(L[np.ix_(kept, kept)])


def _factorise_dense(L: np.ndarray, diagonal: np.ndarray) -> None:
    """In the place of the matrix's lower triangle. A redundant column is left 0."""
    for start in range(0, len(L), _BAND):
        band = slice(start, start + _BAND)
        left = L[start:, band] - L[start:, :start] @ L[band, :start].T
        square = sp.csc_array(np.tril(left[:_BAND]))
        columns, size = (square.indptr.astype(np.int64), square.indices, square.data), square.shape[0]
        square = _matrix(factorise([columns], size, against=diagonal[band].copy())[0], size).toarray()
        L[:, band], own = 0, np.flatnonzero(np.diag(square))
        if len(own):
            L[start + size :, start + own] = solve_triangular(
                square[np.ix_(own, own)], left[size:, own].T, lower=True
            ).T
        L[band, band] = square


@kernel
def _kept_entries(L: Columns, is_kept: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """What `Triangular` takes, with no copy on the way."""
    (starts, rows, values), place, at = L, np.cumsum(is_kept.astype(np.int64)) - 1, 0
    d, room = np.empty(is_kept.sum()), len(rows) - len(is_kept)
    new_rows, columns, ratios = np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room)
    for j in np.flatnonzero(is_kept):
        d[place[j]] = values[starts[j]]
        for p in range(starts[j] + 1, starts[j + 1]):
            if is_kept[rows[p]] and values[p] != 0:
                new_rows[at], columns[at], ratios[at], at = place[rows[p]], place[j], values[p] / d[place[j]], at + 1
    return d, new_rows[:at], columns[:at], ratios[:at]


@kernel
def _with_dense(L: Columns, columns: np.ndarray) -> Columns:
    """With more columns, which are the rows of a square from its diagonal on."""
    done, more, at = len(L[0]) - 1, len(columns), len(L[1])
    starts, count = np.empty(done + more + 1, np.int64), at + more * (more + 1) // 2
    rows, values = np.empty(count, np.int32), np.empty(count)
    starts[: done + 1], rows[:at], values[:at] = L
    for j in range(more):
        for i in range(j, more):
            rows[at], values[at], at = done + i, columns[j, i], at + 1
        starts[done + j + 1] = at
    return starts, rows, values


def _matrix(L: Columns, size: int) -> sp.csc_array:
    starts, rows, values = L
    return sp.csc_array((values, rows, starts.astype(sp.get_index_dtype(maxval=len(rows)))), (size, len(starts) - 1))
