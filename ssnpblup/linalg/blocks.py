"""Arithmetic on blocks of vectors, on all threads. A block is unknowns x right-hand sides."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import DTypeLike

from ssnpblup.runtime import threads
from ssnpblup.runtime.intrinsics import onward, prefetch, raw
from ssnpblup.runtime.jit import kernel

LEAST_WORK = 50_000
"""Numbers that are worth waking a thread for, which takes some 30 microseconds."""
_ROWS_IN_CACHE = 256
_NO_OUTER = np.zeros(0), np.zeros(0)
BATCH_NUMBERS = 1_500_000
WIDTH = 32
"""Columns of a block that stands for part of a large matrix."""


def unit_vectors(size: int) -> Iterator[np.ndarray]:
    for first in range(0, size, WIDTH):
        yield np.eye(size, min(WIDTH, size - first), -first)


def batches(columns: int, rows: int) -> Iterator[slice]:
    """Of a block that is needed only while something is made, and must not become the run's peak of memory."""
    width = max(BATCH_NUMBERS // max(rows, 1), 1)
    return (slice(first, min(first + width, columns)) for first in range(0, columns, width))


def gram(block: np.ndarray) -> np.ndarray:
    """Effects x effects: the products within a block of levels x effects x right-hand sides, summed."""
    return np.tensordot(block, block, ([0, 2], [0, 2]))


def dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The inner product of each pair of columns."""
    return np.sum(threads.split(lambda *span: _dots(a, b, *span), len(a), LEAST_WORK // a.shape[1]), axis=0)


def combine(a: np.ndarray | float, x: np.ndarray, b: np.ndarray | float, y: np.ndarray) -> None:
    """y = a x + b y, with an a and a b for each column."""
    a, b = (np.full(y.shape[1], factor, float) for factor in (a, b))
    threads.split(lambda *span: _combine(a, x, b, y, *span), len(y), LEAST_WORK // y.shape[1])


def add(factor: float, x: np.ndarray, y: np.ndarray) -> None:
    """y += factor x, where y is contiguous."""
    assert y.flags.c_contiguous and x.shape == y.shape
    combine(factor, np.ascontiguousarray(x, float).reshape(-1, 1), 1.0, y.reshape(-1, 1))


def copy(x: np.ndarray) -> np.ndarray:
    out = np.empty(x.shape)
    threads.split(lambda start, stop: np.copyto(out[start:stop], x[start:stop]), len(x), _least_rows(x))
    return out


def zeros(rows: int, columns: int) -> np.ndarray:
    out = np.empty((rows, columns))
    threads.split(lambda start, stop: out[start:stop].fill(0), rows, 4 * LEAST_WORK // max(columns, 1))
    return out


def scale_rows(
    scales: np.ndarray, v: np.ndarray, out: np.ndarray | None = None, plus: tuple[np.ndarray, np.ndarray] = _NO_OUTER
) -> np.ndarray:
    """diag(scales) v, plus the outer product of a pair. NumPy is slow on both where there are few columns."""
    v, result = np.ascontiguousarray(v, float), np.empty(v.shape) if out is None else out
    threads.split(lambda *span: _scale_rows(scales, v, *plus, result, *span), len(v), _least_rows(v))
    return result


def column_sums(v: np.ndarray) -> np.ndarray:
    return np.ones(len(v)) @ v


def take_rows(v: np.ndarray, rows: np.ndarray) -> np.ndarray:
    out = np.empty((len(rows), v.shape[1]))
    threads.split(lambda a, b: np.take(v, rows[a:b], axis=0, out=out[a:b], mode="wrap"), len(rows), _least_rows(v) // 2)
    return out


def put_rows(values: np.ndarray, rows: np.ndarray, v: np.ndarray, kept: float = 0.0, factor: float = 1.0) -> None:
    """v[rows] = kept v[rows] + factor values. No row comes twice."""
    values, rows = np.ascontiguousarray(values, float), rows.astype(np.int64, copy=False)
    threads.split(
        lambda *span: _put_rows(values, rows, v, float(kept), float(factor), *span), len(rows), _least_rows(v) // 2
    )


def mix(matrix: np.ndarray, block: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """matrix @ block[i] for every level i of a block of levels x effects x right-hand sides."""
    result = np.empty((len(block), len(matrix), block.shape[2])) if out is None else out

    def of_levels(start: int, stop: int) -> None:
        # NumPy is slow on a stack of products in which one size is 1.
        if matrix.shape[1] == 1:
            np.multiply(block[start:stop], matrix, out=result[start:stop])
        elif block.shape[2] == 1:
            np.matmul(block[start:stop, :, 0], matrix.T, out=result[start:stop, :, 0])
        else:
            np.matmul(matrix, block[start:stop], out=result[start:stop])

    threads.split(of_levels, len(block), LEAST_WORK // (matrix.shape[1] * block.shape[2]))
    return result


def tall_products(W: np.ndarray, v: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """W'v, for many rows and few columns. A few rows at a time are multiplied in the given precision."""
    v, like = np.ascontiguousarray(v), np.zeros(0, dtype)
    return np.sum(threads.split(lambda *span: _tall_products(W, v, like, *span), len(W), _least_rows(W)), axis=0)


def add_tall_product(W: np.ndarray, amounts: np.ndarray, v: np.ndarray) -> None:
    """v += W amounts, with the product in W's precision."""
    amounts = amounts.astype(W.dtype)
    threads.split(lambda *span: _add_tall_product(W, amounts, v, *span), len(W), _least_rows(W))


def _least_rows(W: np.ndarray) -> int:
    return LEAST_WORK // max(W.shape[1], 1)


def wide(block: np.ndarray) -> np.ndarray:
    """A view with all axes but the first as one, which is how relationships see effects and right-hand sides."""
    return block.reshape(len(block), int(np.prod(block.shape[1:])))


@kernel
def _converted(W: np.ndarray, start: int, stop: int, buffer: np.ndarray) -> np.ndarray:
    source, target = onward(raw(W), start * W.shape[1]), raw(buffer)
    for i in range((stop - start) * W.shape[1]):
        target[i] = source[i]
    return buffer[: stop - start]


@kernel
def _tall_products(W: np.ndarray, v: np.ndarray, like: np.ndarray, start: int, stop: int) -> np.ndarray:
    total = np.zeros((W.shape[1], v.shape[1]))
    left, right = np.empty((_ROWS_IN_CACHE, W.shape[1]), like.dtype), np.empty((_ROWS_IN_CACHE, v.shape[1]), like.dtype)
    for first in range(start, stop, _ROWS_IN_CACHE):
        last = min(first + _ROWS_IN_CACHE, stop)
        total += np.dot(_converted(v, first, last, right).T, _converted(W, first, last, left)).T
    return total


@kernel
def _add_tall_product(W: np.ndarray, amounts: np.ndarray, v: np.ndarray, start: int, stop: int) -> None:
    product = np.empty((_ROWS_IN_CACHE, v.shape[1]), W.dtype)
    for first in range(start, stop, _ROWS_IN_CACHE):
        last = min(first + _ROWS_IN_CACHE, stop)
        np.dot(W[first:last], amounts, product[: last - first])
        source, target = raw(product), onward(raw(v), first * v.shape[1])
        for i in range((last - first) * v.shape[1]):
            target[i] += source[i]


@kernel
def _scale_rows(
    scales: np.ndarray, v: np.ndarray, left: np.ndarray, right: np.ndarray, out: np.ndarray, start: int, stop: int
) -> None:
    width, source, target, scale_of, by_column = v.shape[1], raw(v), raw(out), raw(scales), raw(right)
    if len(left):
        for row in range(start, stop):
            scale, by_row = scale_of[row], left[row]
            for c in range(width):
                target[row * width + c] = scale * source[row * width + c] + by_row * by_column[c]
    elif width == 1:
        for row in range(start, stop):
            target[row] = scale_of[row] * source[row]
    else:
        for row in range(start, stop):
            scale = scale_of[row]
            for c in range(width):
                target[row * width + c] = scale * source[row * width + c]


@kernel
def _put_rows(
    values: np.ndarray, rows: np.ndarray, v: np.ndarray, kept: float, factor: float, start: int, stop: int
) -> None:
    width, source, target = v.shape[1], raw(values), raw(v)
    for i in range(start, stop):
        for c in range(0, width + 7, 8):
            prefetch(onward(target, rows[min(i + 16, stop - 1)] * width + c))
        own = onward(target, rows[i] * width)
        for c in range(width):
            own[c] = factor * source[i * width + c] + (kept * own[c] if kept else 0.0)


@kernel
def _dots(a: np.ndarray, b: np.ndarray, start: int, stop: int) -> np.ndarray:
    width = a.shape[1]
    if width == 1:
        return np.full(1, np.dot(a[start:stop].ravel(), b[start:stop].ravel()))
    total, left, right = np.zeros(width), raw(a), raw(b)
    for row in range(start, stop):
        for column in range(width):
            total[column] += left[row * width + column] * right[row * width + column]
    return total


@kernel
def _combine(a: np.ndarray, x: np.ndarray, b: np.ndarray, y: np.ndarray, start: int, stop: int) -> None:
    width, source, target = y.shape[1], raw(x), raw(y)
    if width == 1:
        first, second = a[0], b[0]
        for row in range(start, stop):
            target[row] = first * source[row] + second * target[row]
        return
    for row in range(start, stop):
        for column in range(width):
            at = row * width + column
            target[at] = a[column] * source[at] + b[column] * target[at]
