"""external.csv, scales.csv and breeds.csv"""

import numpy as np
import pyarrow as pa

from ssnpblup.analyses.evaluation import Evaluation
from ssnpblup.inputs.data import Animals, Breeds
from ssnpblup.inputs.spec.schema import Spec
from ssnpblup.model.foreign import Deregressed
from ssnpblup.model.multiplicative import LevelScales
from ssnpblup.results.csv_file import table_of


def routine_files(spec: Spec) -> list[str]:
    """Those that the spec leads to."""
    has_breeds = spec.pedigree and spec.pedigree.breed is not None
    wanted = {"external.csv": spec.external, "scales.csv": spec.model.scale_by, "breeds.csv": has_breeds}
    return [name for name, is_wanted in wanted.items() if is_wanted]


def routine_tables(evaluation: Evaluation) -> dict[str, pa.Table]:
    study, tables = evaluation.study, {}
    if study.foreign:
        tables["external.csv"] = pa.concat_tables(_external(evaluation, own) for own in study.foreign)
    if scales := evaluation.model.design.scales:
        tables["scales.csv"] = _scales(evaluation, scales)
    if breeds := study.animals.breeds:
        tables["breeds.csv"] = _breeds(study.animals, breeds)
    return tables


def _external(evaluation: Evaluation, own: Deregressed) -> pa.Table:
    proofs, count = own.proofs, len(own.weight)
    leading = {
        "animal": evaluation.study.animals.ids.take(proofs.animal),
        "file": pa.repeat(proofs.file.name, count),
        "effect": pa.repeat(proofs.name, count),
    }
    columns = {
        "weight": own.weight / proofs.variance(evaluation.model.least_squares.covariances.genetic),
        "pseudo_record": own.record,
        "proof": proofs.value,
        "reliability": proofs.reliability,
        "sent_proof": proofs.sent_value,
        "sent_reliability": proofs.sent_reliability,
        "value": evaluation.published[proofs.animal, evaluation.indexes.columns.index(proofs.name)],
    }
    return table_of(leading, list(columns), np.column_stack(list(columns.values())))


def _scales(evaluation: Evaluation, scales: LevelScales) -> pa.Table:
    """A level with no record of a trait has no factor."""
    records, scale_by = evaluation.study.records, evaluation.spec.model.scale_by
    assert scale_by
    counts = scales.sums(evaluation.model.design.own_observed()).astype(int)
    names = [records.traits[trait] for trait in scales.traits]
    table = table_of(
        {"level": records.classes[scale_by.column].levels}, names, np.where(counts, scales.factors, np.nan)
    )
    for name, column in zip(names, counts.T, strict=True):
        table = table.append_column(f"{name}:records", pa.array(column))
    return table


def _breeds(animals: Animals, breeds: Breeds) -> pa.Table:
    """An animal that is not in the pedigree has empty cells."""
    values = np.full((len(animals), len(breeds.names) + 2), np.nan)
    values[: len(breeds.shares)] = np.column_stack([breeds.shares, breeds.heterosis, breeds.recombination])
    return table_of({"animal": animals.ids}, [*breeds.names, "heterosis", "recombination"], values.round(14))
