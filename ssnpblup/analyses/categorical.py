"""From liabilities back to categories: thresholds, expected shares of offspring, and records to validate against."""

import numpy as np
from scipy.special import ndtr, ndtri

from ssnpblup.errors import InputError
from ssnpblup.inputs.data import Records
from ssnpblup.inputs.spec.schema import Spec
from ssnpblup.model.design import Design
from ssnpblup.model.liability import Category
from ssnpblup.model.mixed_model import MixedModel, Solution
from ssnpblup.model.study import Study
from ssnpblup.solver.newton import working_of


def thresholds(model: MixedModel, fixed: np.ndarray, are_errors: bool = False) -> tuple[list[str], np.ndarray]:
    """The categories, and by trait the threshold above each. NaN is for a trait that has no such threshold.

    `fixed` is that of a `Solution`, or its standard errors.
    """
    design = model.design
    if not design.categorical:
        return [], np.zeros((0, design.traits))
    working = working_of(model)
    categories = working.liabilities.categories
    levels = np.unique(np.concatenate([category.values[:-1] for category in categories]))
    values = np.full((len(levels), design.traits), np.nan)
    found = working.threshold_moves(fixed) if are_errors else working.thresholds_of(fixed)
    for category, t in zip(categories, found, strict=True):
        values[np.searchsorted(levels, category.values[:-1]), category.trait] = t
    return [f"{level:.15g}" for level in levels], values


def chosen_categories(spec: Spec, records: Records) -> dict[int, float]:
    """For each trait that gets a column of shares: the category under `output.shares`, or else the highest."""
    model, chosen = spec.model, {}
    traits = {str(model.traits[trait]): trait for trait in model.categorical_traits if not model.genetic.regression}
    if unknown := spec.output.shares.keys() - traits.keys():
        raise InputError(
            f"output.shares names {min(unknown)!r}, but shares are for the traits under model.categorical, in a model "
            "with no genetic regression. Remove it."
        )
    for name, trait in traits.items():
        y = records.y[:, trait]
        found = np.unique(y[~np.isnan(y)])
        chosen[trait] = spec.output.shares.get(name, found[-1])
        if chosen[trait] not in found:
            raise InputError(
                f"output.shares asks for category {chosen[trait]:g} of {name!r}, which no record that counts in "
                f"{records.file} has. Give one of {', '.join(f'{value:g}' for value in found)}."
            )
    return chosen


def offspring_shares(
    study: Study, spec: Spec, model: MixedModel, solution: Solution, values: np.ndarray
) -> dict[str, np.ndarray]:
    """Columns `TRAIT:share`. An animal as good as the average record's gets the share that the records have."""
    design, columns = model.design, {}
    if not design.categorical:
        return {}
    chosen, passed_on = chosen_categories(spec, study.records), 1.0 if spec.model.sire_model else 0.5
    for category in working_of(model).liabilities.categories:
        if category.trait in chosen:
            name = study.records.traits[category.trait]
            own = values[:, study.effect_names.index(name)]
            average = own[study.records.animal[design.record[category.rows]]].mean()
            shift = passed_on * (own - average) / np.sqrt(_liability_variance(model, solution, category))
            given = study.records.categories[category.trait]
            low, high = ndtri([np.mean(given < chosen[category.trait]), np.mean(given <= chosen[category.trait])])
            columns[f"{name}:share"] = ndtr(high - shift) - ndtr(low - shift)
    return columns


def _liability_variance(model: MixedModel, solution: Solution, category: Category) -> float:
    """Among the records: that of their fixed effects, and what the model gives the random ones and the residual."""
    design, trait, rows = model.design.given, category.trait, category.rows
    random = design.Z.matrix().power(2) @ model.least_squares.row_variances()[:, trait]
    fixed = design.X @ solution.fixed[: design.X.size, trait]
    return float(fixed[rows].var() + random[rows].mean() + _residual_variances(model, category).mean())


def _residual_variances(model: MixedModel, category: Category) -> np.ndarray:
    patterns = model.design.patterns
    classes = patterns.residual_class[patterns.of_record[category.rows]]
    return model.least_squares.covariances.residual[classes, category.trait, category.trait]


def with_liability_scores(design: Design, model: MixedModel, solution: Solution) -> np.ndarray:
    """A design's records x traits. A category becomes a score whose regression on the liability is 1.

    The scores come from the categories' shares. The model and its solution give only the liability's spread.
    """
    y = design.y()[:, :, 0]
    for category in working_of(model).liabilities.categories if design.categorical else []:
        rows = np.flatnonzero(design.own_observed()[:, category.trait])
        _, codes, counts = np.unique(y[rows, category.trait], return_inverse=True, return_counts=True)
        shares = counts / len(rows)
        density = np.exp(-(ndtri(np.cumsum(shares)[:-1]) ** 2) / 2) / np.sqrt(2 * np.pi)
        means = -np.diff(np.r_[0, density, 0]) / shares
        sd = np.sqrt(_liability_variance(model, solution, category))
        y[rows, category.trait] = sd * means[codes] / (shares @ means**2)
    return y
