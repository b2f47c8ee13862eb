"""A design matrix for one trait. That of all traits is its Kronecker product with I, and is never formed."""

import weakref
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ssnpblup.linalg import kinds
from ssnpblup.linalg.blocks import LEAST_WORK, wide
from ssnpblup.linalg.kinds import add_product, chunk_rows
from ssnpblup.linalg.rows import SparseRows
from ssnpblup.runtime import threads
from ssnpblup.runtime.jit import kernel

_NO_REST = np.zeros(0, np.int64), np.zeros(0, np.int32), np.zeros(0)


@dataclass(frozen=True)
class Coefficients:
    table: np.ndarray
    lines: np.ndarray
    """Each record's line of the table. Days in milk, for one, have a few hundred values."""


@dataclass(frozen=True)
class Loading:
    """How records load on a term that has `slots` rows of effects at each level."""

    levels: int
    codes: Sequence[np.ndarray]
    """For each kind of effect, such as direct and maternal, each record's level or -1."""
    coefficients: Coefficients | None
    several: sp.csr_array | None = None
    """Records x levels, for one more kind of effect, of which a record has a weighted sum over several levels."""

    @property
    def per_kind(self) -> int:
        return 1 if self.coefficients is None else self.coefficients.table.shape[1]

    @property
    def slots(self) -> int:
        return (len(self.codes) + (self.several is not None)) * self.per_kind


class Incidence:
    """Records x rows of effects: term after term, level after level. A row of effects has a column for each trait."""

    def __init__(self, loadings: list[Loading], records: np.ndarray) -> None:
        self.levels, self.slots = [term.levels for term in loadings], [term.slots for term in loadings]
        self.first_rows = np.cumsum([0, *(term.levels * term.slots for term in loadings)])
        self.size = int(self.first_rows[-1])
        self.records, self.kinds = len(records), self._kinds(loadings, records)
        self._rest: sp.csr_array | None = None
        self._rows: Callable[[], SparseRows | None] = lambda: None
        for term, first in zip(loadings, self.first_rows, strict=False):
            if term.several is not None:
                self._add_rest(self._sums(term, term.several[records], int(first), records))

    def with_terms(self, matrix: sp.sparray, levels: Sequence[int], slots: Sequence[int]) -> "Incidence":
        """With more terms, which are given together as records x rows of effects."""
        wider = copy(self)
        vars(wider).pop("node_of_row", None)
        wider.levels, wider.slots = [*self.levels, *levels], [*self.slots, *slots]
        wider.first_rows = np.cumsum([0, *np.multiply(wider.levels, wider.slots)])
        wider.size, wider._rest, wider._rows = int(wider.first_rows[-1]), None, lambda: None
        before = sp.csr_array((self.records, self.size)) if self._rest is None else self._rest
        wider._add_rest(sp.hstack([before, matrix], "csr"))
        return wider

    @property
    def bytes(self) -> int:
        return sum(array.nbytes for array in (self.kinds.numbers, self.kinds.tables, *self.kinds.rest))

    def matrix(self, records: np.ndarray | slice = slice(None)) -> sp.csr_array:
        """The rows of some records, or of all. That takes many times the memory of `kinds`."""
        some = (
            np.arange(*records.indices(self.records))
            if isinstance(records, slice)
            else records.astype(np.int64, copy=False)
        )
        starts, columns, values = kinds.sparse_rows(self.kinds, some)
        matrix = sp.csr_array(
            (values, columns, starts.astype(sp.get_index_dtype(maxval=len(values)))), (len(some), self.size)
        )
        return matrix if self._rest is None else matrix + self._rest[some]

    @property
    def rows(self) -> SparseRows:
        """The whole `matrix`, which is shared as long as anything holds it."""
        rows = self._rows() or SparseRows(self.matrix())
        self._rows = weakref.ref(rows)
        return rows

    def __matmul__(self, v: np.ndarray) -> np.ndarray:
        out = np.zeros((self.records, *v.shape[1:]))
        self.add_product(1.0, v, out)
        return out

    def add_product(self, factor: float, v: np.ndarray, out: np.ndarray, first: int = 0) -> None:
        """Add `factor` times the product with v to `out`, which is contiguous and begins at the record `first`."""
        assert out.flags.c_contiguous
        if out.size and self.size:
            target = wide(out)
            v = np.ascontiguousarray(v, float).reshape(-1, target.shape[1])
            threads.split(
                lambda *span: _add(self.kinds, factor, v, target, first, *span), len(out), LEAST_WORK // v.shape[1]
            )

    def by_term(self, effects: np.ndarray) -> Iterator[np.ndarray]:
        """Views of rows x traits x right-hand sides, as levels x (slots and traits) x right-hand sides."""
        for first, levels, slots in zip(self.first_rows, self.levels, self.slots, strict=False):
            yield effects[first : first + levels * slots].reshape(levels, slots * effects.shape[1], effects.shape[2])

    @cached_property
    def node_of_row(self) -> np.ndarray:
        """A node is a level of a term. They are numbered through all terms."""
        return np.repeat(np.arange(sum(self.levels), dtype=np.int32), np.repeat(self.slots, self.levels))

    def records_by_node(self) -> tuple[np.ndarray, np.ndarray]:
        """Starts, and the records that load on each node."""
        return _records_by_node(*self.rows.arrays[:2], self.node_of_row, sum(self.levels))

    def _kinds(self, loadings: list[Loading], records: np.ndarray) -> kinds.Kinds:
        described: list[list[int]] = []
        numbers: list[np.ndarray] = []
        tables, is_common = [np.ones(1)], True
        for term, first in reversed(list(zip(loadings, self.first_rows, strict=False))):
            lines, table = kinds.NONE, 0
            if term.coefficients:
                lines, table = len(numbers), sum(map(len, tables))
                own_lines, own_table = term.coefficients.lines[records], term.coefficients.table
                if 4 * len(own_table) > len(records):  # in the records' order, a long table is read in one run
                    own_lines, own_table = np.arange(len(records)), own_table[own_lines]
                numbers.append(own_lines.astype(np.int32, copy=False))
                tables.append(own_table.ravel())
            is_common &= term.levels == len(term.codes) == 1 and term.several is None and not term.codes[0].any()
            for kind, codes in reversed(list(enumerate(term.codes))):
                column = int(first) + kind * term.per_kind
                described.insert(0, [kinds.NONE if is_common else len(numbers), lines, table, term.per_kind, column])
                if not is_common:
                    own = codes[records].astype(np.int32)
                    numbers.append(np.where(own >= 0, own * np.int32(term.slots) + np.int32(column), kinds.NONE))
        stacked = np.array(numbers or [np.zeros(len(records))], np.int32)
        counting = np.arange(max(term.per_kind for term in loadings), dtype=np.int32)
        return kinds.Kinds(
            np.array(described, np.int64).reshape(-1, 5), stacked, np.concatenate(tables), _NO_REST, counting
        )

    def _add_rest(self, more: sp.csr_array) -> None:
        self._rest = more if self._rest is None else self._rest + more
        self.kinds = self.kinds._replace(rest=SparseRows(self._rest).arrays)

    def _sums(self, term: Loading, several: sp.csr_array, first: int, records: np.ndarray) -> sp.csr_array:
        """The entries of a term's last kind."""
        slots = np.arange(term.slots - term.per_kind, term.slots, dtype=np.int32)
        columns = first + several.indices[:, None] * term.slots + slots
        own = term.coefficients
        coefficients = own.table[own.lines[records]] if own else np.ones((len(records), 1))
        values = np.repeat(coefficients, np.diff(several.indptr), axis=0) * several.data[:, None]
        starts = several.indptr.astype(sp.get_index_dtype(maxval=values.size)) * term.per_kind
        sums = sp.csr_array((values.ravel(), columns.ravel(), starts), (len(records), self.size))
        sums.sort_indices()  # so that the whole is sorted, and a record's terms stay in order
        return sums


@kernel
def _add(M: kinds.Kinds, factor: float, v: np.ndarray, out: np.ndarray, offset: int, start: int, stop: int) -> None:
    step = chunk_rows(v.shape[1])
    whole = np.zeros(step, np.int64)
    for first in range(start, stop, step):
        add_product(M, offset + first, offset + min(first + step, stop), factor, v, out[first:], whole)


@kernel
def _records_by_node(
    starts: np.ndarray, columns: np.ndarray, node_of_row: np.ndarray, nodes: int
) -> tuple[np.ndarray, np.ndarray]:
    ends, records = np.zeros(nodes + 2, np.int64), np.empty(0, np.int32)
    for counting in (True, False):
        latest = np.full(nodes, -1, np.int32)
        for record in range(len(starts) - 1):
            for p in range(starts[record], starts[record + 1]):
                node = node_of_row[columns[p]]
                if latest[node] != record:
                    latest[node] = record
                    if counting:
                        ends[node + 2] += 1
                    else:
                        records[ends[node + 1]] = record
                        ends[node + 1] += 1
        if counting:
            for node in range(nodes):
                ends[node + 2] += ends[node + 1]
            records = np.empty(ends[-1], np.int32)
    return ends[:-1], records
