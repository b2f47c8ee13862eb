"""The Illumina final report that has a row for each call, grouped by sample or by marker."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ssnpblup.errors import InputError, place
from ssnpblup.inputs.data import MarkerMap
from ssnpblup.inputs.findings import Findings, log
from ssnpblup.inputs.genotypes.letters import ADVICE, BIT_OF_BYTE, NOT_A_LETTER, AlleleCounter, faulty_pairs
from ssnpblup.inputs.genotypes.lines import Lines, byte_set
from ssnpblup.inputs.genotypes.maps import (
    CHROMOSOME_HEADERS,
    POSITION_HEADERS,
    blank,
    find_column,
    header_key,
    named_markers,
)
from ssnpblup.inputs.genotypes.source import GenotypeSource, mask, refuse_repeats
from ssnpblup.inputs.genotypes.store import Store
from ssnpblup.inputs.spec.genotypes import GenotypeFiles
from ssnpblup.inputs.tables.texts import index_in

CODINGS = ("ab", "top", "forward", "plus", "design")
"""The allele columns that a report may have, best first."""
GRID_CELLS = 4 << 20
SORT_ADVICE = "Keep one sample of each animal, put each chip in a file of its own, and sort the rows by sample."


def read_call_rows(
    header: Lines,
    separator: str,
    blocks: Iterator[Lines],
    spec: GenotypeFiles,
    like: MarkerMap | None,
    store: Store,
    findings: Findings,
) -> tuple[GenotypeSource, list[AlleleCounter]]:
    """The rows come in groups that share the `outer` column. The first group lists every `inner` value."""
    path = header.path
    first_rows = next(blocks)
    names = header.whole(0).split(separator)
    coding = spec.allele_columns or _best_coding(names, first_rows, separator, like)
    columns = _find_columns(header, names, coding, spec.sample_column)
    log.info(f"{path}: IDs from {names[columns['sample']]!r}, calls from {names[columns['first']]!r} and its pair")
    tables = (_parse_rows(lines, separator, columns) for lines in chain([first_rows], blocks))
    opening = pa.concat_tables(islice(tables, 2))
    by_marker = len(opening) > 1 and opening["sample"][0] != opening["sample"][1]
    outer, inner = ("marker", "sample") if by_marker else ("sample", "marker")

    first_group = None
    heads, counters, calls = [], [], 0
    for table, starts in _whole_groups(chain([opening], tables), outer):
        if first_group is None:
            first_group = table.take(np.arange(starts[1]))
            counters = [] if by_marker else [AlleleCounter(len(first_group))]
        heads.append(table.take(starts[:-1]))
        calls += len(table)
        for first, second in _grids(path, table, starts, inner, _column(first_group, inner)):
            if by_marker:
                counters.append(AlleleCounter(len(first)))
                store.add_markers(counters[-1].codes(first.T, second.T).T)
            else:
                store.add_animals(counters[0].codes(first, second))

    groups = pa.concat_tables(heads)
    refuse_repeats(
        _column(groups, outer),
        f"{path}: the same {outer} is reported twice",
        lambda i: f"line {groups['line'][i]}",
        SORT_ADVICE,
    )
    samples, sites = (first_group, groups) if by_marker else (groups, first_group)
    ids = _column(samples, "sample")
    markers = replace(
        named_markers(_column(sites, "marker")),
        chromosome=_column(sites, "chromosome"),
        position=_column(sites, "position"),
    )
    if absent := len(ids) * len(markers) - calls:
        findings.warn(
            f"{path}: {absent:,} calls have no row, and count as missing. The report may be cut short.",
            name="report-incomplete",
        )
    if spec.sample_column is None and re.fullmatch(r"\d+_R\d\dC\d\d", ids[0].as_py()):
        findings.warn(
            f"{path}: sample IDs such as {ids[0]} are places on a chip. If another column holds the animals' "
            "IDs, name it in `genotypes.sample_column`.",
            name="chip-places-as-ids",
        )
    return GenotypeSource(ids, markers, [path], store.rows, store.close), counters


def _column(table: pa.Table, name: str) -> pa.Array:
    return table[name].combine_chunks() if name in table.column_names else blank(len(table))


def _best_coding(names: list[str], rows: Lines, separator: str, like: MarkerMap | None) -> str:
    """The first of the report's codings, or the one whose alleles agree most often with those of `like`."""
    keys = [header_key(name) for name in names]
    codings = [name for name in CODINGS if {f"allele1{name}", f"allele2{name}"} <= set(keys)]
    if len(codings) < 2 or like is None or "snpname" not in keys:
        return codings[0] if codings else ""
    fields, _ = rows.split(len(keys), byte_set(separator), merge=False)
    index = index_in(fields[keys.index("snpname")].strings(), like.name)
    known = like.take(index[index >= 0])

    def agreeing(coding: str) -> int:
        columns = (fields[keys.index(f"allele{i}{coding}")].strings().filter(index >= 0) for i in (1, 2))
        return sum(
            int(mask(pc.equal(column, alleles)).sum())
            for column in columns
            for alleles in (known.allele, known.other_allele)
        )

    return max(codings, key=agreeing)


def _find_columns(header: Lines, names: list[str], coding: str, sample_column: str | None) -> dict[str, int]:
    wanted = {
        "sample": (header_key(sample_column),) if sample_column else ("sampleid", "samplename"),
        "marker": ("snpname",),
        "first": (f"allele1{coding}",),
        "second": (f"allele2{coding}",),
        "chromosome": CHROMOSOME_HEADERS,
        "position": POSITION_HEADERS,
    }
    found = {role: find_column(names, choices) for role, choices in wanted.items()}
    if None in (found["sample"], found["marker"], found["first"], found["second"]):
        raise InputError(
            f"{header.place(0)}: a final report needs the columns SNP Name, {sample_column or 'Sample ID'}, "
            f"Allele1 and Allele2 in the coding {coding or 'AB, Top, Forward, Plus or Design'}, but has "
            f"{', '.join(names)[:300]}. Export it again with them."
        )
    return {role: column for role, column in found.items() if column is not None}


def _parse_rows(lines: Lines, separator: str, columns: dict[str, int]) -> pa.Table:
    fields, _ = lines.split(max(columns.values()) + 1, byte_set(separator), merge=False)
    text = {role: fields[column].strings() for role, column in columns.items()}
    first, second = _allele_bits(text["first"]), _allele_bits(text["second"])
    unnamed = mask(pc.equal(text["sample"], "")) | mask(pc.equal(text["marker"], ""))
    faulty = np.flatnonzero(faulty_pairs(first, second) | unnamed)
    if len(faulty):
        row = {role: column[faulty[0]].as_py()[:40] for role, column in text.items()}
        raise InputError(
            f"{lines.place(faulty[0])}: sample {row['sample']!r} has {row['first']!r} and {row['second']!r} "
            f"at marker {row['marker']!r}, which is no complete call. {ADVICE} Check for a file cut short."
        )
    return pa.table(text | {"first": first, "second": second, "line": lines.number})


def _allele_bits(alleles: pa.Array) -> np.ndarray:
    index = index_in(alleles, pa.array(list(map(chr, range(128)))))
    return np.where(index < 0, np.uint16(NOT_A_LETTER), BIT_OF_BYTE[index])


def _whole_groups(tables: Iterable[pa.Table], key: str) -> Iterator[tuple[pa.Table, np.ndarray]]:
    """The rows again, never parting equal neighbours, with each group's first row and then the end."""
    held: list[pa.Table] = []
    for table in tables:
        rows = pa.concat_tables([*held, table])
        changes = np.flatnonzero(pc.not_equal(rows[key][1:], rows[key][:-1]).to_numpy()) + 1
        starts = np.append(0, changes)
        if len(changes):
            yield rows[: starts[-1]], starts
        held = [rows[starts[-1] :]]
    yield held[0], np.array([0, len(held[0])])


def _grids(path: Path, table: pa.Table, starts: np.ndarray, inner: str, known: pa.Array) -> Iterator[np.ndarray]:
    """Allele bits of shape (2, groups, known), 0 where there is no row, a few groups at a time."""

    def fault(row: int, problem: str) -> InputError:
        return InputError(
            f"{place(path, table['line'][row].as_py())}: sample {table['sample'][row].as_py()!r} at marker "
            f"{table['marker'][row].as_py()!r} {problem}. {SORT_ADVICE}"
        )

    column = index_in(_column(table, inner), known)
    if column.min() < 0:
        raise fault(int(column.argmin()), f"brings a {inner} that the report's first group of rows lacks")
    alleles = np.stack([table["first"].to_numpy(), table["second"].to_numpy()])
    step = max(1, GRID_CELLS // len(known))
    for first in range(0, len(starts) - 1, step):
        bounds = starts[first : first + step + 1]
        rows = np.arange(bounds[0], bounds[-1])
        cell = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds)) * len(known) + column[rows]
        repeated = np.flatnonzero(np.bincount(cell)[cell] > 1)
        if len(repeated):
            raise fault(int(rows[repeated[-1]]), "is reported twice")
        grid = np.zeros((2, (len(bounds) - 1) * len(known)), np.uint16)
        grid[:, cell] = alleles[:, rows]
        yield grid.reshape(2, -1, len(known))
