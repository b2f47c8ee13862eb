"""C v and C'v for the matrix C of two-bit codes, exact for a vector rounded to a few 8-bit digits."""

import numpy as np

from ssnpblup.linalg.blocks import LEAST_WORK
from ssnpblup.linalg.rows import pointers
from ssnpblup.markers.simd import BLOCK, LANES, PLANES, STRIPS, add_block
from ssnpblup.runtime import threads
from ssnpblup.runtime.intrinsics import onward, raw
from ssnpblup.runtime.jit import kernel
from ssnpblup.runtime.meter import metered

LOW_BIT = 1
_ROWS_A_LOOP = 64
"""Rows of a few columns that are taken as one, which is long enough for vector instructions."""
_GROUPS_A_PASS = 12
"""Groups of planes that share one pass over the genotypes; their sums stay in the level 2 cache."""
_BLOCKS_A_SUM = 4096
"""Keeps 32-bit sums from overflowing: 4096 x 512 x 3 x 128 < 2^31."""


def units_of(v: np.ndarray, digits: int) -> np.ndarray:
    """What the last digit of each column is worth, when the first just holds its largest element."""
    v = np.ascontiguousarray(v)
    largest = np.max(
        threads.split(lambda *span: _largest(v, *span), len(v), 2 * LEAST_WORK // max(v.shape[1], 1)), axis=0
    )
    return largest.clip(np.finfo(float).tiny * 256.0**digits) / (127 * 256.0 ** (digits - 1))


def rounded(v: np.ndarray, digits: int) -> np.ndarray:
    """The nearest columns whose products at so many digits are exact."""
    v, out = np.ascontiguousarray(v, float), np.empty(v.shape)
    units = np.tile(units_of(v, digits), _ROWS_A_LOOP)
    threads.split(
        lambda a, b: _round(v[a:b].ravel(), units, out[a:b].ravel()), len(v), LEAST_WORK // max(v.shape[1], 1)
    )
    return out


@kernel
def _largest(v: np.ndarray, start: int, stop: int) -> np.ndarray:
    largest = np.zeros((_ROWS_A_LOOP, v.shape[1]))
    so_far = raw(largest)
    for first in range(start, stop, _ROWS_A_LOOP):
        given = onward(raw(v), first * v.shape[1])
        for i in range(min(_ROWS_A_LOOP, stop - first) * v.shape[1]):
            so_far[i] = abs(given[i]) if abs(given[i]) > so_far[i] else so_far[i]
    for row in range(1, _ROWS_A_LOOP):
        for column in range(v.shape[1]):
            largest[0, column] = max(largest[0, column], largest[row, column])
    return largest[0]


@kernel
def _round(v: np.ndarray, units: np.ndarray, out: np.ndarray) -> None:
    unit = raw(units)
    for first in range(0, len(v), max(len(units), 1)):
        given, result = onward(raw(v), first), onward(raw(out), first)
        for i in range(min(len(units), len(v) - first)):
            result[i] = np.rint(given[i] / unit[i]) * unit[i]


class Digits:
    """The columns of `v` in fixed point: each is `unit` times a sum of signed digits to the base 256."""

    def __init__(self, v: np.ndarray, digits: int, units: np.ndarray, transposed: bool) -> None:
        rows, self.columns = v.shape
        self.digits, self.transposed = digits, transposed
        v = np.ascontiguousarray(v, float)
        self.unit = units
        blocks, groups = -(-rows // BLOCK), -(-self.columns * digits // PLANES)
        self.planes = np.zeros((blocks, groups, BLOCK * PLANES * (1 if transposed else 4)), np.int8)
        self.rounded = np.empty((rows, self.columns))
        """The vector that the digits stand for."""
        threads.split(
            lambda *span: _write_digits(v, self.unit, digits, transposed, self.planes, self.rounded, *span),
            blocks,
            least=max(1, 64 // self.columns),
        )


@kernel
def _write_digits(
    v: np.ndarray,
    unit: np.ndarray,
    digits: int,
    transposed: bool,
    planes: np.ndarray,
    rounded: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Lay the digits out as `simd` reads them: four rows' digits to a word."""
    width = v.shape[1]
    buffers = np.zeros(BLOCK), np.zeros(BLOCK, np.int64), np.zeros(BLOCK, np.uint8)
    (values, whole, digit), words = pointers(buffers), raw(buffers[2].view(np.uint32))
    for block in range(start, stop):
        count = min(BLOCK, len(v) - block * BLOCK)
        buffers[0][count:] = 0
        for column in range(width):
            given, kept = (
                onward(raw(v), block * BLOCK * width + column),
                onward(raw(rounded), block * BLOCK * width + column),
            )
            own_unit = unit[column]
            for i in range(count):
                values[i] = given[i * width]
            for i in range(BLOCK):
                values[i] = np.rint(values[i] / own_unit)
                whole[i] = np.int64(values[i])
            for i in range(count):
                kept[i * width] = values[i] * own_unit
            for plane in range(column * digits, (column + 1) * digits):
                for i in range(BLOCK):
                    digit[i], whole[i] = whole[i] & 255, (whole[i] + 128) >> 8
                out, p = raw(planes[block, plane // PLANES].view(np.uint32)), plane % PLANES
                for quad in range(BLOCK // 4):
                    if transposed:
                        first, word = quad // 4 * 16 + quad % 4, np.int64(0)
                        for b in range(4):
                            word |= np.int64(digit[first + 4 * b]) << 8 * b
                        out[quad * PLANES + p] = word
                    else:
                        at, word = (4 * quad // LANES * PLANES + p) * LANES + 4 * quad % LANES, np.int64(words[quad])
                        for b in range(4):
                            out[at + b] = word


def add_product(blocks: np.ndarray, v: Digits, first: int, out: np.ndarray, worth: float, bits: int = 3) -> None:
    """Add `worth` times the product of the marker panels `blocks`, which begin at panel `first`, to `out`."""
    if not blocks.size:
        return
    panels = slice(first, first + len(blocks))
    planes, target = (v.planes, out[first * BLOCK :]) if v.transposed else (v.planes[panels], out)
    scales = (worth * v.unit[:, None] * 256.0 ** np.arange(v.digits)).ravel()
    with metered("genotypes", blocks.nbytes * -(-planes.shape[1] // _GROUPS_A_PASS)):
        threads.split(
            lambda *span: _multiply(v.transposed, bits, blocks, planes, scales, v.digits, target, *span),
            blocks.shape[0 if v.transposed else 1],
            least=-(-32 // (len(planes) * planes.shape[1])),
        )


@kernel
def _multiply(
    transposed: bool,
    bits: int,
    blocks: np.ndarray,
    planes: np.ndarray,
    scales: np.ndarray,
    digits: int,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Rows `start` to `stop`, counted in blocks, of the product."""
    inner, groups = planes.shape[:2]
    size = PLANES * BLOCK if transposed else STRIPS * 4 * PLANES * LANES
    spare = np.empty(_GROUPS_A_PASS * size + 16, np.int32)
    aligned = -spare.ctypes.data // 4 % 16
    sums = spare[aligned : aligned + _GROUPS_A_PASS * size].reshape(_GROUPS_A_PASS, size)
    for group in range(0, groups, _GROUPS_A_PASS):
        width = min(_GROUPS_A_PASS, groups - group)
        for i in range(start, stop):
            for begin in range(0, inner, _BLOCKS_A_SUM):
                sums[:width] = 0
                for j in range(begin, min(inner, begin + _BLOCKS_A_SUM)):
                    next_i, next_j = (i, j + 1) if j + 1 < inner else (min(i + 1, stop - 1), 0)
                    block = blocks[i, j] if transposed else blocks[j, i]
                    upcoming = blocks[next_i, next_j] if transposed else blocks[next_j, next_i]
                    for g in range(width):
                        narrow = len(scales) - (group + g) * PLANES <= PLANES // 2
                        add_block(transposed, narrow, bits, block, planes[j, group + g], sums[g], upcoming)
                for plane in range(group * PLANES, min(len(scales), (group + width) * PLANES)):
                    own, p = sums[plane // PLANES - group], plane % PLANES
                    column, scale = plane // digits, scales[plane]
                    for r in range(BLOCK):
                        if transposed:
                            total = np.int64(own[p * BLOCK + r])
                        else:
                            total, at = np.int64(0), ((r // 16 * 4 + r % 4) * PLANES + p) * LANES + r // 4 % 4
                            for lane in range(0, LANES, 4):
                                total += own[at + lane]
                        out[i * BLOCK + r, column] += total * scale
