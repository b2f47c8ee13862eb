"""The report of `compare`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa

from ssnpblup.analyses.comparison import Row
from ssnpblup.model.study import Study
from ssnpblup.report import plots
from ssnpblup.report.common import overview, provenance
from ssnpblup.report.markup import Html, note, row, table, tag, write_page

_COMPARED = {
    "log_likelihood": "Restricted log-likelihood, from the best",
    "iterations": "Iterations",
    "seconds": "Seconds",
    "correlation": "Correlation with the first setting",
    "rank_correlation": "Rank correlation",
    "top100_overlap": "Top 100 shared with the first setting",
    "error": "Error against the direct solution",
    "bias": "Bias",
    "dispersion": "Dispersion",
    "partial_whole_correlation": "Correlation of partial with whole",
    "predictive_ability": "Predictive ability",
}


def write_comparison_report(
    study: Study, rows: list[Row], compared: pa.Table, summary: dict[str, Any], path: Path
) -> None:
    records, varied = compared.to_pylist(), rows[0].setting.varied
    figures = [name for name in _COMPARED if name in compared.column_names]
    verdict = [tag("p", tag("b", line) if number == 0 else line) for number, line in enumerate(summary["verdict"])]
    parts = [*verdict, *overview(study, summary), tag("h2", "Settings")]
    cells = [[record[name] for name in (*varied, *figures)] + [record["status"].split(":")[0]] for record in records]
    parts.append(table([*varied, *(name.replace("_", " ") for name in figures), "status"], cells))
    parts.append(
        note(
            f"Figures are of {study.effect_names[0]}. Agreement is with the first setting that ran. "
            "Bars are one standard error."
        )
    )
    parts += [tag("p", f"{r.setting.label}: {r.failure}", css="warning") for r in rows if r.failure]
    parts += _indexes(list(rows[0].setting.spec.indexes), varied, records)

    charts = []
    for name in figures:
        series: dict[str, Any] = {}
        for record in records:
            if record[name] is not None:
                label = " ".join(f"{key}={record[key]}" for key in varied[1:])
                series.setdefault(label, []).append((record[varied[0]], record[name], record.get(f"{name}_se") or 0.0))
        if name not in ("seconds", "rank_correlation"):
            charts.append(plots.by_setting(_COMPARED[name], varied[0], series))
    curves = {r.setting.label: r.convergence.residuals for r in rows[:60] if r.convergence and r.convergence.residuals}
    parts += [tag("h2", "Plots"), row(*charts, plots.convergence(curves))]
    write_page(path, f"Comparison of settings for {', '.join(study.records.traits)}", [*parts, *provenance(summary)])


def _indexes(names: list[str], varied: list[str], records: list[dict[str, Any]]) -> Iterator[Html]:
    if names:
        yield tag("h2", "Indexes")
    for name in names:
        figures = [figure for figure in _COMPARED if f"{figure}:{name}" in records[0]]
        columns = [*varied, *(f"{figure}:{name}" for figure in figures)]
        cells = [[record[column] for column in columns] for record in records]
        yield table([*varied, *(figure.replace("_", " ") for figure in figures)], cells, name)
