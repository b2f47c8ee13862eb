"""The levels of a further effect: those that the records have, or those of its structure."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from ssnpblup.errors import InputError
from ssnpblup.inputs.data import Classes, LevelMatrix, Levels
from ssnpblup.inputs.findings import Findings, examples
from ssnpblup.inputs.records.columns import Factor, combine
from ssnpblup.inputs.tables.ids import difference, lookalikes
from ssnpblup.inputs.tables.texts import encode, first_rows, index_in, joined, show, twin_levels


def pooled(factors: list[Factor], rows: np.ndarray, file: Path, findings: Findings) -> Classes:
    """Columns that share one set of levels. The codes are those of one column after another."""
    renumbered, levels = encode(joined([factor.levels for factor in factors]))
    firsts = np.cumsum([0, *(len(factor.levels) for factor in factors)])
    codes = np.concatenate([renumbered[first + f.codes[rows]] for first, f in zip(firsts, factors, strict=False)])
    absent = np.concatenate([factor.absent[rows] for factor in factors])
    classes = combine([Factor(", ".join(f.name for f in factors), codes, levels, absent)], np.arange(len(codes)))
    if twins := twin_levels(classes.levels):
        findings.warn(
            f"{file}: the columns {classes.name} share their levels, and {twins} there are taken as different ones. "
            "If they are the same, spell them alike in all those columns.",
            name="level-twins",
        )
    return classes


def among_those_of(matrix: LevelMatrix, classes: Classes, file: Path, lines: np.ndarray) -> Classes:
    """With the matrix's levels for its own. `file` and `lines` are those of the records."""
    found = index_in(classes.levels, matrix.names)
    if len(lacking := np.flatnonzero(found < 0)):
        first = first_rows(classes.codes + 1, len(found) + 1)[1:] % len(lines)
        twins = lookalikes(classes.levels.take(lacking), matrix.names)

        def describe(case: int) -> str:
            level, words = lacking[case], ""
            if twins[case] >= 0:
                cause = difference(classes.levels[level].as_py(), matrix.names[twins[case]].as_py())
                words = f" against {show(matrix.names, twins[case])} ({cause})"
            return f"line {lines[first[level]]}: {show(classes.levels, level)}{words}"

        raise InputError(
            f"{file}: {len(lacking):,} of the {len(found):,} levels of {classes.name!r} are not in {matrix.file}, "
            f"whose levels look like {show(matrix.names, 0)}. Add them there, spell them alike, or remove their "
            "records." + examples(np.arange(len(lacking)), describe)
        )
    return replace(classes, codes=np.r_[found, -1][classes.codes], levels=matrix.names)


def levels_of(classes: Classes, weights: list[np.ndarray] | None, matrix: LevelMatrix | None) -> Levels:
    """With `weights`, one array for each pooled column, a record loads on the level of every column."""
    if weights is None:
        return Levels(classes.levels, classes.codes, matrix=matrix)
    records, values = len(weights[0]), np.nan_to_num(np.concatenate(weights))
    cells = np.flatnonzero(classes.codes >= 0)
    members = sp.csr_array((values[cells], (cells % records, classes.codes[cells])), (records, len(classes.levels)))
    return Levels(classes.levels, np.full(records, -1), members, matrix)
