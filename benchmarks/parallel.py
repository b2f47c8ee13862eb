"""Threads, MPI ranks, and genotypes on disk."""

import os
import shutil
import sys
from pathlib import Path

from benchmarks.common import chosen, header, row, run, spec_of, warm_up


def ranks_and_disk() -> None:
    """SIZE picks the population, and CASES some of the rows. `national` runs before and after the first of them."""
    warm_up()
    size = os.environ.get("SIZE", "continental")
    spec, mpiexec = spec_of(size), shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    before, reference, after = (run(each) for each in (spec_of("national"), spec, spec_of("national")))
    print(f"`national` took {before.seconds:.1f} s before, and {after.seconds:.1f} s after.\n")
    header(size, "seconds", "against two threads", "seconds an iteration", "peak MB of each rank", "difference")
    cases = {
        "two threads": lambda: reference,
        "two ranks": lambda: run(spec, name="other", prefix=[mpiexec, "-n", "2"], threads=1),
        "one thread": lambda: run(spec, name="other", threads=1),
        "on disk": lambda: run(spec, "genotypes.storage=disk", name="other"),
    }
    for label, case in chosen(cases).items():
        result = case()
        peaks = " and ".join(f"{mb:,}" for mb in result.summary["peak_memory_mb_by_rank"])
        iteration = result.table("convergence").seconds.diff().median()
        row(
            label,
            f"{result.seconds:.1f}",
            f"{result.seconds / reference.seconds:.2f}",
            f"{iteration:.3f}",
            peaks,
            f"{result.error_against(reference):.0e}",
        )
