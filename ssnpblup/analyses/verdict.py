"""Which setting of a grid is best, and which others the data cannot tell from it."""

from dataclasses import dataclass

from ssnpblup.analyses import base_check
from ssnpblup.analyses.comparison import Row
from ssnpblup.analyses.validation.figures import Estimate
from ssnpblup.inputs.findings import Findings

_NOISE = 1.92
"""A log-likelihood within this of the top is inside the 95% interval of one parameter."""


@dataclass(frozen=True)
class Verdict:
    lines: list[str]
    best: Row | None = None


def verdict_of(rows: list[Row], findings: Findings) -> Verdict:
    """`rows` are those that ran. After the verdict comes what speaks against trusting it."""
    verdict = _named(rows)
    if (best := verdict.best) is None:
        return verdict
    lines, genotypes = list(verdict.lines), best.setting.spec.genotypes
    if (
        base_check.SELECTED in findings.names.values()
        and genotypes
        and (genotypes.tuning == "none" or genotypes.j_factor)
    ):
        lines.append(f"Do not go by this before you have mended the warning {base_check.SELECTED}, which misleads it.")
    if best.validation:
        lines += [doubt for _, doubt in best.validation.doubts()]
        lines += [best.validation.caveat] if best.validation.caveat else []
    return Verdict(lines, best)


def _named(rows: list[Row]) -> Verdict:
    """The solver's settings change no value, and so are left out."""
    models = {row.setting.model_label: row for row in rows}
    if len(models) < 2:
        return Verdict([])
    if all(row.likelihood for row in rows):
        return _by_likelihood(models)
    if not rows[0].setting.spec.model.categorical:
        return Verdict(["No setting is named, since the fixed effects leave nothing of the records to explain."])
    if rows[0].validation is None or len({row.setting.value("h2") for row in rows}) > 1:
        return Verdict(
            [
                "No setting is named: categorical traits have no restricted likelihood here. Take h2 from `ssnpblup "
                "estimate`, and compare the other settings at that h2, with `validation`."
            ]
        )
    return _by_predictive_ability(models)


def _by_likelihood(models: dict[str, Row]) -> Verdict:
    found = {label: row.likelihood for label, row in models.items() if row.likelihood}
    label = max(found, key=lambda label: found[label].value)
    best, _ = models[label], found.pop(label)
    close = [other for other, own in found.items() if -own.value <= _NOISE + 2 * (own.se or 0)]
    lead = -max(own.value for own in found.values())
    lines = [f"{label} fits best (its restricted log-likelihood leads by {lead:,.1f}), {_noise(close, len(found))}."]

    for key in ("h2", "w"):
        values, own = {row.setting.value(key) for row in models.values()}, best.setting.value(key)
        if len(values) > 1 and own in (min(values), max(values)) and own not in (0, 1):
            lines.append(
                f"Its {key} is at an end of the grid, so a better one may lie beyond: see `ssnpblup estimate`."
            )
    return Verdict(lines, best)


def _by_predictive_ability(models: dict[str, Row]) -> Verdict:
    """For categorical traits at one h2. Each trait has a line, and the first names the setting."""
    by_trait: dict[str, dict[str, Estimate]] = {}
    for label, row in models.items():
        for trait, figures in row.validation.effects.items() if row.validation else ():
            if "predictive_ability" in figures:
                by_trait.setdefault(trait, {})[label] = figures["predictive_ability"]
    lines, named = [], []
    for trait, found in by_trait.items():
        label = max(found, key=lambda label: found[label].value)
        top = found.pop(label)
        close = [other for other, own in found.items() if top.value - own.value <= 2 * top.se_of_lead(own) + 1e-6]
        lines.append(
            f"{trait}: {label} predicts best (predictive ability {top.value:.4f}), {_noise(close, len(found))}."
        )
        named.append(models[label])
    if not named:
        return Verdict(["No setting is named: for categorical traits that takes validation animals with records."])
    return Verdict(lines, named[0])


def _noise(close: list[str], others: int) -> str:
    if len(close) == others:
        return "but all the differences are within noise"
    return f"but within noise of {'; '.join(close)}" if close else "and beats every other by more than noise"
