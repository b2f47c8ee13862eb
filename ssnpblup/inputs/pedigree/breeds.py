"""The column `pedigree.breed`: a breed's name, or shares such as `AN:0.75 HE:0.25`."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp

from ssnpblup.errors import InputError
from ssnpblup.inputs.data import Breeds
from ssnpblup.inputs.findings import Findings, examples, log
from ssnpblup.inputs.pedigree.rows import Pedigree
from ssnpblup.inputs.spec.fields import Column
from ssnpblup.inputs.spec.matrices import listing
from ssnpblup.inputs.spec.pedigree import PedigreeFile
from ssnpblup.inputs.tables.ids import is_unknown
from ssnpblup.inputs.tables.texts import among, as_numbers, encode, matches, show, twin_levels
from ssnpblup.pedigree.breeds import composition
from ssnpblup.pedigree.pedigree import half_shares

MOST_BREEDS = 100
_OWN_COLUMNS = ("animal", "heterosis", "recombination")
_SHARE = r"\s*:\s*((?:\d+[.,]?\d+|[.,]?\d+)(?:[eE]-\d+)?)\s*%?[\s,;+|/]*"
_BETWEEN = "\x1f"
_ROUNDING = 0.02
"""Of shares that are to add up to 1, as three times 0.33 do."""


def read_breeds(pedigree: Pedigree, source: PedigreeFile, column: Column, findings: Findings) -> Breeds:
    """A cell counts only where it is that of an unknown parent, or of a parent with no row."""
    table, parents, with_row = pedigree.table, pedigree.animals.parents, len(pedigree.first_row)
    texts = table.text(column)
    codes, cells = encode(texts)
    lacks_parent = parents.min(axis=1) < 0
    is_read = (lacks_parent | (parents.max(axis=1) >= with_row))[pedigree.owner]
    is_empty = is_unknown(cells, source.unknown)[codes]
    if (empty := is_empty & lacks_parent[pedigree.owner]).any():
        problem = (
            f"some animals have an unknown parent, and no breed in {table.described(column)}, where `NA` and "
            "an unknown parent's codes mean none. Give that parent's breed; where nobody knows it, any name such as "
            "`other` is a breed of its own."
        )
        raise table.fault(problem, empty, pedigree.animals.ids.take(pedigree.owner))

    used, codes[is_read & ~is_empty] = np.unique(codes[is_read & ~is_empty], return_inverse=True)
    codes[~is_read | is_empty] = len(used)
    names, of_cells, is_wrong = _parsed(cells.take(used))
    if is_wrong.any():
        problem = (
            f"{table.described(column)} must hold a breed's name, or shares that add up to 1 or 100, such as "
            f"`AN:0.75 HE:0.25`. No breed can be called {listing(list(_OWN_COLUMNS))}."
        )
        raise table.fault(problem, np.r_[is_wrong, False][codes], texts)
    _check_names(names, pedigree, column, findings)
    of_cells.resize(len(used) + 1, len(names))
    stated = of_cells[pedigree.per_animal(codes.astype(float), column, len(used)).astype(int)]
    stated = _with_rowless_parents(stated, pedigree, findings)
    log.info(f"{table.file}: the breeds are {listing(names.to_pylist())}, from {table.described(column)}")
    return Breeds(names.to_pylist(), stated, *composition(parents, stated, pedigree.animals.selfings))


def _parsed(cells: pa.Array) -> tuple[pa.Array, sp.csr_array, np.ndarray]:
    """The breeds in order, cells x breeds, and a mask of the cells that cannot be read."""
    cells = pc.replace_substring_regex(cells, "^([^:]*)$", r"\1:1")
    marked = pc.replace_substring_regex(cells, _SHARE, rf":\1{_BETWEEN}")
    items = pc.split_pattern(pc.utf8_rtrim(marked, _BETWEEN), _BETWEEN)
    cell, pairs = pc.list_parent_indices(items).to_numpy(), pc.list_flatten(items)
    names = pc.replace_substring_regex(pairs, ":[^:]*$", "")
    shares = np.nan_to_num(as_numbers(pc.replace_substring_regex(pairs, "^.*:", "")), nan=-1)
    is_odd = (shares < 0) | ~matches(pairs, "^[^:]+:[^:]+$") | among(names, _OWN_COLUMNS)
    totals = np.bincount(cell, shares, len(cells))
    adds_up = np.minimum(np.abs(totals - 1), np.abs(totals / 100 - 1)) <= _ROUNDING + 1e-9
    breed, distinct = encode(names)
    order = pc.sort_indices(distinct).to_numpy()
    entries = shares / np.where(adds_up, totals, 1)[cell], (cell, np.argsort(order)[breed])
    is_wrong = ~adds_up | (np.bincount(cell, is_odd, len(cells)) > 0)
    return distinct.take(order), sp.csr_array(entries, (len(cells), len(distinct))), is_wrong


def _check_names(names: pa.Array, pedigree: Pedigree, column: Column, findings: Findings) -> None:
    table = pedigree.table
    if len(names) > MOST_BREEDS:
        raise InputError(
            f"{table.file}: {table.described(column)} has {len(names):,} breeds, such as {show(names, 0)} and "
            f"{show(names, len(names) - 1)}, and the limit is {MOST_BREEDS}. Check pedigree.breed, or merge rare ones."
        )
    if twins := twin_levels(names):
        findings.warn(
            f"{table.file}: {twins} in {table.described(column)} are taken as different breeds, whose cross has "
            "heterosis; if they are the same, spell them alike",
            name="level-twins",
        )
    if crosses := [name for name in names.to_pylist() if _is_a_cross(name, names.to_pylist())]:
        findings.warn(
            f"{table.file}: {listing(crosses)} in {table.described(column)} are taken as pure breeds of their own. If "
            "they are crosses, write them as shares, such as `AN:0.5 HE:0.5`.",
            name="cross-as-breed",
        )


def _is_a_cross(name: str, names: list[str]) -> bool:
    """Such as `HOxJE` beside HO and JE, `50% HO`, or `HO 50 JE 50`."""
    others = "|".join(re.escape(other) for other in names if other != name and not other.isdigit())
    is_made_of_others = others and re.fullmatch(rf"[\W\d]*(?:{others})(?:[\W\d_xX]*(?:{others})){{1,7}}[\W\d]*", name)
    return bool(is_made_of_others) or "%" in name or len(re.findall(r"(?<!\S)\d[\d.,/]*(?!\S)", name)) > 1


def _with_rowless_parents(stated: sp.csr_array, pedigree: Pedigree, findings: Findings) -> sp.csr_array:
    """As an unknown parent does, such a parent takes its breed from its offspring: their average."""
    parents, with_row = pedigree.animals.parents, len(pedigree.first_row)
    if with_row == len(parents):
        return stated
    sums = half_shares(parents, len(parents))[:, with_row:].T @ stated
    totals = sums.sum(axis=1)

    def describe(number: int) -> str:
        parent = with_row + number
        offspring = int((parents == parent).any(axis=1).argmax())
        return f"{show(pedigree.animals.ids, parent)}, parent of {pedigree.described(offspring)}"

    if len(lost := np.flatnonzero(totals == 0)):
        raise InputError(
            f"{pedigree.table.file}: some parents have no row, and their offspring no breed. Give those parents rows "
            "with their breeds." + examples(lost, describe)
        )
    averages = sp.csr_array(sp.diags_array(1 / totals) @ sums)
    if averages.shape[1] > 1:
        findings.warn(
            f"{pedigree.table.file}: {len(totals):,} parent(s) have no row, and are taken to be of their offspring's "
            "breed. If those can be crosses, give the parents rows with their breeds."
            + examples(np.arange(len(totals)), describe),
            name="breed-from-offspring",
        )
    return sp.vstack([stated[:with_row], averages], format="csr")
