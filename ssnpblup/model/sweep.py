"""Iteration on the data: one pass that makes R^-1 (y - X b - Z v) record by record, and adds it to the equations.

Arrays of effects are rows x traits x right-hand sides, and so is y, with records for rows. Work on a record is
confined to a window of traits that holds its observed ones, such as those of one lactation.
"""

from collections.abc import Callable

import numpy as np

from ssnpblup.linalg.blocks import LEAST_WORK, wide, zeros
from ssnpblup.linalg.kinds import (
    CODES,
    FIRST,
    LENGTH,
    NONE,
    Kinds,
    add_product,
    add_transposed_product,
    add_windows,
    chunk_rows,
)
from ssnpblup.linalg.lanes import WIDEST, gather
from ssnpblup.model.incidence import Incidence
from ssnpblup.model.residuals import ResidualWeights
from ssnpblup.runtime import threads
from ssnpblup.runtime.intrinsics import onward, raw
from ssnpblup.runtime.jit import kernel
from ssnpblup.runtime.meter import metered

_NOTHING = np.zeros((0, 0))
_NUMBERS_OF_Y = 1 << 17

Data = np.ndarray | Callable[[slice], np.ndarray]
"""y, or what makes one right-hand side of it for some records."""


class Targets:
    """Where threads add to the rows of a design matrix. A row that several reach has a copy for each."""

    def __init__(self, incidence: Incidence, cuts: np.ndarray) -> None:
        M, self.size, self.originals = incidence.kinds, incidence.size, np.zeros(0, np.int32)
        common = M.kinds[M.kinds[:, CODES] == NONE]
        self.common = (
            slice(0, 0) if not len(common) else slice(common[0, FIRST], common[-1, FIRST] + common[-1, LENGTH])
        )
        """The rows that every record has."""
        numbers, (starts, columns, values) = M.numbers, M.rest
        if len(cuts) > 2:
            for row, length in M.kinds[M.kinds[:, CODES] != NONE][:, [CODES, LENGTH]]:
                if (targets := self._with_copies(cuts, M.numbers[row], length)) is not None:
                    numbers = numbers.copy() if numbers is M.numbers else numbers
                    numbers[row] = targets
            if len(columns) and (targets := self._with_copies(starts[cuts], columns, 1)) is not None:
                columns = targets
        self.kinds = M._replace(numbers=numbers, rest=(starts, columns, values))

    def _with_copies(self, bounds: np.ndarray, codes: np.ndarray, length: int) -> np.ndarray | None:
        targets, originals = _own_copies(bounds, codes, self.size, self.size + len(self.originals), length)
        self.originals = np.r_[self.originals, (originals[:, None] + np.arange(length, dtype=np.int32)).ravel()]
        return targets if len(originals) else None


class Sweeper:
    def __init__(self, X: Incidence, Z: Incidence, traits: int, animal: np.ndarray) -> None:
        """`animal` is each record's, in ascending order."""
        self._X, self._Z, self._traits = X, Z, traits
        parts = int(np.clip(4 * len(animal) * traits // LEAST_WORK, 1, 2 * threads.count() - (threads.count() == 1)))
        self._cuts = cuts = np.arange(parts + 1) * len(animal) // parts
        # Between animals, so that most models' Z needs no copies.
        if animal.any():
            cuts[1:-1] = np.searchsorted(animal, animal[cuts[1:-1]])
        self.fixed, self.random = Targets(X, cuts), Targets(Z, cuts)

    def __call__(
        self,
        weights: ResidualWeights,
        into: Targets | None,
        y: Data | None = None,
        b: np.ndarray | None = None,
        v: np.ndarray | None = None,
    ) -> np.ndarray:
        """X' or Z' times R^-1 (y - X b - Z v); into None, that vector itself. What is not given is 0."""
        sides = next((given.shape[2] for given in (y, b, v) if isinstance(given, np.ndarray)), 1)
        targets = into or self.fixed
        size, originals = (into.size, into.originals) if into else (self._X.records, targets.originals[:0])
        blocks, step = (_flat(b), _flat(v)), _NUMBERS_OF_Y // self._traits if callable(y) else self._X.records
        matrices = self._X.kinds, self._Z.kinds, targets.kinds
        numbers = np.arange(np.diff(weights.arrays[1]).max(), dtype=np.int32)
        out_bytes = 8 * size * self._traits * sides
        with metered("records", self._X.bytes + self._Z.bytes + 3 * out_bytes + sum(v.nbytes for v in blocks)):
            out = zeros(size + len(originals), self._traits * sides)

            def of_part(part: int) -> np.ndarray:
                common, (start, stop) = np.zeros(out[targets.common].shape), self._cuts[part : part + 2]
                for first in range(start, stop, step):
                    some = slice(first, min(first + step, stop))
                    own = _flat(y(some) if callable(y) else y if y is None else y[some])
                    _sweep(
                        *matrices, weights.arrays, own, *blocks, bool(into), out, common, numbers, first, int(some.stop)
                    )
                return common

            common = threads.each(of_part, len(self._cuts) - 1)
            if into:
                out[into.common] += np.sum(common, axis=0)
                _add_copies(originals, out)
        return out[:size].reshape(size, self._traits, sides)


def _flat(block: np.ndarray | None) -> np.ndarray:
    return _NOTHING if block is None else np.ascontiguousarray(wide(block))


@kernel
def _own_copies(bounds: np.ndarray, codes: np.ndarray, size: int, first: int, length: int) -> tuple:
    """Each code's target, and the code of each copy. The first part to reach a row has the row itself."""
    targets, originals = np.empty(len(codes), np.int32), np.empty(len(codes), np.int32)
    latest_part, target_of, copies = np.full(size, -1, np.int32), np.empty(size, np.int32), 0
    for part in range(len(bounds) - 1):
        for p in range(bounds[part], bounds[part + 1]):
            row = targets[p] = codes[p]
            if row < 0:
                continue
            if latest_part[row] < 0:
                target_of[row] = row
            elif latest_part[row] != part:
                target_of[row], originals[copies], copies = first + copies * length, row, copies + 1
            latest_part[row], targets[p] = part, target_of[row]
    return targets, originals[:copies].copy()


@kernel
def _add_copies(originals: np.ndarray, out: np.ndarray) -> None:
    first = len(out) - len(originals)
    for copy, row in enumerate(originals):
        for c in range(out.shape[1]):
            out[row, c] += out[first + copy, c]


@kernel
def _sweep(
    X: Kinds,
    Z: Kinds,
    into: Kinds,
    weights: tuple,
    y: np.ndarray,
    b: np.ndarray,
    v: np.ndarray,
    adding: bool,
    out: np.ndarray,
    common: np.ndarray,
    numbers: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """A chunk of records at a time, and one step after another: in one loop each step would wait for the last.

    The `numbers` 0, 1, ... are as many as a window has traits.
    """
    patterns, spans, traits, width = weights[0], weights[1], weights[2].shape[1], out.shape[1]
    sides = width // traits
    columns, step = len(numbers) * sides, chunk_rows(len(numbers) * sides)
    e, weighted, zero = np.empty((step, columns)), np.empty((step, columns)), np.zeros(WIDEST)
    windows, offsets = np.zeros(step, np.int64), np.zeros(step, np.int64)
    for first in range(start, stop, step):
        last = min(first + step, stop)
        if columns < width:
            for i in range(last - first):
                windows[i] = min(spans[patterns[first + i], 0], traits - len(numbers))
                offsets[i] = windows[i] * sides
        e.ravel()[:] = 0
        if len(y):
            add_windows(1.0, y[first - start : last - start], offsets, e, False)
        if len(b):
            add_product(X, first, last, -1.0, b, e, offsets)
        if len(v):
            add_product(Z, first, last, -1.0, v, e, offsets)
        _weigh(weights, first, last, numbers, windows, zero, e, weighted)
        if adding:
            add_transposed_product(into, first, last, weighted, offsets, out, common)
        else:
            add_windows(1.0, out[first:last], offsets, weighted, True)


@kernel
def _weigh(
    weights: tuple,
    start: int,
    stop: int,
    numbers: np.ndarray,
    windows: np.ndarray,
    zeros: np.ndarray,
    e: np.ndarray,
    out: np.ndarray,
) -> None:
    """R^-1 e. A dense row is a sparse one whose columns are the `numbers`. Lanes run along what is wide."""
    patterns, spans, inverses = onward(raw(weights[0]), start), raw(weights[1]), raw(weights[2])
    traits, window, width = weights[2].shape[1], len(numbers), e.shape[1]
    sides, columns, zero = width // window, raw(numbers), raw(zeros)
    _scale(weights[3][start:stop], windows, sides, e)
    for i in range(stop - start):
        inverse = onward(inverses, (patterns[i] * traits + windows[i]) * traits + windows[i])
        first, last = spans[2 * patterns[i]] - windows[i], spans[2 * patterns[i] + 1] - windows[i]
        given, own = onward(raw(e), i * width), onward(raw(out), i * width)
        if width == 1:
            own[0] = inverse[0] * given[0]
        elif sides == 1:
            for c in range(0, window, WIDEST):
                gather(columns, given, first, last, onward(inverse, c), traits, window - c, 1.0, zero, onward(own, c))
        else:
            for a in range(window):
                row, end = onward(inverse, a * traits), last if first <= a < last else first
                for c in range(0, sides, WIDEST):
                    target = onward(own, a * sides + c)
                    gather(columns, row, first, end, onward(given, c), sides, sides - c, 1.0, zero, target)
    _scale(weights[3][start:stop], windows, sides, out)


@kernel(forceinline=True)
def _scale(scales: np.ndarray, windows: np.ndarray, sides: int, e: np.ndarray) -> None:
    for i in range(len(scales)):
        for a in range(e.shape[1] // sides):
            for side in range(sides):
                e[i, a * sides + side] *= scales[i, windows[i] + a]
