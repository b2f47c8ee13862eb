"""The memory that a command says that it needs, against its peak. It must be 1 to 1.5 times that."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks import categorical, variants
from benchmarks.common import chosen, header, population, row, run, spec_of
from benchmarks.many_traits import workloads

_LOWEST, _HIGHEST = 1, 1.5


def _cases() -> dict[str, tuple[Callable[[], Path], str, list[str]]]:
    regional, folder = partial(spec_of, "regional"), partial(population, "regional")
    runs = {size: partial(spec_of, size) for size in ("tiny", "small")} | workloads()
    runs["regional maternal"] = partial(variants.maternal, "regional")
    runs["regional social"] = lambda: categorical.social_spec(folder(), folder() / "social", 5)
    small, approximate = partial(spec_of, "small"), "reliabilities=approximate"
    return {label: (spec, "run", []) for label, spec in runs.items()} | {
        "regional binary": (
            lambda: categorical.binary_spec(folder(), folder() / "binary"),
            "run",
            ["model.categorical=[ill]"],
        ),
        "regional on disk": (regional, "run", ["genotypes.storage=disk"]),
        "regional formulation 3": (regional, "run", ["solver.formulation=3"]),
        "regional deviations": (regional, "run", ["output.deviations=true"]),
        "regional SNP tests": (regional, "run", ["output.snp_tests=approximate"]),
        "regional reliabilities": (regional, "run", [approximate]),
        "national reliabilities": (partial(spec_of, "national"), "run", [approximate]),
        "small exact": (small, "run", ["reliabilities=exact", "output.snp_tests=exact"]),
        "small direct": (small, "run", ["solver.method=direct"]),
        "small original": (small, "run", ["solver.formulation=original"]),
        "regional compare": (regional, "compare", ["compare={w: [0.1, 0.3], h2: [0.2, 0.3]}"]),
        "small exact REML": (small, "estimate", ["estimate={method: exact}"]),
        "small sampled REML": (small, "estimate", ["estimate={method: sampled}"]),
        "regional REML": (regional, "estimate", []),
        "regional three traits REML": (partial(variants.three_traits, "regional"), "estimate", []),
    }


def against_peak() -> None:
    """CASES picks some by name. A run that compiles is repeated, since the compiler's memory is not in the estimate."""
    header("", "command", "seconds", "peak MB", "estimated MB", "ratio")
    outside = []
    for label, (spec, command, settings) in chosen(_cases()).items():
        once = partial(run, spec(), *settings, name=f"memory-{command}", command=command)
        if "Compiling" in ((result := once()).folder / "run.log").read_text():
            result = once()
        peak, estimate = result.summary["peak_memory_mb"], result.estimated_mb()
        row(label, command, f"{result.seconds:.1f}", f"{peak:,}", f"{estimate:,.0f}", f"{estimate / peak:.2f}")
        outside += [label] * (not _LOWEST <= estimate / peak <= _HIGHEST)
    if outside:
        raise SystemExit(f"The estimate is not {_LOWEST} to {_HIGHEST} times the peak for: {', '.join(outside)}")
