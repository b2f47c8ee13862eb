"""Substitutions with a sparse factor on all threads, forwards and backwards from one list of its entries.

Nodes are sorted into stages, each of which needs only earlier ones, and dealt out into a hand for each thread. A stage
has a phase for each shift between hands. In one phase, each piece reads one hand and writes another, which no other
piece touches. That holds in both directions. The list is flat, since most columns have too few entries for a loop.
"""

from typing import Any

import numpy as np

from ssnpblup.linalg.blocks import LEAST_WORK
from ssnpblup.linalg.rows import add_entries, pointers
from ssnpblup.runtime import threads
from ssnpblup.runtime.intrinsics import count_up, give_way, raw, read_counter
from ssnpblup.runtime.jit import kernel

_PIECE_WORK = 1_000
"""Entries that are worth a piece: a few microseconds, against a tenth of one to take it."""
_MOST_HANDS = 16
_DEALT_TOGETHER = 512
"""Unknowns in a row, so that two hands seldom share a cache line."""
_RUN, _REMEMBERED = 2_048, 1 << 13
"""Entries that are sorted together, whose unknowns stay in the level 1 cache. And the writes that the sort tracks."""
_TAKEN, _DONE = 0, 8  # a cache line apart

Columns = tuple[np.ndarray, np.ndarray, np.ndarray]


class StagedTriangle:
    """I + N, where L = (I + N) diag(L), for the unknowns at `places` in a longer vector."""

    def __init__(self, L: Columns, nodes: np.ndarray, places: np.ndarray, dtype: type) -> None:
        """Each column of L has its diagonal first. Rows past the last column count as columns of I.

        `nodes` are the bounds of runs of unknowns that stay together.
        """
        places, columns = places.astype(np.int32, copy=False), len(L[0]) - 1
        count = int(L[0][-1] - L[0][0]) - columns
        hands = min(threads.count(), _MOST_HANDS, 1 + count // LEAST_WORK)
        node_of = np.repeat(np.arange(len(nodes) - 1, dtype=np.int32), np.diff(nodes))
        hand_of = (places[nodes[:-1]] // _DEALT_TOGETHER % hands).astype(np.uint8)[node_of]
        stage_of, entries = _stages(L, node_of, len(nodes) - 1)
        first_pieces, strides, phases = _pieces(entries, hands)
        schedule = first_pieces[stage_of][node_of[:columns]], (strides[stage_of] > 1)[node_of[:columns]], hand_of, hands
        del node_of

        parts = np.linspace(0, columns, hands + 1).astype(int)
        counts = np.zeros((hands, len(phases)), np.int64)
        self.entries: Columns = np.empty(count, np.int32), np.empty(count, np.int32), np.empty(count, dtype)
        """Targets, sources and values of -N."""

        def deal(filling: bool) -> None:
            threads.each(
                lambda i: _deal(L, schedule, places, *parts[i : i + 2], filling, counts[i], self.entries), hands
            )

        deal(filling=False)
        bounds = np.r_[0, np.cumsum(counts.sum(axis=0))]
        counts[:] = bounds[:-1] + np.cumsum(counts, axis=0) - counts
        deal(filling=True)
        threads.each(lambda piece: _interleave(self.entries, *bounds[piece : piece + 2]), len(phases))
        before, through = np.searchsorted(phases, phases), np.searchsorted(phases, phases, side="right")
        self._forward = np.column_stack([bounds[:-1], bounds[1:], before])
        self._backward = np.column_stack([bounds[1:] - 1, bounds[:-1] - 1, len(phases) - through])[::-1].copy()
        self._hands, self.bytes = hands, sum(array.nbytes for array in self.entries)

    def solve(self, v: np.ndarray) -> None:
        """v becomes (I + N)^-1 v."""
        self._run(self.entries, self._forward, 1, v)

    def solve_transposed(self, v: np.ndarray) -> None:
        targets, sources, values = self.entries
        self._run((sources, targets, values), self._backward, -1, v)

    def _run(self, entries: tuple, pieces: np.ndarray, step: int, v: np.ndarray) -> None:
        counters = np.zeros(2 * _DONE, np.int64)
        threads.each(lambda _: _substitute(entries, pieces, step, v, counters), min(self._hands, threads.count()))


def _pieces(entries: np.ndarray, hands: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each stage's first piece and its number of them, and each piece's phase.

    Stages that are too small to share are run together, as one piece.
    """
    shared = (entries > _PIECE_WORK * hands**2) & (hands > 1)
    opens = shared | np.r_[True, shared[:-1]][: len(shared)]
    sizes = np.where(shared, hands**2, 1)
    firsts = np.cumsum(sizes * opens) - sizes
    phases = np.repeat(np.where(shared, hands, 1)[opens], np.where(shared, hands, 1)[opens])
    return firsts.astype(np.int32), sizes, np.repeat(np.arange(len(phases)), phases)


@kernel
def _stages(L: Columns, node_of: np.ndarray, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Each node's stage, and each stage's entries."""
    (starts, rows, _), node_at = pointers(L), raw(node_of)
    stages, entries, last = np.zeros(nodes, np.int32), np.zeros(nodes + 1, np.int64), 0
    for j in range(len(L[0]) - 1):
        node = node_at[j]
        entries[stages[node]] += starts[j + 1] - starts[j] - 1
        last = max(last, stages[node] + 1)
        for p in range(starts[j] + 1, starts[j + 1]):
            later = node_at[rows[p]]
            stages[later] = max(stages[later], stages[node] + (later != node))
    return stages, entries[: last + 1].copy()


@kernel
def _deal(
    L: Columns,
    schedule: tuple,
    places: np.ndarray,
    start: int,
    stop: int,
    filling: bool,
    filled: np.ndarray,
    entries: tuple,
) -> None:
    """Count the entries of some columns by piece, or put them there. A column's pieces are by shift, then by hand."""
    starts, rows, values = pointers(L)
    first_pieces, is_shared, hand_of, hands = schedule
    targets, sources, factors = pointers(entries)
    for j in range(start, stop):
        for p in range(starts[j] + 1, starts[j + 1]):
            piece = np.int64(first_pieces[j])
            if is_shared[j]:
                shift = np.int64(hand_of[rows[p]]) - np.int64(hand_of[j])
                piece += (shift + hands * (shift < 0)) * hands + hand_of[j]
            if filling:
                at = filled[piece]
                targets[at], sources[at], factors[at] = places[rows[p]], places[j], -values[p] / values[starts[j]]
            filled[piece] += 1


@kernel
def _interleave(entries: tuple, start: int, stop: int) -> None:
    """Sort runs of entries by the round in which each could first be done.

    In a plain substitution nearly every entry waits for the one before it. Unknowns that share a slot of `written`
    only wait for each other without need.
    """
    targets, sources, values = pointers(entries)
    written, rounds, starts = np.zeros(_REMEMBERED, np.int64), np.empty(_RUN, np.int64), np.empty(_RUN + 2, np.int64)
    old = np.empty(_RUN, np.int32), np.empty(_RUN, np.int32), np.empty(_RUN, entries[2].dtype)
    old_targets, old_sources, old_values = old
    for first in range(start, stop, _RUN):
        count = min(_RUN, stop - first)
        starts[: count + 2] = 0
        for i in range(count):
            target, source = targets[first + i], sources[first + i]
            # Rounds are counted from `first`, so that those of earlier runs are all in the past.
            rounds[i] = max(written[_slot(target)], written[_slot(source)], first) - first
            written[_slot(target)] = first + rounds[i] + 1
            starts[rounds[i] + 1] += 1
            old_targets[i], old_sources[i], old_values[i] = target, source, values[first + i]
        for i in range(count):
            starts[i + 1] += starts[i]
        for i in range(count):
            at, starts[rounds[i]] = first + starts[rounds[i]], starts[rounds[i]] + 1
            targets[at], sources[at], values[at] = old_targets[i], old_sources[i], old_values[i]


@kernel(inline="always")
def _slot(place: Any) -> Any:
    return np.uint32(place) & np.uint32(_REMEMBERED - 1)


@kernel
def _substitute(entries: tuple, pieces: np.ndarray, step: int, v: np.ndarray, shared: np.ndarray) -> None:
    """A piece waits only for pieces that some running thread has taken, so one thread alone gets through too."""
    counters = raw(shared)
    while True:
        piece = count_up(counters, _TAKEN)
        if piece >= len(pieces):
            return
        while read_counter(counters, _DONE) < pieces[piece, 2]:
            give_way()
        add_entries(pointers(entries), pieces[piece, 0], pieces[piece, 1], step, 1.0, raw(v), v.shape[1])
        count_up(counters, _DONE)
