"""REML: against published estimates, against the truth, at national size, and against BOLT-REML."""

import os
import re
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

import ssnpblup
from benchmarks import variants
from benchmarks.common import ROOT, THREADS, chosen, header, population, row, run
from tests import dense, reml_references
from tests.problems import make_problem

_POOR_START = "model={traits: [milk], fixed: [herd_year], covariates: [age], h2: 0.15, w: 0.3}"


def references() -> None:
    """Seconds are without the start of Python."""
    folder = ROOT.parent / "shared" / "references"
    hard = [[100 if i == j else 80 for j in range(4)] for i in range(4)]
    keys = "genetic.covariance", "random.1.covariance", "residual"
    cases = {case: (case, []) for case in reml_references.CASES}
    cases["masuda-four-traits, hard start"] = "masuda-four-traits", [f"model.{key}={hard}" for key in keys]
    header("case", "parameters", "rounds", "seconds", "error", "of se", "samples", "rounds", "seconds", "off, in se")
    with tempfile.TemporaryDirectory() as scratch:
        for method in ("exact", "sampled"):  # they compile
            reml_references.estimate(folder, "pine", Path(scratch), f"estimate={{method: {method}, samples: 11}}")
        for label, (case, start) in cases.items():
            exact, sampled = (
                reml_references.estimate(
                    folder, case, Path(scratch), *start, f"estimate.method={method}", threads=THREADS
                )
                for method in ("exact", "sampled")
            )
            errors = [f"{exact.errors(column).max():.0e}".replace("nan", "") for column in ("estimate", "se")]
            off = ((sampled.table.estimate - exact.table.estimate).abs() / exact.table.se).max()
            first, second = (
                [each.summary["rounds"], f"{each.summary['seconds']['total']:.1f}"] for each in (exact, sampled)
            )
            row(label, exact.summary["parameters"], *first, *errors, sampled.summary["samples"], *second, f"{off:.2f}")


def coverage() -> None:
    """Each data set has its own pedigree, genotypes and records: 1,000 animals with repeated records, 300 genotyped."""
    truth, covered = {"genetic": 3.0, "permanent": 2.0, "residual": 4.0, "heritability": 1 / 3}, []
    for seed in range(int(os.environ.get("PROBLEMS", 100))):
        problem = make_problem(seed, ["permanent"], animals=1000, genotyped=300, markers=300)
        rng, records, model = np.random.default_rng([seed, 2]), problem.records, problem.spec["model"]
        u = np.linalg.cholesky(dense.relationships(problem).H) @ rng.normal(0, truth["genetic"] ** 0.5, 1000)
        of_animals = u + rng.normal(0, truth["permanent"] ** 0.5, 1000)
        records["y0"] = (
            records.herd + of_animals[records.animal] + rng.normal(0, truth["residual"] ** 0.5, len(records))
        )
        model |= {"genetic": {}, "residual": None, "random": [{"name": "permanent", "column": "animal"}]}
        with tempfile.TemporaryDirectory() as folder:
            ssnpblup.estimate(problem.write(Path(folder)), overrides=["estimate.method=sampled"], threads=1)
            tables = [pd.read_csv(Path(folder, "results", name)) for name in ("variances.csv", "ratios.csv")]
        found = pd.concat([tables[0], tables[1][:1]])
        covered.append(np.abs(found.estimate - list(truth.values())) < 1.96 * found.se)
    header("data sets", *truth)
    row(len(covered), *np.sum(covered, axis=0))


def large() -> None:
    header("data", "samples", "rounds", "seconds", "peak MB", "estimated MB", "estimates (se)")
    run(population("tiny") / "run.yaml", "estimate={method: sampled, w: true}", name="estimates", command="estimate")
    cases = {
        "regional": (population("regional") / "run.yaml", _POOR_START, "estimate.w=true"),
        "three traits": (variants.three_traits("regional"), "model.genetic={}", "model.residual=null"),
        "national": (population("national") / "run.yaml", _POOR_START, "estimate.w=true"),
    }
    for label, arguments in chosen(cases).items():
        result = run(*arguments, name="estimates", command="estimate")
        summary, table = result.summary, result.table("variances").fillna({"row": "", "column": ""})
        own = table[table.row == table.column]
        shown = ", ".join(f"{value:.3f} ({se:.3f})" for value, se in zip(own.estimate, own.se, strict=True))
        memory = f"{summary['peak_memory_mb']:,}", f"{result.estimated_mb():,.0f}"
        row(label, summary["samples"], summary["rounds"], f"{result.seconds:.1f}", *memory, shown)


def against_bolt() -> None:
    """The genotyped cows of `regional`, with no pedigree, w 0, and markers standardised as BOLT has them.

    Both get the records less their herd-years' means, as BOLT cannot fit thousands of levels. It needs `bolt-lmm`.
    """
    source = population("regional")
    (folder := source / "bolt").mkdir(exist_ok=True)
    records = pd.read_csv(source / "phenotypes.csv")
    records["milk"] -= records.groupby("herd_year").milk.transform("mean")
    family = pd.read_csv(source / "genotypes.fam", sep=r"\s+", header=None, usecols=[0, 1], names=["FID", "IID"])
    cows = family.merge(records[["animal", "milk", "age"]], left_on="IID", right_on="animal").drop(columns="animal")
    cows.to_csv(folder / "cows.txt", sep=" ", index=False)
    keep = ["--bfile", source / "genotypes", "--keep", folder / "cows.txt", "--maf", "0.01", "--make-bed"]
    subprocess.run(["plink2", *keep, "--chr-set", "60", "--out", folder / "cows"], check=True, capture_output=True)
    markers = pd.read_csv(folder / "cows.bim", sep="\t", header=None)
    markers[0], markers[3] = 1, 1 + np.arange(len(markers))  # BOLT knows only human chromosomes
    markers.to_csv(folder / "cows.bim", sep="\t", header=False, index=False)

    spec = {
        "genotypes": {"file": "cows.bed", "scaling": "vanraden2", "qc": False},
        "phenotypes": {"file": "cows.txt", "animal": "IID"},
        "model": {"traits": ["milk"], "covariates": ["age"], "w": 0},
    }
    (folder / "run.yaml").write_text(yaml.safe_dump(spec))
    ours = run(folder / "run.yaml", command="estimate")
    heritability = ours.table("ratios").iloc[0]

    files = [f"--bfile={folder / 'cows'}", f"--phenoFile={folder / 'cows.txt'}", f"--covarFile={folder / 'cows.txt'}"]
    options = ["--phenoCol=milk", "--qCovarCol=age", "--reml", "--remlNoRefine", f"--numThreads={THREADS}"]
    start = time.perf_counter()
    log = subprocess.run(["bolt", *files, *options], check=True, capture_output=True, text=True).stdout
    seconds = time.perf_counter() - start
    (folder / "bolt.log").write_text(log)
    header(f"{len(cows):,} cows", "seconds", "heritability (se)")
    row("ssnpblup", f"{ours.seconds:.1f}", f"{heritability.estimate:.3f} ({heritability.se:.3f})")
    row(
        "BOLT-REML",
        f"{seconds:.0f}",
        "{:.3f} ({:.3f})".format(*map(float, re.findall(r"h2g \(1,1\): (\S+) \((\S+)\)", log)[-1])),
    )
