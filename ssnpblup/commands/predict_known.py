"""Newly genotyped animals that the run knew without a genotype, and whose records and offspring must go on counting."""

from pathlib import Path

import numpy as np
import pyarrow as pa

from ssnpblup.errors import InputError
from ssnpblup.inputs.findings import Findings, examples
from ssnpblup.inputs.tables.texts import index_in
from ssnpblup.results.published import read_published
from ssnpblup.results.stored import StoredRun
from ssnpblup.runtime.progress import log

_WARNING = "predict-from-older-run"
_OLDER = "The run's solution.npz is of an earlier format, which cannot join a genotype with records and offspring."


def keep_own_data(run: StoredRun, folder: Path, ids: pa.Array, values: np.ndarray, findings: Findings) -> None:
    """Change the genomic predictions `values` of `ids`."""
    in_ids = index_in(run.animal, ids)  # hashing the few is quicker
    in_run = np.flatnonzero(in_ids >= 0)
    rows = in_ids[in_run]
    if run.own_data:
        values[rows] = run.own_data.joined(in_run, values[rows])
        if count := np.count_nonzero(run.own_data.weight[in_run].any(axis=1)):
            log.info(f"{count:,} animal(s) had records or recorded descendants in the run, and keep what those say")
    elif len(rows):
        _from_older_run(run, folder, in_run, rows, values, findings)


def _from_older_run(
    run: StoredRun, folder: Path, in_run: np.ndarray, rows: np.ndarray, values: np.ndarray, findings: Findings
) -> None:
    """The folder's tables say who had data, and those animals keep their values."""
    try:
        published = read_published(folder)
        if not published.animal.equals(run.animal):
            raise InputError("breeding_values.csv was sorted or edited")
    except InputError as error:
        findings.warn(
            f"{_OLDER} Nor can its tables be read: {error} So {len(rows):,} animal(s) of the run get their genomic "
            "prediction alone, which is poor for a proven one. Repeat the run.",
            name=_WARNING,
        )
        return

    has_data, lacked = published.records > 0, ~published.genotyped[in_run]
    if published.sources:
        parents = published.sources.parents[has_data]
        has_data[parents[parents >= 0]] = True
    kept = lacked & has_data[in_run]
    values[rows[kept]] = np.column_stack([published.values[name][in_run[kept]] for name in run.effects])
    if len(doubtful := in_run[kept if published.sources else lacked]):
        outcome = "records or recorded offspring keep their values from it, and their genotypes do not count"
        if not published.sources:
            outcome = "records keep their values from it; the others get their genomic prediction, even if proven"
        findings.warn(
            f"{_OLDER} Of the animals that the run had without genotypes, those with {outcome}. Repeat the run:"
            + examples(doubtful, lambda i: str(run.animal[i])),
            name=_WARNING,
        )
