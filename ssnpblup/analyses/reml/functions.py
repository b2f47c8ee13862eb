"""The user's own functions of the parameters, with their gradients for the delta method."""

import numpy as np

from ssnpblup.analyses.reml.estimates import Estimates, Figure
from ssnpblup.inputs.spec.functions import Parameter, Step

Dual = tuple[np.float64, np.ndarray]
"""A value and its gradient by theta."""


def function_of(steps: list[Step], estimates: Estimates) -> Figure:
    """One that is not defined at the estimates, such as 0 / 0, has no figure."""
    values: list[Dual] = []
    with np.errstate(all="ignore"):
        for step in steps:
            if isinstance(step, Parameter):
                values.append(_parameter(step, estimates))
            elif isinstance(step, float):
                values.append((np.float64(step), np.zeros(len(estimates.theta))))
            elif step in ("negative", "sqrt"):
                a, da = values.pop()
                values.append((-a, -da) if step == "negative" else (np.sqrt(a), da / (2 * np.sqrt(a))))
            else:
                right = values.pop()
                values.append(_combined(step, values.pop(), right))
    value, gradient = values.pop()
    if not np.isfinite(value):
        return Figure(np.nan, np.nan)
    # The root of a variance of 0 has a value, but no slope.
    return estimates.figure(float(value), gradient) if np.isfinite(gradient).all() else Figure(float(value), np.nan)


def _parameter(parameter: Parameter, estimates: Estimates) -> Dual:
    parameters = estimates.parameters
    if parameter.place:
        number = next(block for block in parameters.blocks if block.name == parameter.name).numbers[parameter.place]
    else:
        number = next(place for place, scalar in parameters.scalars.items() if scalar.name == parameter.name)
    return estimates.values[number], estimates.gradients[number]


def _combined(operator: str, left: Dual, right: Dual) -> Dual:
    (a, da), (b, db) = left, right
    results = {"+": (a + b, da + db), "-": (a - b, da - db), "*": (a * b, a * db + b * da)}
    return results[operator] if operator != "/" else (a / b, (da - a / b * db) / b)
