"""Tables as CSV: UTF-8, numbers in full, and the users' text kept as text."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ssnpblup.inputs.tables.ids import protect
from ssnpblup.inputs.tables.texts import is_text, joined


def table_of(leading: dict[str, Any], names: Sequence[str], values: np.ndarray) -> pa.Table:
    """`leading`, then a column of `values` for each name. NaN is left empty."""
    numbers = [pa.array(column + 0.0, from_pandas=True) for column in values.T]  # + 0.0 turns -0 into 0
    return pa.table([*leading.values(), *numbers], [*leading, *names])


def write_csv(table: pa.Table, path: Path) -> None:
    columns = [protect(joined([c])) if is_text(c.type) else c for c in table.columns]
    header = pa.table([[name] for name in protect(pa.array(table.column_names)).to_pylist()], table.column_names)
    with path.open("wb") as file:
        for part in (header, pa.table(columns, table.column_names)):
            texts = (column for column in part.columns if is_text(column.type))
            # Arrow quotes all text or none, and scripts read bare IDs more easily.
            special = any(pc.any(pc.match_substring_regex(text, '[,"\r\n]')).as_py() for text in texts)
            options = pa.csv.WriteOptions(
                include_header=False, quoting_style="needed" if special else "none", batch_size=1 << 15
            )
            pa.csv.write_csv(part, file, options)
