"""`ssnpblup estimate`"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ssnpblup.analyses.reml import Estimation, Reml
from ssnpblup.analyses.reml.checkpoint import RoundsCheckpoint
from ssnpblup.commands.budget import with_sampling
from ssnpblup.commands.identity import identity_of
from ssnpblup.commands.job import Job
from ssnpblup.commands.preparation import prepare, spec_from, without_evaluation
from ssnpblup.inputs.spec.schema import Spec
from ssnpblup.results import variances
from ssnpblup.results.folder import RUN_MANIFEST
from ssnpblup.results.gamma import gamma_files, write_gamma
from ssnpblup.results.summary import describe_study
from ssnpblup.runtime.threads import limit

_LINES_SHOWN = 12


def estimate(
    spec: str | Path,
    *,
    overrides: Sequence[str] = (),
    output: str | Path | None = None,
    threads: int | None = None,
    resume: bool = False,
    strict: bool = False,
) -> dict[str, Any]:
    """Estimate the variances of a spec file by REML, write the results, and return their summary."""
    settings = spec_from(spec, overrides, output, "estimate")
    job = Job(settings.output.folder, RUN_MANIFEST)
    with limit(threads), job.running([*variances.FILES, *gamma_files(settings), "report.html"]):
        job.refuse_results_of("run")
        fitted = without_evaluation(settings)
        prepared = prepare(fitted, job.stage, with_sampling)
        study = prepared.study
        with job.stage("model"):
            reml = Reml(prepared.models, fitted, prepared.needs)
        if strict:
            study.findings.refuse_warnings()
        identity = identity_of(settings, prepared.checksums, "estimate")
        job.checkpoint = checkpoint = RoundsCheckpoint(job.folder.work / "rounds.npz", identity, resume)
        with job.stage("estimating") as report:
            estimation = reml.estimate(checkpoint, report)
        if strict:
            study.findings.refuse_warnings()

        with job.stage("writing"):
            tables = variances.tables_of(estimation, settings)
            variances.write_estimation(tables, estimation, study, settings, job.folder.new)
            write_gamma(study, settings, job.folder.new)
            summary = _summary(estimation) | describe_study(study, settings, prepared.checksums)
        if settings.output.report:
            with job.stage("report"):
                from ssnpblup.report.variances import write_estimation_report  # matplotlib is slow to load

                write_estimation_report(study, estimation, tables, summary, job.folder.new / "report.html")
        job.publish(summary, _closing_lines(settings, study.animals.gamma, tables, summary, job.seconds))
    return summary


def _summary(estimation: Estimation) -> dict[str, Any]:
    return {
        "converged": True,
        "method": estimation.method,
        "samples": estimation.samples,
        "rounds": len(estimation.history.rounds),
        "log_likelihood": estimation.log_likelihood,
        "parameters": int(np.count_nonzero(estimation.estimates.parameters.is_free)),
        "boundaries": estimation.estimates.boundaries,
    }


def _remarks(spec: Spec, gamma: np.ndarray | None) -> Iterator[str]:
    if gamma is not None and gamma.size:
        factor = 1 + np.diag(gamma).mean() / 2 - gamma.mean()
        yield (
            "With metafounders, genetic variances and heritabilities are on Gamma's scale. The variance among "
            f"unrelated founders, in equal parts from each metafounder, is {factor:.3f} times as large."
        )
    if (folder := spec.output.folder / "evaluation").exists():
        yield f"{folder} still holds the values from earlier estimates."


def _closing_lines(
    spec: Spec, gamma: np.ndarray | None, tables: dict[str, pa.Table], summary: dict[str, Any], seconds: float
) -> list[str]:
    def line(label: str, row: dict[str, Any]) -> str:
        value = "no estimate" if row["estimate"] is None else f"{row['estimate']:.6g}"
        remark = f"se {row['se']:.3g}" if row["se"] else row.get("note")
        return f"  {label.strip()}: {value}" + (f" ({remark})" if remark else "")

    variances = [row for row in tables["variances.csv"].to_pylist() if row["row"] == row["column"]]
    ratios = [row for row in tables["ratios.csv"].to_pylist() if row["kind"] == "heritability"]
    functions = [row for row in tables["ratios.csv"].to_pylist() if row["kind"] == "function"]
    warnings = f", with {len(summary['warnings'])} warning(s) in run.log" * bool(summary["warnings"])
    return [
        f"Estimated {summary['parameters']} parameter(s) in {summary['rounds']} rounds of {summary['method']} REML. "
        f"It all took {seconds:.1f} s.",
        *(line(f"{row['effect']} {row['row']}", row) for row in variances[:_LINES_SHOWN]),
        *(line(f"heritability of {row['row']}", row) for row in ratios[:_LINES_SHOWN]),
        *(line(row["effect"], row) for row in functions[:_LINES_SHOWN]),
        *_remarks(spec, gamma),
        *(f"On the boundary: {boundary}." for boundary in summary["boundaries"]),
        f"Results are in {spec.output.folder}{warnings}. Next: ssnpblup run {spec.output.folder / 'estimated.yaml'}",
    ]
