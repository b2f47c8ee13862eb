"""PQL understates the variance of an effect whose levels have few records each. docs/estimating.md has the figures."""

import numpy as np

from ssnpblup.analyses.reml.parameters import Parameters
from ssnpblup.inputs.findings import Findings
from ssnpblup.inputs.spec.matrices import listing
from ssnpblup.model.design import Design

_FEW_RECORDS = 10
"""In simulation a variance is at most an eighth too small with 20 records a level, and up to 0.3 too small with 5."""


def warn_of_few_records(design: Design, parameters: Parameters, findings: Findings) -> None:
    if not design.categorical:
        return
    counts = (design.Z.matrix() != 0).T @ design.observed().astype(float)
    first_rows, thin = design.Z.first_rows, np.zeros(parameters.size, bool)
    for number, block in enumerate(parameters.terms):
        n = counts[first_rows[number] : first_rows[number + 1]].reshape(design.Z.levels[number], len(block.scale))
        is_liability = np.isin(np.arange(len(block.scale)) % design.traits, design.categorical)
        # The size of the average record's level, since large levels tell the most.
        thin[np.diag(block.numbers)] = is_liability & ((n**2).sum(axis=0) < _FEW_RECORDS * n.sum(axis=0))
    if names := parameters.names(thin & parameters.is_free):
        by_sires = "A heritability is better found with sires in the animal's column and model.sire_model: true. "
        by_sires *= bool(thin[parameters.genetic.numbers].any())
        findings.warn(
            f"The estimate of {listing(names)} may be far too small: the trait is categorical, and the effect has "
            f"under {_FEW_RECORDS} records a level. With one record a level, the method (PQL) finds a third to two "
            f"thirds of a variance. {by_sires}Give the variance and list the effect under estimate.hold, or take the "
            "estimate as a lower limit.",
            name="few-categorical-records",
        )
