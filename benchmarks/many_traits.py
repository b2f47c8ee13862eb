"""Routine evaluations, in units of R: the first release's time for one trait on the same population."""

import os
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

from benchmarks.common import ROOT, THREADS, Run, header, population, row, run, spec_of, unpacked

RELEASE = "d5e0813"


def routine(size: str, model: str) -> Path:
    """The spec of a routine evaluation, which is simulated if it is not there."""
    spec = population(size) / model / "run.yaml"
    if not spec.exists():
        subprocess.run([sys.executable, "-m", "benchmarks.routine", model, population(size)], check=True, cwd=ROOT)
    return spec


def release_seconds(size: str) -> float:
    """R. The release runs on the same libraries."""
    run(population("tiny") / "run.yaml", name="release", code=unpacked(RELEASE))  # it compiles
    return run(population(size) / "run.yaml", name="release", code=unpacked(RELEASE)).seconds


def _table(size: str, cases: dict[str, tuple]) -> None:
    """R is measured before and after each case, since the machine's speed drifts. CASES picks some by name."""
    header(size, "k", "iterations", "error bound", "seconds", "R", "in R", "peak MB", "estimated")
    for arguments in cases.values():
        run(population("tiny") / arguments[0].relative_to(population(size)), *arguments[1:])  # it compiles
    before = release_seconds(size)
    for label, arguments in cases.items():
        if label in os.environ.get("CASES", label).split(","):
            result, after = run(*arguments), release_seconds(size)
            row(label, *_figures(result, (before + after) / 2))
            before = after


def _figures(result: Run, R: float) -> list[str]:
    summary = result.summary
    estimate = re.findall(r"Memory needed: about (.*)", (result.folder / "run.log").read_text())[0]
    solve = [str(len(summary["effects"])), str(summary["iterations"]), f"{summary['error_bound']:.0e}"]
    seconds = [f"{result.seconds:.1f}", f"{R:.1f}", f"{result.seconds / R:.2f}"]
    return [*solve, *seconds, f"{summary['peak_memory_mb']:,}", estimate]


def _routines(size: str, models: list[str]) -> dict[str, tuple]:
    for model in models:
        routine("tiny", model)
    return {model: (routine(size, model),) for model in models}


def regional() -> None:
    cases = {"one trait": (population("regional") / "run.yaml",)}
    _table("regional", cases | _routines("regional", ["field", "pigs", "dairy", "dairy3"]))


def national() -> None:
    cases = {"one trait": (population("national") / "run.yaml",)}
    _table("national", cases | _routines("national", ["pigs", "dairy3"]))


def two_threads() -> None:
    header("seconds", "one thread", "two threads", "ratio", "ratio of the iterations alone")
    for label, spec in {
        "regional pigs": routine("regional", "pigs"),
        "national": population("national") / "run.yaml",
    }.items():
        one, two = run(spec, threads=1), run(spec, threads=2)
        solving = one.summary["seconds"]["solving"] / two.summary["seconds"]["solving"]
        row(label, f"{one.seconds:.1f}", f"{two.seconds:.1f}", f"{one.seconds / two.seconds:.2f}", f"{solving:.2f}")


def operators() -> None:
    """Milliseconds in an iteration, and in brackets GB/s, as `--verbose` gives them. CASES picks some by name."""
    specs = {name: partial(routine, "regional", name) for name in ("pigs", "dairy", "dairy3")}
    specs |= {name: partial(spec_of, name) for name in ("beef-0.2", "national")}
    columns = {}
    for label, spec in specs.items():
        if label in os.environ.get("CASES", label).split(","):
            options = "--output", spec().parent / "results", "--threads", str(THREADS), "--verbose"
            command = [sys.executable, "-m", "ssnpblup", "run", spec(), *options]
            said = subprocess.run(command, check=True, cwd=ROOT, capture_output=True, text=True).stderr
            costs = re.findall(r"An iteration's (.+): ([\d.,]+) ms(?:.*, ([\d.]+) GB/s)?", said)
            columns[label] = {name: f"{ms} ({speed})" if speed else ms for name, ms, speed in costs}
            columns[label]["eigenvalues"] = re.findall(r"after preconditioning: (.*)", said)[-1]
    header("", *columns)
    for name in dict.fromkeys(name for column in columns.values() for name in column):
        row(name, *(column.get(name, "") for column in columns.values()))
