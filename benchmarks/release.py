"""This code against the release, or against the commit in COMMIT, on the same work and the same libraries."""

import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import ssnpblup
from benchmarks import categorical, variants
from benchmarks.common import ROOT, chosen, header, population, row, run, spec_of, unpacked
from benchmarks.many_traits import compile_all, routine, workloads

COMMIT = os.environ.get("COMMIT", "1b819ab")
_SPECIES = [f"regional {name}" for name in ("pigs", "dairy", "dairy3")]
_SPECIES += ["beef-0.2", "broilers-1", "salmon-1", "national", "national reliabilities"]
_COLUMNS = [f"{name}{when}" for name in ("iterations", "peak MB", "seconds") for when in (f" at {COMMIT}", "")]
_COLUMNS += ["times as fast", "difference"]
_REML = "estimate={method: sampled, w: true}", "model.h2=0.15"


def values() -> None:
    """The earlier commit's own examples. Differences are by eq. 66, in the column where they are largest."""
    tables = "breeding_values", "snp_effects", "fixed_effects", "random_effects", "reliabilities"
    header("spec", *tables)
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", COMMIT, "configs", "sample_data"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], check=True, input=archive)
        for spec in sorted(Path(folder, "configs").glob("*.yaml")):
            then, now = (
                ssnpblup.read_results(run(spec, name=name, code=code).folder)
                for name, code in (("then", unpacked(COMMIT)), ("now", ROOT))
            )
            cells = []
            for name in tables:
                old = then[name].select_dtypes(float).fillna(0) if name in then else []
                if len(old):
                    change = np.linalg.norm(now[name][old.columns].fillna(0) - old, axis=0)
                    cells.append(f"{(change / np.linalg.norm(old, axis=0).clip(1e-300)).max():.0e}")
                else:
                    cells.append("")
            row(spec.name, *cells)


def _work(size: str) -> dict[str, tuple]:
    """Commands, specs and settings."""
    folder = population(size)
    spec, binary = folder / "run.yaml", categorical.binary_spec(folder, folder / "binary")
    work: dict[str, tuple] = {
        "one trait": ("run", spec),
        "tuned": ("run", spec, "genotypes={file: genotypes.bed, tuning: after_blending}"),
        "reliabilities": ("run", spec, "reliabilities=approximate"),
        "SNP tests": ("run", spec, "output.snp_tests=approximate"),
        "reliabilities and SNP tests": ("run", spec, "reliabilities=approximate", "output.snp_tests=approximate"),
        "binary": ("run", binary, "model.categorical=[ill]"),
        "REML": ("estimate", spec, *_REML),
        "formulation 3": ("run", spec, "solver.formulation=3"),
    }
    if size != "national":
        work["maternal"] = "run", variants.maternal(size)
        work["social"] = "run", categorical.social_spec(folder, folder / "social", 5)
        work |= {model: ("run", routine(size, model)) for model in ("field", "pigs", "dairy", "dairy3")}
    return work


def _paired(command: str, spec: Path, *settings: str, rounds: int) -> list[str]:
    """The two codes take turns, and the quickest of the rounds counts."""
    codes = {f"then-{command}": unpacked(COMMIT), f"now-{command}": ROOT}
    pairs = [
        [run(spec, *settings, name=name, command=command, code=code) for name, code in codes.items()]
        for _ in range(rounds)
    ]
    seconds, (then, now) = np.min([[result.seconds for result in pair] for pair in pairs], axis=0), pairs[-1]
    counts = [f"{result.summary[key]:,}" for key in ("iterations", "peak_memory_mb") for result in (then, now)]
    return [*counts, *seconds.round(1), f"{seconds[0] / seconds[1]:.2f}", f"{now.error_against(then):.0e}"]


def seconds() -> None:
    """Many workloads. SIZE picks the population, and CASES some by name."""
    size = os.environ.get("SIZE", "regional")
    header(size, *_COLUMNS)
    warm_ups = _work("tiny")
    for label, work in chosen(_work(size)).items():
        _paired(*warm_ups[label], rounds=1)
        row(label, *_paired(*work, rounds=int(os.environ.get("ROUNDS", 2))))


def species() -> None:
    """Each species' routine evaluation. CASES picks some by name."""
    work: dict[str, tuple] = {label: (spec,) for label, spec in workloads().items()}
    work["national reliabilities"] = *work["national"], "reliabilities=approximate"
    for code in unpacked(COMMIT), ROOT:
        compile_all(code=code)
        run(spec_of("tiny"), "reliabilities=approximate", code=code)
    header("", *_COLUMNS)
    for label, (spec, *settings) in chosen(work, _SPECIES).items():
        row(label, *_paired("run", spec(), *settings, rounds=int(os.environ.get("ROUNDS", 1))))
