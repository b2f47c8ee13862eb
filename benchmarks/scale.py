"""Whole runs, from files to files, against the size of the population."""

import os

import pandas as pd
from matplotlib.figure import Figure

from benchmarks import variants
from benchmarks.common import POPULATIONS, header, numpy_product, population, row, run, warm_up
from benchmarks.population import SIZES

_READING = ("reading genotypes", "reading tables", "quality control")


def whole_runs() -> None:
    warm_up()
    sizes = os.environ.get("SIZES", "small paper regional national continental").split()
    header(
        "population",
        "animals",
        "genotyped",
        "markers",
        "seconds",
        "NumPy products",
        "peak MB",
        "estimated MB",
    )
    runs = {}
    for name in sizes:
        size, spec = SIZES[name], population(name) / "run.yaml"
        runs[name] = result = run(spec)
        products = result.seconds / numpy_product(size.genotyped * size.markers)
        counts = (f"{count:,}" for count in size[:3])
        row(
            name,
            *counts,
            f"{result.seconds:.1f}",
            f"{products:.0f}",
            f"{result.summary['peak_memory_mb']:,}",
            f"{result.estimated_mb():,.0f}",
        )

    stages = pd.DataFrame({name: result.summary["seconds"] for name, result in runs.items()})
    stages.loc["start-up"] = [result.seconds - result.summary["seconds"]["total"] for result in runs.values()]
    print()
    header("seconds in", *sizes)
    for stage, seconds in stages.drop("total").iterrows():
        row(stage, *(f"{value:.1f}" for value in seconds))
    row(
        "reading and QC, share of the run",
        *(f"{stages.loc[list(_READING), name].sum() / runs[name].seconds:.0%}" for name in sizes),
    )

    figure = Figure((8, 3), layout="constrained")
    measures = {
        "seconds": [r.seconds for r in runs.values()],
        "peak memory, GB": [r.summary["peak_memory_mb"] / 1e3 for r in runs.values()],
    }
    animals = [SIZES[name].animals for name in sizes]
    for axes, (title, values) in zip(figure.subplots(1, 2), measures.items(), strict=True):
        axes.loglog(animals, values, "o-")
        axes.set(
            title=title,
            xlabel="animals (simulated)",
            xlim=(animals[0] / 2, animals[-1] * 8),
            ylim=(min(values) / 2, max(values) * 2),
        )
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")
        for name, x, y in zip(sizes, animals, values, strict=True):
            axes.annotate(name, (x, y), (4, -10), textcoords="offset points", fontsize=8)
    figure.savefig(POPULATIONS / "scale.png", dpi=110)


def ungenotyped_sires() -> None:
    warm_up()
    header("national", "non-zeros of A^11", "of L1", "iterations", "seconds", "peak MB")
    spec = population("national") / "run.yaml"
    cases = {"no sire genotyped": (variants.no_genotyped_sires("national"),), "no genotypes": (spec, "genotypes=null")}
    for label, arguments in cases.items():
        result = run(*arguments, name="other")
        nonzeros = (f"{result.summary['matrices'][name]['nonzeros']:,}" for name in ("A^11", "L1"))
        row(
            label,
            *nonzeros,
            result.summary["iterations"],
            f"{result.seconds:.1f}",
            f"{result.summary['peak_memory_mb']:,}",
        )
