"""What the records say of a few regressions on levels, such as groups, once the fixed effects have their part.

With Y = Z [Q J], say, that is Y'R^-1 Y - V'V, where V = L^-1 X'R^-1 Y and L L' = X'R^-1 X. V is too large to hold.
But the levels of the first fixed term are independent of each other in L, so one pass over the records, in the order
of those levels, can use up their rows of V as it goes.
"""

from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ssnpblup.linalg.rows import add_multiple, pointers
from ssnpblup.linalg.triangular import Triangular
from ssnpblup.model.design import Design
from ssnpblup.model.fixed import FixedEffects
from ssnpblup.model.residuals import ResidualWeights
from ssnpblup.runtime import threads
from ssnpblup.runtime.intrinsics import onward, prefetch, raw
from ssnpblup.runtime.jit import kernel

_CHUNK_NUMBERS = 1 << 19
_FEWEST_COLUMNS = 32
"""A record's rows of X and Z take as much room as so many columns of Y."""

Shares: TypeAlias = sp.csr_array | np.ndarray
"""A term's levels x regressions, as [Q J] is."""


def base_information(
    design: Design, weights: ResidualWeights, fixed: FixedEffects, shares: dict[int, Shares]
) -> tuple[np.ndarray, np.ndarray]:
    """The matrix and Y'R^-1 Y, for some terms by their numbers. Each has the columns of its shares x its effects."""
    size = sum(own.shape[1] * design.Z.slots[term] for term, own in shares.items()) * design.traits
    information, whole = np.zeros((2, size, size))
    if not size:
        return information, whole
    factor = fixed.factor.first_columns(int(np.count_nonzero(fixed.places // design.traits < design.X.first_rows[1])))
    # Traits that no residual links, such as those of two lactations, have no element in common.
    count, set_of_trait = connected_components(sp.csr_array(weights.inverses.any(axis=0)))
    for number in range(count):
        traits = np.flatnonzero(set_of_trait == number)
        places = (np.arange(size // design.traits)[:, None] * design.traits + traits).ravel()
        own = np.ix_(places, places)
        information[own], whole[own] = _Pass(design, weights, fixed, factor, shares, traits).run()
    return information, whole


class _Pass:
    def __init__(
        self,
        design: Design,
        weights: ResidualWeights,
        fixed: FixedEffects,
        factor: sp.csc_array,
        shares: dict[int, Shares],
        traits: np.ndarray,
    ) -> None:
        self._weights, self._traits = weights, traits
        self._X, self._Z, self._shares = design.X, design.Z, shares
        self._width = sum(own.shape[1] * design.Z.slots[term] for term, own in shares.items()) * len(traits)

        row, trait = np.divmod(fixed.places, design.traits)
        own = np.flatnonzero(np.isin(trait, traits))
        self._L, self._leading, self._rest = factor, factor.shape[1], fixed.factor.past(factor.shape[1])
        self._unknown_of = np.full((design.X.size, len(traits)), -1)
        self._unknown_of[row[own], np.searchsorted(traits, trait[own])] = own

        records = np.flatnonzero(design.patterns.observed[:, traits].sum(axis=1)[design.patterns.of_record])
        level = design.fixed_terms[0].codes[design.record[records]]
        by_level = sp.csr_array(
            (np.ones(len(level), bool), (level + 1, np.arange(len(level)))), (level.max(initial=0) + 2, len(level))
        ).indices
        self._step = max(_CHUNK_NUMBERS // max(self._width // len(traits), _FEWEST_COLUMNS), 64)
        level = level[by_level]
        cuts = np.unique(np.searchsorted(level, level[self._step :: self._step]))
        self._chunks = np.split(records[by_level], cuts[cuts > 0])

    def run(self) -> tuple[np.ndarray, np.ndarray]:
        whole, explained = np.zeros((2, self._width, self._width))
        rest = np.zeros((self._L.shape[0] - self._leading, self._width))
        for YY, VV, unknowns, left in threads.stream(self._of_chunk, len(self._chunks)):
            whole += YY
            explained += VV
            rest[unknowns - self._leading] += left
        V = self._rest.solve(rest)
        return whole - explained - V.T @ V, whole

    def _of_chunk(self, chunk: int) -> tuple[np.ndarray, ...]:
        """Y'R^-1 Y; V'V of the first term's levels; and what these leave of the other unknowns' X'R^-1 Y."""
        records = self._chunks[chunk]
        X = self._X.matrix(records)
        is_used = np.bincount(X.indices) > 0
        rows, place = np.flatnonzero(is_used), np.cumsum(is_used, dtype=X.indices.dtype) - 1
        X = sp.csr_array((X.data, place[X.indices], X.indptr), (len(records), len(rows)))
        parts = (slice(first, first + 2 * self._step) for first in range(0, max(len(records), 1), 2 * self._step))
        YY, XY = self._products(records[next(parts)], X[: 2 * self._step])
        for part in parts:  # a level with very many records
            more = self._products(records[part], X[part])
            YY, XY = YY + more[0], XY + more[1]

        unknowns = self._unknown_of[rows].ravel()
        order = np.argsort(unknowns)[np.count_nonzero(unknowns < 0) :]
        unknowns, XY = unknowns[order], XY[order]
        leading = np.searchsorted(unknowns, self._leading)
        L = self._L[:, unknowns[:leading]]
        L = sp.csc_array((L.data, np.searchsorted(unknowns, L.indices), L.indptr), (len(unknowns), leading))
        V = Triangular.of(L[:leading]).solve(XY[:leading])
        return YY, V.T @ V, unknowns[leading:], XY[leading:] - L[leading:] @ V

    def _products(self, records: np.ndarray, X: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
        """Y'R^-1 Y and X'R^-1 Y of some records."""
        traits, Y = len(self._traits), self._Y(records)
        YY, XY = np.zeros((Y.shape[1], traits, Y.shape[1], traits)), np.zeros((X.shape[1], traits, Y.shape[1], traits))
        for weight, inverse in self._shapes_of_inverse(records):
            inverse = np.ascontiguousarray(inverse)
            own = np.flatnonzero(weight)
            part = Y if len(own) == len(Y) else Y[own]
            square = part.T @ (part if (weight[own] == 1).all() else weight[own, None] * part)
            YY += square[:, None, :, None] * inverse[:, None, :]
            _add_sums((X.indptr, X.indices, X.data), own, weight, Y, inverse, XY)
        return YY.reshape(self._width, self._width), XY.reshape(X.shape[1] * traits, self._width)

    def _Y(self, records: np.ndarray) -> np.ndarray:
        """For one trait: records x (terms, regressions and slots)."""
        Z, first = self._Z.matrix(records), 0
        out = np.zeros((len(records), self._width // len(self._traits)))
        for term, shares in self._shares.items():
            rows = Z.indptr, Z.indices - int(self._Z.first_rows[term]), Z.data
            layout = first, self._Z.slots[term], self._Z.levels[term]
            if isinstance(shares, np.ndarray):
                _add_dense_shares(*rows, *layout, shares, out)
            else:
                _add_shares(*rows, *layout, (shares.indptr, shares.indices, shares.data), out)
            first += shares.shape[1] * self._Z.slots[term]
        return out

    def _shapes_of_inverse(self, records: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each record's R^-1 as a sum of weights times matrices, by pattern or by element, whichever has fewer."""
        patterns, traits = self._weights.patterns, self._traits
        pattern = patterns.of_record[records]
        present = np.flatnonzero(np.bincount(pattern))
        pairs = np.argwhere(np.tril(self._weights.inverses[present].any(axis=0)[np.ix_(traits, traits)]))
        if not len(patterns.scales) and len(present) <= len(pairs):
            return [(1.0 * (pattern == p), self._weights.inverses[p][np.ix_(traits, traits)]) for p in present]
        shapes = []
        for a, b in pairs:
            element = np.zeros((len(traits), len(traits)))
            element[a, b] = element[b, a] = 1
            shapes.append((self._weights.between(traits[a], traits[b], records), element))
        return shapes


@kernel
def _add_shares(
    starts: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    first: int,
    slots: int,
    levels: int,
    shares: tuple,
    out: np.ndarray,
) -> None:
    """`rows` are Z's rows of effects, counted from the term's first. Its columns of `out` begin at `first`."""
    share_starts, columns, amounts = pointers(shares)
    for record in range(len(out)):
        for p in range(starts[record], starts[record + 1]):
            if 0 <= rows[p] < levels * slots:
                level, slot = divmod(rows[p], slots)
                for q in range(share_starts[level], share_starts[level + 1]):
                    out[record, first + columns[q] * slots + slot] += values[p] * amounts[q]


@kernel
def _add_dense_shares(
    starts: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    first: int,
    slots: int,
    levels: int,
    shares: np.ndarray,
    out: np.ndarray,
) -> None:
    columns, source = shares.shape[1], raw(shares)
    for record in range(len(out)):
        target, ahead = onward(raw(out), record * out.shape[1] + first), min(record + 8, len(out) - 1)
        for p in range(starts[ahead], starts[ahead + 1], slots):
            prefetch(onward(source, rows[p] // slots * columns))
        for p in range(starts[record], starts[record + 1]):
            if 0 <= rows[p] < levels * slots:
                level, slot = divmod(rows[p], slots)
                for column in range(columns):
                    target[column * slots + slot] += values[p] * source[level * columns + column]


@kernel
def _add_sums(
    X: tuple, some: np.ndarray, weight: np.ndarray, Y: np.ndarray, inverse: np.ndarray, out: np.ndarray
) -> None:
    """Add the Kronecker product of X' diag(weight) Y, over `some` records, and a matrix among the traits."""
    (starts, columns, values), width, traits = pointers(X), Y.shape[1], len(inverse)
    sums = np.zeros((len(out), width))
    for record in some:
        for p in range(starts[record], starts[record + 1]):
            add_multiple(
                weight[record] * values[p], onward(raw(Y), record * width), width, onward(raw(sums), columns[p] * width)
            )
    for row in range(len(out)):
        for a in range(traits):
            for b in range(traits):
                if inverse[a, b] != 0:
                    own, factor = onward(raw(out), (row * traits + a) * width * traits + b), inverse[a, b]
                    for column in range(width):
                        own[column * traits] += factor * sums[row, column]
