"""OPTION hetres_pos and hetres_pol, as `residual.log_linear`.

renumf90 passes them on unread, so their positions are those of renf90.dat. That has the traits, the weights, the
effects in their order, and last the FIELDS_PASSED.
"""

from typing import Any

import numpy as np

from ssnpblup.inputs.blupf90.entries import Entry
from ssnpblup.inputs.blupf90.model import TranslatedModel
from ssnpblup.inputs.blupf90.notes import Notes
from ssnpblup.inputs.blupf90.options import Options
from ssnpblup.inputs.blupf90.parameters import Parameters

_BY_HAND = "Remove both options, and write model.residual.log_linear in the spec."
_MORE_COLUMNS = {"NESTED", "OPTIONAL", "RR_POSITION"}
_LARGEST_INTERCEPT = 60


def translate_log_linear(parameters: Parameters, model: TranslatedModel, options: Options, notes: Notes) -> Any:
    """The `residual` of the model."""
    given, traits = model.section["residual"], model.section["traits"]
    where, values = options.take("hetres_pos"), options.take("hetres_pol")
    if not (where and values):
        if alone := where or values:
            raise alone.error("OPTION hetres_pos and hetres_pol go together. Add the other, or remove this one.")
        return given
    positions = where.integers()
    if not positions or 0 in positions or len(positions) % len(traits):
        raise where.error(f"give each covariate's position, counted from 1, once for each of {len(traits)} trait(s).")
    has_intercept = len(values.words) != len(positions)
    numbers = values.numbers(
        len(positions) + len(traits) * has_intercept, ": the intercepts, and then the coefficients"
    )
    by_trait = np.reshape(numbers, (-1, len(traits)))
    intercepts, coefficients = (by_trait[0], by_trait[1:]) if has_intercept else (np.zeros(len(traits)), by_trait)
    if np.abs(intercepts).max() > _LARGEST_INTERCEPT:
        raise values.error("the intercept is the logarithm of a variance. Give that, not the variance itself.")

    columns = np.reshape(_in_data_file(where, parameters, model, notes), coefficients.shape)
    log_linear: dict[str, Any] = {}
    for trait, own, slopes in zip(traits, columns.T.tolist(), coefficients.T.tolist(), strict=True):
        if len(set(own)) < len(own):
            raise where.error("a trait has one covariate twice. The traits run fastest, as in 10 10 11 11.")
        log_linear[str(trait)] = dict(zip(map(str, own), slopes, strict=True))
    notes.remark(
        values,
        "BLUPF90 starts REML from these, and `ssnpblup run` takes them as known. They replace the variances of "
        "RESIDUAL_VARIANCE. To estimate them, run `ssnpblup estimate SPEC`."
        + " That fits an intercept, so first remove one of any covariates that add up to 1."
        * (not has_intercept),
    )
    if len(traits) > 1:
        notes.differs(values, "ssnpblup keeps the correlations of RESIDUAL_VARIANCE the same in all records.")
    factors = np.sqrt(np.exp(intercepts) / np.diag(given))
    return {
        "covariance": (np.array(given) * np.outer(factors, factors)).tolist(),
        "log_linear": log_linear if len(traits) > 1 else log_linear[str(traits[0])],
    }


def _in_data_file(entry: Entry, parameters: Parameters, model: TranslatedModel, notes: Notes) -> list[int]:
    data, positions = parameters.data, entry.integers()
    weights, passed = (data[key].integers() if key in data else [] for key in ("WEIGHT(S)", "FIELDS_PASSED"))
    layout: list[int | None] = [*model.section["traits"], *filter(None, weights)]
    for effect in model.effects:
        if effect.block.keys() & _MORE_COLUMNS or any(term != effect.terms[0] for term in effect.terms):
            raise entry.error(
                "its positions are those of renf90.dat, whose columns cannot be told for sure with the EFFECT on line "
                f"{effect.block.head.line}. {_BY_HAND}"
            )
        layout.append(effect.terms[0].covariate if effect.terms[0] else None)
    layout += passed
    found = [layout[position - 1] if position <= len(layout) else None for position in positions]
    if None not in found:
        notes.remark(entry, f"in the data file, these columns of renf90.dat are {' '.join(map(str, found))}.")
        return [column for column in found if column]
    notes.differs(
        entry,
        "BLUPF90 counts these positions in renf90.dat, which has no covariate or passed field there. The spec takes "
        "them as columns of the data file. Check that.",
    )
    return positions
