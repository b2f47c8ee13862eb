"""`changes` between two runs, against the later of them. SIZE picks another population than `national`."""

import os

import pandas as pd

from benchmarks.common import header, population, row, run, timed


def between_months() -> None:
    """The old run lacks a tenth of the records. CASES picks the method of the reliabilities."""
    size = os.environ.get("SIZE", "national")
    folder = population(size)
    records = pd.read_csv(folder / "phenotypes.csv", dtype=str, keep_default_na=False)
    records.sample(frac=0.9, random_state=0).to_csv(folder / "earlier.csv", index=False)
    header(size, "seconds", "seconds of the run")
    for reliabilities in os.environ.get("CASES", "none,approximate").split(","):
        settings = f"reliabilities={reliabilities}", "output.report=false"
        old = run(folder / "run.yaml", *settings, "phenotypes=earlier.csv", name="earlier")
        new = run(folder / "run.yaml", *settings)
        seconds = [timed("changes", old.folder, new.folder, "--output", folder / "changes") for _ in range(3)]
        median = sorted(seconds)[1]
        row(f"reliabilities: {reliabilities}", f"{median:.1f}", f"{new.seconds:.1f}")
