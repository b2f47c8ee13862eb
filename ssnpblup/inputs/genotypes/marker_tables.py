"""Tables with a value for each marker: weights and allele frequencies."""

from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ssnpblup.errors import InputError
from ssnpblup.inputs.data import MarkerMap
from ssnpblup.inputs.findings import examples
from ssnpblup.inputs.spec.files import TableFile
from ssnpblup.inputs.tables.table import Table, read_table
from ssnpblup.inputs.tables.texts import MISSING, among, glued, show

_NAMES = {
    "marker": ("marker", "snp", "snp_id", "snp name", "name", "id"),
    "weight": ("weight", "weights"),
    "frequency": ("frequency", "freq", "p"),
    "allele": ("allele", "a1"),
}


def read_marker_values(
    source: TableFile, key: str, markers: MarkerMap, kind: Literal["weight", "frequency"]
) -> np.ndarray:
    """The value of each of `markers`. A frequency is that of the counted allele."""
    table = read_table(source, key, [*_NAMES["marker"], *_NAMES[kind]])
    marker_column, value_column = _named(table, "marker") or 1, _named(table, kind)
    other_kind = _named(table, "frequency" if kind == "weight" else "weight")
    if value_column is None and other_kind is None and len(table.names) == 2:
        value_column = 3 - marker_column
    if value_column is None or value_column == marker_column:
        raise InputError(
            f"{table.file}: {key} needs the columns 'marker' and '{kind}', by those names or as the only "
            f"two, but the file has {', '.join(repr(name[:60]) for name in table.names[:30])}"
        )
    if table.name(value_column).casefold() == "maf" and _named(table, "allele") is None:
        raise InputError(
            f"{table.file}: a minor allele frequency does not say which allele is the minor one; add a "
            "column 'allele', or give the counted allele's frequency in a column 'frequency'"
        )
    names = table.text(marker_column)
    rows = _rows_of(markers, names, table, kind)
    used = np.zeros(len(table), bool)
    used[rows] = True
    values = table.numbers(value_column)
    valid = (values >= 0) & (values <= (1 if kind == "frequency" else np.inf))
    if (used & ~valid).any():
        rule = "between 0 and 1" if kind == "frequency" else "0 or more"
        cases = glued(names, " = ", table.text(value_column))
        raise table.fault(f"every marker needs a {kind} that is {rule}. Correct these:", used & ~valid, cases)
    values = values[rows]
    if kind == "weight" and not values.any():
        raise InputError(f"{table.file}: every marker in use has a weight of 0; some must be above 0")
    if kind == "frequency" and (allele_column := _named(table, "allele")):
        return np.where(_of_other_allele(table, allele_column, rows, markers), 1 - values, values)
    return values


def _named(table: Table, role: str) -> int | None:
    return next((index + 1 for name in _NAMES[role] if (index := table.find(name)) is not None), None)


def _rows_of(markers: MarkerMap, names: pa.Array, table: Table, kind: str) -> np.ndarray:
    wanted = markers.name.cast(pa.string())
    rows = pc.index_in(wanted, names).fill_null(-1).to_numpy()
    if len(absent := np.flatnonzero(rows < 0)):
        numbered = "" if markers.named else " The genotypes name no markers, so they are numbered from 1."
        raise InputError(
            f"{table.file}: {len(absent):,} of {len(markers):,} markers have no {kind}; the file's names "
            f"look like {show(names, 0)}. Give a row for every marker that passes quality control.{numbered}"
            + examples(absent, lambda marker: show(wanted, marker))
        )
    again = pc.is_in(names, wanted).to_numpy(zero_copy_only=False)
    again[rows] = False
    if again.any():
        raise table.fault("some markers are listed a second time. Keep one row for each.", again, names)
    return rows


def _of_other_allele(table: Table, column: int, rows: np.ndarray, markers: MarkerMap) -> np.ndarray:
    """A mask of the markers whose row is for the allele that is not counted."""
    given = table.text(column).take(rows)

    def same(alleles: pa.Array) -> np.ndarray:
        return pc.equal(pc.utf8_upper(given), pc.utf8_upper(alleles)).to_numpy(zero_copy_only=False)

    counted = same(markers.allele) | among(given, MISSING)
    if len(neither := np.flatnonzero(~counted & ~same(markers.other_allele))):

        def describe(marker: int) -> str:
            return (
                f"line {table.lines[rows[marker]]}: {show(markers.name, marker)} has {show(given, marker)}, "
                f"the genotypes {show(markers.allele, marker)} and {show(markers.other_allele, marker)}"
            )

        raise InputError(
            f"{table.file}: some alleles are neither of the marker's two, perhaps from another strand or "
            "coding. Use the genotypes' alleles, or remove the allele column if every frequency is the "
            f"counted allele's.{examples(neither, describe)}"
        )
    return ~counted
