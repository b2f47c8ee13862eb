"""y'Py, and the size of the variances that it points to."""

import numpy as np

from ssnpblup.model.mixed_model import MixedModel, Solution
from ssnpblup.solver.formulations import formulate
from ssnpblup.solver.henderson import HendersonEquations

_RECORDS = 100_000


def penalised_squares(model: MixedModel, solution: Solution) -> float:
    """y'Py as the least of e'R^-1 e + x'x, in formulation 6. The solution's error then counts only by its square."""
    ls, equations = model.least_squares, HendersonEquations(formulate(6, model))
    x = equations.start(solution)
    effects, left = equations.effects(x), ls.y
    model.design.Z.add_product(-1.0, ls.rows(effects), left)
    return float(np.vdot(left, ls.weighted_residuals(left)) + np.vdot(x, equations.prior(x)))


def fixed_unknowns(model: MixedModel) -> int:
    """How many fixed effects and fixed groups there are."""
    return int(model.least_squares.fixed.size + np.count_nonzero(model.least_squares.base_equations.precision == 0))


def degrees_of_freedom(model: MixedModel) -> int:
    """The observations, less the fixed unknowns that they have to fit. Pseudo-records and their means do not count."""
    patterns, foreign = model.design.patterns, model.design.foreign
    observations = patterns.observed.sum(axis=1) @ np.bincount(patterns.of_record, minlength=len(patterns.observed))
    return int(observations) - len(foreign) - fixed_unknowns(model) + len(np.unique(foreign.of_set))


def variance_factor(model: MixedModel, solution: Solution) -> float:
    """The likeliest common factor of all variances. It supplies the units that `h2` lacks. A liability has its own."""
    if model.design.categorical:
        return 1.0
    ls, u = model.least_squares, solution.genetic.u + model.base.times(solution.g)
    v = np.r_[solution.further, u.ravel()].reshape(-1, model.design.traits, 1)
    Py = model.design.sweep(ls.weights, None, y=ls.data, b=ls.fixed.fit(ls.data, v), v=v)
    Py[model.design.pseudo_rows] = 0  # one with little weight can be far out
    parts = (slice(first, first + _RECORDS) for first in range(0, len(Py), _RECORDS))
    return max(sum(float(np.vdot(ls.data(some), Py[some])) for some in parts), 0) / max(degrees_of_freedom(model), 1)
