"""Foreign proofs and herds' scales against the simulated truth, and what they add to a national run."""

import os
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import Run, chosen, header, population, row, run, warm_up
from benchmarks.population import SIZES

_TUNED = "genotypes.tuning=after_blending", "output.report=false"
_BY_PEDIGREE = "genotypes=null", "output.report=false"
_RELIABLE = "reliabilities=approximate"
_DAUGHTERS, _BULLS = 10, 5_000


def _tables(size: str) -> tuple[Path, pd.DataFrame, pd.DataFrame, pd.Series]:
    folder = population(size)
    pedigree, truth = (pd.read_csv(folder / name, index_col=0) for name in ("pedigree.csv", "truth.csv"))
    return folder, pedigree, pd.read_csv(folder / "phenotypes.csv"), truth.milk


def _young_genotyped(folder: Path, pedigree: pd.DataFrame, records: pd.DataFrame) -> pd.Index:
    """Of the last generation, with no record."""
    genotyped = pd.read_csv(folder / "genotypes.fam", sep=" ", header=None)[1]
    return pedigree.index[pedigree.year == pedigree.year.max()].intersection(genotyped).difference(records.animal)


def _write_home(folder: Path, size: str, records: pd.DataFrame) -> str:
    """Every fifth herd."""
    records[(records.herd_year - 1) // SIZES[size].generations % 5 == 0].to_csv(folder / "home.csv", index=False)
    return "phenotypes=home.csv"


def _write_proofs(evaluation: Run, animals: pd.Index, path: Path) -> None:
    columns = {"milk": evaluation.values().milk, "milk_reliability": evaluation.table("reliabilities").milk}
    pd.DataFrame(columns).loc[animals].rename_axis("animal").to_csv(path)


def foreign_proofs() -> None:
    """Errors are root mean squares, about their own mean for values."""
    header(
        "population", "evaluations", "sires", "error of values, in SD: home, blended",
        "of reliabilities: home, blended, largest", "young animals' accuracy: home, blended, joint",
    )  # fmt: skip
    for size in chosen(dict.fromkeys(["small", "paper", "regional"])):
        folder, pedigree, records, truth = _tables(size)
        spec, young = folder / "run.yaml", _young_genotyped(folder, pedigree, records)
        daughters = pedigree.sire[records.animal].value_counts().drop("0")
        sires, at_home = daughters.index[daughters >= _DAUGHTERS], _write_home(folder, size, records)
        for label, abroad, here in (
            ("all by pedigree", _BY_PEDIGREE, _BY_PEDIGREE),
            ("proofs by pedigree, single-step at home", _BY_PEDIGREE, _TUNED),
            ("all single-step", _TUNED, _TUNED),
        ):
            _write_proofs(run(spec, *abroad, _RELIABLE), sires, folder / "foreign.csv")
            _write_proofs(run(spec, *abroad, _RELIABLE, at_home), sires, folder / "sent.csv")
            joint = run(spec, *here, _RELIABLE, name="joint")
            home = run(spec, *here, _RELIABLE, at_home, name="home")
            external = "external={file: foreign.csv, sent: sent.csv}"
            blended = run(spec, *here, _RELIABLE, at_home, external, name="blended")

            wanted, reliable = joint.values().milk[sires], joint.table("reliabilities").milk[sires]
            errors = [(own.values().milk[sires] - wanted).std() / wanted.std() for own in (home, blended)]
            gaps = [own.table("reliabilities").milk[sires] - reliable for own in (home, blended)]
            of_reliabilities = [*(np.sqrt(np.square(gap).mean()) for gap in gaps), gaps[1].abs().max()]
            accuracies = [own.values().milk[young].corr(truth[young]) for own in (home, blended, joint)]
            row(size, label, len(sires), *(_listed(each) for each in (errors, of_reliabilities, accuracies)))


def _listed(figures: list[float]) -> str:
    return ", ".join(f"{figure:.3f}" for figure in figures)


def _write_scaled(folder: Path, records: pd.DataFrame, sd: float, seed: int) -> str:
    logs = np.random.default_rng(seed).normal(0, sd, records.herd_year.max() + 1)
    records.assign(milk=records.milk * np.exp(logs[records.herd_year])).to_csv(folder / "scaled.csv", index=False)
    return "phenotypes=scaled.csv"


def _without_and_with_scales(folder: Path, year: pd.Series, truth: pd.Series, *settings: str) -> list[float]:
    runs = (run(folder / "run.yaml", *_TUNED, *settings, *more) for more in ([], ["model.scale_by=herd_year"]))
    both = (pd.DataFrame({"value": own.values().milk, "truth": truth}) for own in runs)
    return [(own - own.groupby(year).transform("mean")).corr().value.truth for own in both]


def scales() -> None:
    """Accuracy is the correlation with the truth within birth years, averaged over three draws of the scales."""
    header("population", "records a level", "equal scales: without, with", "log SD 0.5: without, with", "recovered")
    for size in chosen(dict.fromkeys(["small", "paper", "regional"])):
        folder, pedigree, records, truth = _tables(size)

        accuracies = partial(_without_and_with_scales, folder, pedigree.year, truth)
        equal = accuracies()
        unequal = np.mean([accuracies(_write_scaled(folder, records, 0.5, seed)) for seed in range(3)], axis=0)
        recovered = (unequal[1] - unequal[0]) / (equal[0] - unequal[0])
        shown = (", ".join(f"{figure:.4f}" for figure in pair) for pair in (equal, unequal))
        row(size, f"{records.groupby('herd_year').size().mean():.0f}", *shown, f"{recovered:.0%}")


def cost() -> None:
    """The bulls are all sires, and young males for the rest. Their proofs are by pedigree."""
    warm_up("model.scale_by=herd_year")
    header("population", "with", "iterations", "seconds", "times the plain run", "peak MB")
    for size in chosen(dict.fromkeys(["regional", "national"]), ["national"]):
        folder, pedigree, records, _ = _tables(size)
        spec, at_home = folder / "run.yaml", _write_home(folder, size, records)
        bulls = pedigree.index.intersection(pedigree.sire.unique())
        bulls = bulls.append(pedigree.index.difference(records.animal, sort=False).difference(bulls, sort=False)[::-1])
        for name, more in (("foreign.csv", []), ("sent.csv", [at_home])):
            _write_proofs(run(spec, *_BY_PEDIGREE, _RELIABLE, *more), bulls[:_BULLS], folder / name)
        cases = {
            "nothing": [],
            f"{_BULLS:,} foreign bulls": ["external={file: foreign.csv, sent: sent.csv}"],
            "`scale_by`, equal scales": ["model.scale_by=herd_year"],
            "`scale_by`, log SD 0.5": ["model.scale_by=herd_year", _write_scaled(folder, records, 0.5, 0)],
        }
        rounds = [
            [run(spec, *settings) for settings in cases.values()] for _ in range(int(os.environ.get("ROUNDS", 3)))
        ]
        seconds = np.median([[own.seconds for own in runs] for runs in rounds], axis=0)
        for label, own, taken in zip(cases, rounds[-1], seconds, strict=True):
            figures = own.summary["iterations"], f"{taken:.1f}", f"{taken / seconds[0]:.2f}"
            row(size, label, *figures, f"{own.summary['peak_memory_mb']:,}")
