"""The report on foreign proofs, unequal variances and breeds."""

from collections.abc import Iterator

import numpy as np

from ssnpblup.analyses.evaluation import Evaluation
from ssnpblup.model.terms import Covariates
from ssnpblup.report.markup import Html, note, row, table

_END = 5
"""Levels shown at each end of the scales."""
_PURE = 0.875


def foreign_proofs(evaluation: Evaluation) -> Iterator[Html]:
    rows = []
    for own in evaluation.study.foreign:
        proofs = own.proofs
        values = evaluation.published[proofs.animal, evaluation.indexes.columns.index(proofs.name)]
        counts = len(values), int(np.count_nonzero(proofs.was_sent)), int(np.count_nonzero(own.weight))
        agreement = f"{np.corrcoef(values, proofs.value)[0, 1]:.3f}" if values.std() * proofs.value.std() else None
        difference = float(np.average(proofs.value - values, weights=proofs.reliability))
        rows.append((proofs.name, proofs.file.name, *counts, f"{proofs.reliability.mean():.2f}", difference, agreement))
    if rows:
        yield table(["effect", "file", "proofs", "sent", "add news", "reliability", "above ours", "correlation"], rows)
        yield note(
            "A proof adds no news if its relatives' proofs and the one sent hold as much. The last two columns set the "
            "proofs against this run's values; the first of them is mostly the difference of the bases. external.csv "
            "has each animal's weight."
        )


def unequal_variances(evaluation: Evaluation) -> Iterator[Html]:
    yield from _log_linear(evaluation)
    yield from _scales(evaluation)


def _log_linear(evaluation: Evaluation) -> Iterator[Html]:
    if not (given := evaluation.model.least_squares.covariances.log_linear):
        return
    rows, traits = [], np.array(evaluation.study.records.traits)
    for column, applies, value, centre in zip(given.columns, given.traits, given.values, given.centres, strict=True):
        ends = np.array([np.nanmin(column.values), np.nanmax(column.values)])
        factors = np.exp(value * (ends - centre))
        spans = (f"{low:.4g} to {high:.4g}" for low, high in (ends, factors))
        rows.append((column.name, ", ".join(traits[applies > 0]), float(value), *spans))
    yield table(["column", "for", "coefficient", "range", "residual variance, times the average record's"], rows)


def _scales(evaluation: Evaluation) -> Iterator[Html]:
    design, scale_by, records = evaluation.model.design, evaluation.spec.model.scale_by, evaluation.study.records
    if not (design.scales and scale_by):
        return
    scales, classes = design.scales, records.classes[scale_by.column]
    counts, rows, extremes = scales.sums(design.own_observed()).astype(int), [], []
    for column, trait in enumerate(scales.traits):
        levels, name = np.flatnonzero(counts[:, column]), records.traits[trait]
        factors = scales.factors[levels, column]
        quantiles = (f"{value:.2f}" for value in np.quantile(factors, [0, 0.05, 0.5, 0.95, 1]))
        rows.append((name, len(levels), f"{np.sqrt(scales.variances[column]) / 2:.3f}", *quantiles))
        ranked = levels[np.argsort(-factors, kind="stable")]
        cells = [
            (classes.levels[int(level)].as_py(), f"{scales.factors[level, column]:.2f}", int(counts[level, column]))
            for level in (ranked if len(ranked) <= 2 * _END else np.r_[ranked[:_END], ranked[-_END:]])
        ]
        if scales.variances[column]:
            extremes.append(table([classes.name, "factor", "records"], cells, f"{name}: the largest and smallest"))
    header = ["trait", "levels", "SD of log factor", "lowest", "5%", "median", "95%", "highest"]
    yield table(header, rows, f"Scales of {classes.name}")
    yield note(
        "A level's records are divided by its factor, so values are on the scale of an average level. The SD is that "
        f"of the true factors, {'as given' if scale_by.variance else 'as estimated'}. All factors are in scales.csv."
    )
    yield row(*extremes)


def breeds(evaluation: Evaluation) -> Iterator[Html]:
    study = evaluation.study
    if not (found := study.animals.breeds):
        return
    is_recorded = np.bincount(study.records.animal, minlength=len(study.animals))[: len(found.shares)] > 0
    kinds = {"all animals": slice(None)} | ({"recorded": is_recorded} if is_recorded.any() else {})
    columns = [*zip(found.names, found.shares.T, strict=True)]
    rows = [
        [name, *(f"{shares[some].mean():.1%}" for some in kinds.values()), int(np.count_nonzero(shares >= _PURE))]
        for name, shares in sorted(columns, key=lambda pair: -pair[1].sum())
    ]
    for name, values in (("heterosis", found.heterosis), ("recombination loss", found.recombination)):
        rows.append([name, *(f"{values[some].mean():.1%}" for some in kinds.values()), None])
    yield table(["", *kinds, "animals of 7/8 or more"], rows, "Mean shares")

    design, effects = evaluation.model.design, []
    for term, values in zip(
        design.fixed_terms, evaluation.model.least_squares.fixed.published(evaluation.solution.fixed), strict=True
    ):
        if _is_of_breeds(term.covariates) and term.centre is not None:
            for name, own in zip(term.coefficient_names, values[0].tolist(), strict=True):
                effects.append([name, *(None if np.isnan(value) else value for value in own)])
    if effects:
        yield table(["covariate", *study.records.traits], effects, "Effects")
        yield note("A share's effect is the difference from the commonest breed. Breeding values hold none of these.")


def _is_of_breeds(covariates: Covariates | None) -> bool:
    return bool(covariates and getattr(covariates.regression, "breeds", None))
