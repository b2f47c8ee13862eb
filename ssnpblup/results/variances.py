"""The files of `ssnpblup estimate`."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import yaml

from ssnpblup.analyses.reml import Estimation
from ssnpblup.analyses.reml.estimates import Estimates, Figure
from ssnpblup.analyses.reml.ratios import Ratio
from ssnpblup.inputs.spec.schema import Spec
from ssnpblup.model.study import Study
from ssnpblup.results.csv_file import table_of, write_csv
from ssnpblup.results.summary import resolved
from ssnpblup.results.tables import excluded

FILES = ["variances.csv", "ratios.csv", "curves.csv", "rounds.csv", "excluded.csv", "estimated.yaml"]


def tables_of(estimation: Estimation, spec: Spec) -> dict[str, pa.Table]:
    estimates, rounds = estimation.estimates, estimation.history.rounds
    parameters = estimates.parameters
    labels = [(block.name, block.labels[a], block.labels[b]) for block, a, b in parameters.entries()]
    numbers = [block.numbers[a, b] for block, a, b in parameters.entries()]
    for place, scalar in parameters.scalars.items():
        if scalar.name != "w" or spec.estimation.w:
            labels, numbers = [*labels, (scalar.name, "", "")], [*numbers, place]
    figures, notes = zip(*map(estimates.parameter, numbers), strict=True)

    names = ["log_likelihood", "step", "seconds"]
    columns = [" ".join(labels[numbers.index(number)]).strip() for number in parameters.listed_free()]
    by_round = np.array([[*(each[name] for name in names), *each["values"]] for each in rounds], float)
    tables = {
        "variances.csv": _figures(labels, list(figures)).append_column("note", pa.array(notes)),
        "ratios.csv": _ratios(estimation.ratios),
        "rounds.csv": table_of({"round": np.arange(1, len(rounds) + 1)}, [*names, *columns], by_round),
    }
    if estimation.curves:
        points, ratios = zip(*estimation.curves, strict=True)
        tables["curves.csv"] = _ratios(list(ratios)).append_column("at", pa.array(points))
    return tables


def _figures(labels: list[tuple[str, str, str]], figures: list[Figure]) -> pa.Table:
    leading = {
        name: pa.array([each[i] for each in labels], pa.string()) for i, name in enumerate(("effect", "row", "column"))
    }
    return table_of(leading, ["estimate", "se"], np.array([(figure.estimate, figure.se) for figure in figures]))


def _ratios(ratios: list[Ratio]) -> pa.Table:
    table = _figures([(ratio.effect, ratio.row, ratio.column) for ratio in ratios], [ratio.figure for ratio in ratios])
    return table.append_column("kind", pa.array([ratio.kind for ratio in ratios]))


def write_estimation(
    tables: dict[str, pa.Table], estimation: Estimation, study: Study, spec: Spec, folder: Path
) -> None:
    for name, table in (tables | {"excluded.csv": excluded(study.findings)}).items():
        write_csv(table, folder / name)
    text = yaml.safe_dump(
        _estimated_spec(estimation.estimates, spec), sort_keys=False, allow_unicode=True, default_flow_style=None
    )
    heading = f"# The spec with its variances as estimated by REML ({estimation.method}). See variances.csv.\n"
    (folder / "estimated.yaml").write_text(heading + text, encoding="utf-8")


def _estimated_spec(estimates: Estimates, spec: Spec) -> dict[str, Any]:
    """A variance on the boundary stays just above 0, since a 0 would drop its effect, and its groups with it."""
    document = resolved(spec)
    model, fitted = document["model"], estimates.parameters.published(estimates.fitted)[0]
    for block in estimates.parameters.blocks:
        if block.is_free or spec.model.h2 or (spec.model.categorical and block.matrix.effects):
            *path, last = block.matrix.keys
            section = model
            for key in path:
                section = section[key]
            values = fitted[block.numbers][np.ix_(block.matrix.effects, block.matrix.effects)]
            section[last] = [[float(f"{value:.12g}") for value in row] for row in values]
    for number, (effect, block) in enumerate(zip(spec.model.random, estimates.parameters.further, strict=True)):
        if effect.structure and len(block.scalars):
            names = (estimates.parameters.scalars[place].name.removeprefix(f"{block.name}:") for place in block.scalars)
            found = {
                name: float(f"{value:.12g}") for name, value in zip(names, estimates.fitted[block.scalars], strict=True)
            }
            keys = model["random"][number]["structure"]
            model["random"][number]["structure"] = (keys if isinstance(keys, dict) else {}) | {
                effect.structure.kind: found
            }
    for coefficient, place in zip(spec.model.log_linear, estimates.parameters.coefficients, strict=True):
        of_all = model["residual"]["log_linear"]
        by_column = of_all[coefficient.trait] if coefficient.trait else of_all
        by_column[coefficient.keys[-1]] = float(f"{fitted[place]:.12g}")
    model["w"] = float(f"{estimates.fitted[estimates.parameters.genetic.scalars[0]]:.12g}")
    for section, key in ((model, "h2"), (model, "variance"), (document.get("compare", {}), "h2")):
        section.pop(key, None)
    document["output"] |= {"folder": "evaluation", "shares": spec.output.shares if spec.model.categorical else {}}
    return document
