"""Which columns of a table hold IDs that are known from elsewhere."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ssnpblup.inputs.tables.ids import is_unknown
from ssnpblup.inputs.tables.table import Table
from ssnpblup.inputs.tables.texts import as_numbers, joined

# Enough for a share to within a few percent, in milliseconds whatever the size of the file.
SAMPLE_ROWS = 2000
MOST_COLUMNS = 100


def sample_rows(count: int) -> np.ndarray:
    """Rows from all over a file, which may be sorted."""
    return np.unique(np.linspace(0, count - 1, min(count, SAMPLE_ROWS)).astype(np.int64))


def found_in(few: pa.Array, many: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """A mask of `few`. Only they are hashed."""
    shared = pc.unique(many.filter(pc.is_in(many, few)))
    return pc.is_in(few, shared).to_numpy(zero_copy_only=False)


@dataclass(frozen=True)
class Sample:
    """Some rows of a column."""

    texts: pa.Array
    filled: np.ndarray
    """A mask of the values that do not mean "unknown"."""
    known: np.ndarray
    """A mask of the values that are known IDs."""
    counts_rows: bool

    @property
    def share(self) -> float:
        """Of known IDs among the values that are filled."""
        return float(self.known.sum() / max(self.filled.sum(), 1))

    @property
    def distinct_ids(self) -> int:
        return len(pc.unique(self.texts.filter(self.known)))

    @property
    def has_words(self) -> bool:
        """Numbers may be IDs by chance. Other texts seldom are."""
        return bool(np.isnan(as_numbers(self.texts.filter(self.known))).any())


def samples(table: Table, numbers: list[int], known: pa.Array) -> dict[int, Sample]:
    """By the columns' numbers."""
    rows, numbers = sample_rows(len(table)), numbers[:MOST_COLUMNS]
    texts = [table.columns[number - 1].take(rows).combine_chunks() for number in numbers]
    found = found_in(joined(texts), known).reshape(len(numbers), -1)
    result = {}
    for number, column, is_known in zip(numbers, texts, found, strict=True):
        offsets = as_numbers(column) - rows
        counts_rows = bool((offsets == 1).all() or (offsets == 0).all())
        result[number] = Sample(column, is_known | ~is_unknown(column, ()), is_known, counts_rows)
    return result
