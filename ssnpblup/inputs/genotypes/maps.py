"""Marker maps, and the other small files of words that come with genotypes."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ssnpblup.errors import InputError, place
from ssnpblup.inputs.data import MarkerMap
from ssnpblup.inputs.genotypes.lines import read_lines
from ssnpblup.inputs.genotypes.source import mask, refuse_blanks, refuse_repeats
from ssnpblup.inputs.tables.texts import index_in

NAME_HEADERS = ("snpid", "snpname", "name", "snp", "marker", "markername", "id")
"""Best first: in Illumina's map, `SNP` holds the alleles."""
CHROMOSOME_HEADERS = ("chr", "chrom", "chromosome")
POSITION_HEADERS = ("pos", "position", "bp", "mapinfo")


def blank(count: int) -> pa.Array:
    return pa.repeat("", count)


def numbered_markers(count: int) -> MarkerMap:
    names = pa.array(np.arange(1, count + 1)).cast(pa.string())
    return MarkerMap(names, blank(count), blank(count), blank(count), blank(count), named=False)


def named_markers(names: pa.Array) -> MarkerMap:
    return replace(numbered_markers(len(names)), name=names, named=True)


def known_alleles(alleles: pa.Array) -> pa.Array:
    """Upper case, and empty for the codes of an allele that was never seen."""
    return pc.if_else(pc.is_in(alleles, pa.array(["0", "."])), "", pc.ascii_upper(alleles))


def names_or_places(names: pa.Array, chromosome: pa.Array, position: pa.Array) -> pa.Array:
    return pc.if_else(pc.equal(names, "."), pc.binary_join_element_wise(chromosome, position, ":"), names)


def refuse_repeated_markers(path: Path, names: pa.Array, numbers: np.ndarray, unit: str = "line") -> None:
    refuse_blanks(path, names, numbers, unit)
    refuse_repeats(
        names,
        f"{path}: two markers have the same name",
        lambda i: f"{unit} {numbers[i]}",
        "Markers are matched by name: remove one of each pair, or rename it.",
    )


def header_key(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower())


def find_column(header: list[str], keys: tuple[str, ...]) -> int | None:
    found = [header_key(name) for name in header]
    return next((found.index(key) for key in keys if key in found), None)


def _read_text(path: Path) -> tuple[pa.Array, np.ndarray]:
    blocks = [(lines.strings(), lines.number) for lines in read_lines(path)]
    if not blocks:
        raise InputError(f"{path}: the file is empty. Check that it was copied whole.")
    texts, numbers = zip(*blocks, strict=True)
    return pa.concat_arrays(texts), np.concatenate(numbers)


def _columns(path: Path, words: pa.Array, lines: np.ndarray, count: int, exact: bool) -> list[pa.Array]:
    found = pc.list_value_length(words).to_numpy()
    wrong = np.flatnonzero(found != count if exact else found < count)
    if len(wrong):
        row = int(wrong[0])
        raise InputError(
            f"{place(path, lines[row])}: {found[row]} columns where {count} are needed, in "
            f"{' '.join(words[row].as_py())[:80]!r}. Fill every column, and put no space in a name."
        )
    return [pc.utf8_trim(pc.list_element(words, column), ' "') for column in range(count)]


def read_columns(path: Path, count: int) -> tuple[list[pa.Array], np.ndarray]:
    """A file with no header and `count` words to a line: its columns, and its line numbers."""
    text, lines = _read_text(path)
    return _columns(path, pc.ascii_split_whitespace(text), lines, count, exact=True), lines


def read_map(path: Path) -> MarkerMap:
    """Names and places. Alleles are not taken: a map does not say which one a genotype file counts."""
    text, lines = _read_text(path)
    separator = next((mark for mark in ",;" if mark in text[0].as_py()), None)
    tabbed = "\t" in text[0].as_py() and find_column(text[0].as_py().split("\t"), NAME_HEADERS) is not None
    separator = "\t" if tabbed else separator
    words = pc.split_pattern(text, separator) if separator else pc.ascii_split_whitespace(text)
    header = words[0].as_py()
    named = [find_column(header, keys) for keys in (NAME_HEADERS, CHROMOSOME_HEADERS, POSITION_HEADERS)]
    if named[0] is not None:
        words, lines = words[1:], lines[1:]
        columns = _columns(path, words, lines, max(i for i in named if i is not None) + 1, exact=False)
        name, chromosome, position = (blank(len(words)) if i is None else columns[i] for i in named)
    elif len(header) in (3, 4, 6) and re.fullmatch(r"[-+.\deE]+", header[2].strip('"')):
        columns = _columns(path, words, lines, len(header), exact=True)
        chromosome, name, position = columns[0], columns[1], columns[min(3, len(header) - 1)]
        if _blupf90_layout(columns):
            # Its first column is any number, which BLUPF90 does not use.
            name = columns[3] if len(header) > 3 else numbered_markers(len(name)).name
            chromosome, position = columns[1], columns[2]
    else:
        raise InputError(
            f"{place(path, lines[0])}: {text[0].as_py()[:80]!r} does not begin a marker map. Give the header "
            "SNP_ID CHR POS, an Illumina SNP map, or PLINK's four columns with no header."
        )
    name = names_or_places(name, chromosome, position)
    refuse_repeated_markers(path, name, lines)
    return replace(named_markers(name), chromosome=chromosome, position=position)


def _blupf90_layout(columns: list[pa.Array]) -> bool:
    """Number, chromosome, position and perhaps a name, where PLINK has chromosome, name and positions."""

    def all_numbers(column: pa.Array) -> bool:
        return bool(mask(pc.match_substring_regex(column, r"^[-+]?[\d.]+([eE][-+]?\d+)?$")).all())

    first, second = columns[:2]
    if not all_numbers(first) or "." in second.unique()[:100].to_pylist():
        return False
    if len(columns) == 4 and all_numbers(second) and not all_numbers(columns[3]):
        return True
    return len(second.unique()) < len(first.unique()) and len(second.unique()) <= len(second) / 2 + 1


def map_in_order(path: Path, count: int, genotypes: Path) -> MarkerMap:
    """The map of a file whose markers have no names."""
    markers = read_map(path)
    if len(markers) != count:
        raise InputError(
            f"{path} lists {len(markers):,} markers, but {genotypes} has {count:,}. "
            "Give the map of that file, with a row for each marker in the same order."
        )
    return replace(markers, named=not markers.name.equals(numbered_markers(count).name))


def placed(markers: MarkerMap, places: MarkerMap) -> tuple[MarkerMap, int]:
    """The markers with the chromosome and position that `places` has by name, and how many it lacks."""
    index = index_in(markers.name, places.name)
    found = pa.array(index, mask=index < 0)
    chromosome = pc.coalesce(places.chromosome.take(found), markers.chromosome)
    position = pc.coalesce(places.position.take(found), markers.position)
    return replace(markers, chromosome=chromosome, position=position), found.null_count
