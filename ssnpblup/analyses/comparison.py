"""The grid of settings under `compare:`, and the table that compares them."""

import itertools
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ssnpblup.analyses.likelihoods import Fit, Likelihood
from ssnpblup.analyses.scales import ranks
from ssnpblup.analyses.validation import Validation
from ssnpblup.errors import InputError, SsnpblupError
from ssnpblup.inputs.spec.files import TableFile
from ssnpblup.inputs.spec.schema import Spec
from ssnpblup.solver.solving import Convergence

SECTIONS = {
    "w": "model",
    "h2": "model",
    "formulation": "solver",
    "preconditioner": "solver",
    "frequencies": "genotypes",
    "tuning": "genotypes",
}
_TURNS = ("frequencies", "h2", "tuning", "w", "formulation", "preconditioner")
"""From what is dearest to change to what is cheapest."""
TOP = 100


@dataclass(frozen=True)
class Setting:
    spec: Spec
    varied: list[str]
    number: int
    turn: tuple[int, ...]
    """Sorts the settings so that each shares the most with the one before."""

    def value(self, key: str) -> Any:
        section = getattr(self.spec, SECTIONS[key])
        value = section and (self.spec.frequencies if key == "frequencies" else getattr(section, key))
        return value.file.name if isinstance(value, TableFile) else str(value) if key == "formulation" else value

    @property
    def label(self) -> str:
        return " ".join(f"{key}={self.value(key)}" for key in self.varied)

    @property
    def model_label(self) -> str:
        """Without the solver's settings, which change no value."""
        return " ".join(f"{key}={self.value(key)}" for key in self.varied if SECTIONS[key] != "solver")

    @property
    def folder(self) -> str:
        return f"{self.number:02}_" + re.sub(r"[^\w.-]", "_", self.label.replace("=", "-"))[:200]

    def refuse_conflicts(self) -> None:
        if conflict := self.spec.conflict():
            raise InputError(conflict)


def settings_of(spec: Spec) -> list[Setting]:
    grid = {key: values for key in SECTIONS if (values := getattr(spec.compare, key, None))}
    settings = []
    for number, places in enumerate(itertools.product(*(range(len(v)) for v in grid.values())) if grid else (), 1):
        chosen, variant = dict(zip(grid, places, strict=True)), spec
        for key, place in chosen.items():
            section = getattr(variant, SECTIONS[key]).model_copy(update={key: grid[key][place]})
            variant = variant.model_copy(update={SECTIONS[key]: section})
        settings.append(Setting(variant, list(grid), number, tuple(chosen.get(key, 0) for key in _TURNS)))
    return settings


@dataclass
class Row:
    setting: Setting
    failure: SsnpblupError | None = None
    convergence: Convergence | None = None
    seconds: float | None = None
    values: np.ndarray | None = None
    """Animals x (genetic effects, then indexes)."""
    validation: Validation | None = None
    error: float | None = None
    fit: Fit | None = None
    likelihood: Likelihood | None = None


def comparison_table(rows: list[Row], effects: list[str]) -> pa.Table:
    """Figures are against the first setting that ran. A column without an effect's name is of the first effect."""
    first = next(row.values for row in rows if row.values is not None)
    first_ranks, records = _ranks(first), []
    for row in rows:
        record = {key: row.setting.value(key) for key in SECTIONS}
        solved = row.convergence if row.convergence and row.convergence.residuals else None
        record |= {"equations": solved and solved.equations, "iterations": solved and solved.iterations}
        record |= {"seconds": row.seconds and round(row.seconds, 3)}
        if row.likelihood:
            record["log_likelihood"] = row.likelihood.value
            record |= {} if row.likelihood.se is None else {"log_likelihood_se": row.likelihood.se}
        if row.values is not None:
            record |= _named(_agreement(first, first_ranks, row.values, effects))
        if row.error is not None:
            record["error"] = row.error
        if row.validation:
            record |= _named(row.validation.summary()["effects"], {"correlation": "partial_whole_correlation"})
        kind = "not converged" if row.failure and row.failure.exit_code == 3 else "refused"
        record["status"] = f"{kind}: {' '.join(str(row.failure).split())}" if row.failure else "ok"
        records.append(record | {"folder": None if row.failure else row.setting.folder})
    names = dict.fromkeys(name for record in sorted(records, key=len, reverse=True) for name in record)
    return pa.table({name: [record.get(name) for record in records] for name in names})


def _named(figures: dict[str, dict[str, Any]], renamed: dict[str, str] | None = None) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for effect, of_effect in figures.items():
        for figure, value in of_effect.items():
            stem = figure.removesuffix("_se")
            name = figure.replace(stem, (renamed or {}).get(stem, stem))
            columns.setdefault(name, value)
            if len(figures) > 1:
                columns[f"{name}:{effect}"] = value
    return columns


def _ranks(values: np.ndarray) -> np.ndarray:
    return np.column_stack([ranks(column) for column in values.T])


def _agreement(
    first: np.ndarray, first_ranks: np.ndarray, values: np.ndarray, effects: list[str]
) -> dict[str, dict[str, Any]]:
    def correlation(a: np.ndarray, b: np.ndarray) -> float | None:
        return float(np.corrcoef(a, b)[0, 1]) if a.std() > 0 and b.std() > 0 else None

    own_ranks, figures, count = _ranks(values), {}, min(TOP, len(values))
    for c, effect in enumerate(effects):
        tops = [np.argpartition(-v[:, c], count - 1)[:count] for v in (first, values)]
        figures[effect] = {
            "correlation": correlation(first[:, c], values[:, c]),
            "rank_correlation": correlation(first_ranks[:, c], own_ranks[:, c]),
            "top100_overlap": len(np.intersect1d(tops[0], tops[1])) / count,
        }
    return figures
