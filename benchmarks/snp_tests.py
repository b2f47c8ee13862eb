"""Approximate standard errors of SNP effects against exact ones, and the cost of tests and deviations."""

from pathlib import Path
from unittest import mock

import numpy as np

import ssnpblup
from benchmarks import variants
from benchmarks.common import ROOT, THREADS, header, population, row, run, warm_up
from benchmarks.many_traits import routine
from ssnpblup.analyses import posterior
from ssnpblup.commands.preparation import prepare
from ssnpblup.inputs.spec.loading import load_spec
from ssnpblup.runtime import threads
from ssnpblup.runtime.progress import Stages
from ssnpblup.solver.block_solver import BlockSolver
from ssnpblup.solver.methods import Shared

_SAMPLED = 100


def exact_by_solving(spec_path: Path, count: int = _SAMPLED, cores: int = THREADS) -> tuple[np.ndarray, np.ndarray]:
    """Random markers of a single-trait model and their standard errors. An estimate's variance is prior less PEV."""
    spec = load_spec(spec_path)
    with threads.limit(cores):
        model = prepare(spec, Stages()).models.whole(spec)
        assert model.genomic
        solver, scale = BlockSolver(model, Shared()), model.genomic.Zm.scale
        genetic, markers = solver.equations.genetic, np.random.default_rng(1).choice(len(scale), count, replace=False)
        shares = []
        for block in solver.blocks(count):
            units = np.zeros((solver.equations.size, len(block)))
            part = next(part for group, part in genetic.M2.parts(genetic.x(units)) if group.name == "markers")
            part[markers[block], np.arange(len(block))] = 1
            with threads.serial_blas():
                x = solver.solve(units.copy(), 1e-3)  # the error of units'x is the square of this
            shares += list(1 - (units * x).sum(axis=0))
    return markers, scale[markers] * np.sqrt(
        model.genomic.beta * model.least_squares.root.variances[0] * np.array(shares)
    )


def _errors(label: str, found: np.ndarray, exact: np.ndarray) -> None:
    is_tested = (exact > 0) & ~np.isnan(found)
    error = found[is_tested] / exact[is_tested] - 1
    row(label, f"{len(error):,}", *(f"{100 * e:.1f}%" for e in (error.mean(), abs(error).mean(), abs(error).max())))


def errors() -> None:
    header("data", "values", "bias", "mean error", "largest error")
    cases = {"small": population("small") / "run.yaml", "small, field": routine("small", "field")}
    cases |= {f"tiny, {model}": routine("tiny", model) for model in ("pigs", "dairy")}
    cases["pigs (real)"] = ROOT.parent / "shared/references/gwas-msu-pig/run.yaml"
    cases["pine (real)"] = ROOT.parent / "shared/cases/pine/run.yaml"
    folder = str(population("small") / "tests")
    for label, spec in cases.items():
        if spec.exists():
            found, exact = (
                run(spec, f"output.snp_tests={method}", name=folder).table("snp_effects").filter(like=":se").to_numpy()
                for method in ("approximate", "exact")
            )
            _errors(label, found, exact)
    spec = population("regional") / "run.yaml"
    found = run(spec, "output.snp_tests=approximate").table("snp_effects")["milk:se"]
    markers, exact = exact_by_solving(spec)
    _errors("regional", found.to_numpy()[markers], exact)


def weights() -> None:
    """Five seeds. The records follow the model, so exact p-values are uniform. Large data get the fewest draws."""
    found: dict[str, list[np.ndarray]] = {"exact": [], "approximate": [], "approximate, fewest draws": []}
    for seed in range(5):
        spec = variants.weighted_markers("small", seed)
        for label, p in found.items():
            method, _, fewest = label.partition(", ")
            with mock.patch.object(posterior, "MOST_DRAWS", 4 if fewest else posterior.MOST_DRAWS):
                ssnpblup.run(spec, overrides=[f"output={{snp_tests: {method}, report: false}}"], threads=THREADS)
            p.append(ssnpblup.read_results(spec.parent / "results")["snp_effects"]["milk:p"].to_numpy())
    header("method", "p-values", "largest error of log10 p", "under 0.5", "under 0.05", "under 0.001")
    for label, p in found.items():
        error = np.nanmax(np.abs(np.log10(np.concatenate(p) / np.concatenate(found["exact"]))))
        told = np.concatenate(p)[~np.isnan(np.concatenate(p))]
        row(label, f"{len(told):,}", f"{error:.2f}", *(f"{np.mean(told < limit):.2%}" for limit in (0.5, 0.05, 0.001)))


def _cost(size: str, *settings: str) -> None:
    """Runs without and with the settings take turns, and the quickest of each counts."""
    warm_up(*settings)
    spec = population(size) / "run.yaml"
    plain, more = np.min([(run(spec).seconds, run(spec, *settings).seconds) for _ in range(2)], axis=0)
    header(size, "seconds without", "seconds with", "added, in runs")
    row(", ".join(settings), *(f"{value:.2f}" for value in (plain, more, more / plain - 1)))


def cost(size: str = "regional") -> None:
    _cost(size, "output.snp_tests=approximate")


def cost_of_publishing(size: str = "national") -> None:
    _cost(size, "indexes.merit={milk: 2}", "output={deviations: true, relative: true, percentiles: true}")
