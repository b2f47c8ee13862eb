"""Warnings about data and models that can be solved, but are unlikely to be what the user meant."""

from collections.abc import Iterator

import numpy as np

from ssnpblup.inputs.data import Records
from ssnpblup.inputs.findings import Findings, examples, log
from ssnpblup.inputs.spec.matrices import listing
from ssnpblup.inputs.spec.model import Model
from ssnpblup.inputs.spec.schema import Spec
from ssnpblup.inputs.tables.texts import show
from ssnpblup.model.fixed_groups import FixedGroups
from ssnpblup.model.genomic import Genomic
from ssnpblup.model.least_squares import LeastSquares
from ssnpblup.model.mixed_model import MixedModel
from ssnpblup.model.multiplicative import FAR_OUT
from ssnpblup.model.scale_information import shares_of_means
from ssnpblup.model.study import Study

_FAR_OUT = 20
"""An outlier lies this many times the range of the central 98% of the values from their median."""
_OTHER_SCALE = 50
_OTHER_SPREAD, _FEWEST_PROOFS = 3, 10
"""Selection and groups widen proofs less. Chance is no cause if their reliabilities add up to so many."""
_MOSTLY_MEANS = 0.75
_FAR_APART = 0.05
"""Means of G and A22 that differ by more than this get a warning."""
_SAMPLE = 500_000
"""About so many records, evenly spread, are enough to judge a scale by."""


def doubts(spec: Spec, study: Study, ls: LeastSquares, groups: FixedGroups | None) -> Iterator[tuple[str, str]]:
    """Each warning's name and text."""
    yield from (("outlier", text) for text in _outliers(study.records))
    ratios = _variance_ratios(ls)
    yield from _scales(spec.model, study.records, ratios)
    yield from (("proofs-other-scale", text) for text in _scales_of_proofs(spec.model, study, ls, ratios))
    yield from (("scales-from-means", text) for text in _scales_from_means(spec.model, study.records, ls))
    for term in ls.design.further_terms:
        if not (term.codes >= 0).any() and (term.several is None or not term.several.nnz):
            yield (
                "idle-random-effect",
                f"No record has a level of the random effect {term.name!r}, so it does nothing. Check its column.",
            )
    if names := ls.fixed.redundant_covariates():
        yield (
            "redundant-covariate",
            f"The covariate(s) {', '.join(names)} are constant, or (nearly) a combination of the other fixed effects, "
            "and are set to 0. Remove them; for powers of one column use `legendre`.",
        )
    if spec.output.snp_tests and not (spec.model.has_units or spec.model.categorical):
        yield (
            "snp-tests-without-variance",
            "model.variance is not given, so the SNP tests take the phenotypic variance to be 1, and their "
            "p-values are wrong if it is not. Set model.variance.",
        )
    if (redundant := ls.base_equations.redundant[:, study.effects]).any():
        names = [
            name if effects.all() else f"{name} (for {', '.join(np.array(study.effect_names)[effects])})"
            for name, effects in zip(study.base.names, redundant, strict=True)
            if effects.any()
        ]
        yield (
            "confounded-groups",
            f"These groups or factors are confounded with the other fixed effects, and are set to 0: "
            f"{', '.join(names)}. One such group is usual; merge groups that have few records."
            + " Groups by breed say what `breeds: shares` says, so keep one of the two."
            * spec.model.has_breeds,
        )
    if groups:
        effect_names = dict(zip(study.effects, study.effect_names, strict=True))
        yield from groups.doubts(effect_names, study.animals.ids, study.index)


def compare_G_with_A22(spec: Spec, genomic: Genomic, findings: Findings, told: set[str]) -> None:
    """`told` holds what the log has had of this."""
    G, A22 = genomic.G, genomic.A22
    means = (
        f"mean diagonal {G.diagonal:.4f} and {A22.diagonal:.4f}, "
        f"mean off-diagonal {G.off_diagonal:.4f} and {A22.off_diagonal:.4f}"
    )
    if means not in told:
        log.info(f"G and A22: {means}")
        told.add(means)
    gaps = abs(G.diagonal - A22.diagonal), abs(G.off_diagonal - A22.off_diagonal)
    if spec.pedigree and genomic.tuning == "none" and spec.model.w < 1 and max(gaps) > _FAR_APART:
        findings.warn(
            f"G and A22 are far apart ({means}), which can bias genotyped animals against the others. "
            + _cure_for_distance(spec),
            name="g-and-a22-apart",
        )


def warn_of_extreme_scales(study: Study, spec: Spec, model: MixedModel) -> None:
    scales, records = model.design.scales, study.records
    if not (scales and spec.model.scale_by):
        return
    classes = records.classes[spec.model.scale_by.column]
    if len(cells := np.argwhere(np.abs(scales.gamma) >= FAR_OUT)):

        def describe(case: int) -> str:
            level, column = cells[case]
            line, trait = records.line[(classes.codes == level).argmax()], records.traits[scales.traits[column]]
            return (
                f"{show(classes.levels, level)}, first on line {line}: {trait} has {scales.factors[level, column]:.3g}"
            )

        study.findings.warn(
            f"{records.file}: {len(cells):,} scale(s) of {classes.name!r} are ten times from the average, or more. "
            "None is taken below 0.1. Check those records for other units, and for values that were filled in:"
            + examples(np.arange(len(cells)), describe),
            name="extreme-scales",
        )


def _cure_for_distance(spec: Spec) -> str:
    if spec.groups != "metafounders":
        return "Set genotypes.tuning: after_blending, with genotypes.frequencies: observed."
    if spec.frequencies != "half":
        return "Metafounders go with genotypes.frequencies: half."
    if spec.pedigree and spec.pedigree.gamma:
        return "Remove pedigree.gamma, and Gamma is estimated from these genotypes."
    return "Gamma was estimated, so check that every unknown parent has a metafounder, and one of its own breed."


def _outliers(records: Records) -> Iterator[str]:
    for trait, y in zip(records.traits, records.y.T, strict=True):
        known = y[~np.isnan(y)]
        low, high = np.quantile(known, 0.01, method="higher"), np.quantile(known, 0.99, method="lower")
        if high > low and len(far := np.flatnonzero(np.abs(y - np.median(known)) > _FAR_OUT * (high - low))):
            cases = examples(far, lambda i, y=y: f"line {records.line[i]}: {y[i]:.10g}")  # type: ignore[misc]
            yield (
                f"{records.file}: nearly all values of {trait!r} are from {low:g} to {high:g}, but these are taken as "
                f"they stand. Correct them, or list a code under phenotypes.missing:{cases}"
            )


def _variance_ratios(equations: LeastSquares) -> dict[int, float]:
    """What the fixed effects leave of each linear trait, over the variance that the model gives it."""
    design, patterns = equations.design, equations.design.given.patterns
    some = slice(None, None, 1 + len(design.record) // _SAMPLE)
    random = design.Z.matrix(some).power(2) @ equations.row_variances()
    X, pattern = design.X.matrix(some), patterns.of_record[some]
    residual = np.einsum("ctt->ct", equations.covariances.residual)[patterns.residual_class[pattern]]
    if len(patterns.scales):
        residual = residual / patterns.scales[some] ** 2
    weights = (patterns.observed[pattern] & (pattern < patterns.own)[:, None]) / residual
    y = design.y(some)[:, :, 0]
    by_cell = np.square(y - X @ equations.fit_alone[:, :, 0]), np.square(y), residual + random
    left, whole, expected = ((weights * values).sum(axis=0) for values in by_cell)
    left[left <= 1e-22 * whole] = 0
    return {int(t): left[t] / expected[t] for t in np.flatnonzero(expected) if t not in design.categorical}


def _scales_from_means(model: Model, records: Records, ls: LeastSquares) -> Iterator[str]:
    if model.scale_by and len(columns := np.flatnonzero(shares_of_means(ls) > _MOSTLY_MEANS)):
        name, traits = records.classes[model.scale_by.column].name, np.array(records.traits)[model.scaled_traits]
        yield (
            f"No fixed effect takes up the means of {name!r}, so its scales of {listing(traits[columns].tolist())} "
            "follow those means, and not the spread. That costs accuracy, the more the smaller its levels are. Add it "
            "to model.fixed, or take model.scale_by from a class that holds whole levels of a fixed effect."
        )


def _scales_of_proofs(model: Model, study: Study, ls: LeastSquares, ratios: dict[int, float]) -> Iterator[str]:
    """`h2` alone has no units, so the records give them."""
    gamma = study.animals.gamma
    shared = gamma.min() / (1 + gamma.diagonal().max() / 2) if gamma is not None and gamma.size else 0
    for own in study.foreign:
        proofs = own.proofs
        variance = proofs.variance(ls.covariances.genetic) * (1 if model.has_units else ratios.get(own.trait, 1))
        for which, spread, reliability in (
            ("proofs", own.spread, proofs.reliability),
            ("`sent` proofs", own.sent_spread, proofs.sent_reliability[proofs.was_sent]),
        ):
            subject, ratio = f"the {which} of {proofs.name!r}", np.sqrt(spread / variance) if variance else 1
            if len(reliability) and np.median(reliability) < shared:
                yield (
                    f"{proofs.file}: most of {subject} are less reliable than {shared:.2f}, the variance that all "
                    "animals share through their metafounders, and get almost no weight. Give reliabilities that "
                    "leave out the error of the base, as those of reliabilities.on_base do."
                )
            elif reliability.sum() >= _FEWEST_PROOFS and not 1 / _OTHER_SPREAD < ratio < _OTHER_SPREAD:
                yield (
                    f"{proofs.file}: {subject} spread {ratio:.2g} times as much as breeding values of their "
                    "reliabilities do here. Give them in the home trait's units, not as relative values."
                )


def _scales(model: Model, records: Records, ratios: dict[int, float]) -> Iterator[tuple[str, str]]:
    for trait, ratio in ratios.items():
        name = records.traits[trait]
        if not ratio:
            yield (
                "nothing-to-explain",
                f"The fixed effects leave nothing of {name!r} to explain, so its own records add nothing to the "
                "breeding values. Check that it varies, and that no effect has a level for each record.",
            )
        elif model.has_units and not 1 / _OTHER_SCALE < ratio < _OTHER_SCALE:
            yield (
                "other-scale",
                f"Within its fixed effects {name!r} has about {ratio:.2g} times the variance that the model gives it. "
                "Check the units, the weights, and that the covariances are in the order of model.traits.",
            )
