"""Finer scales, for variances that are small beside the phenotypic one.

Every floor and tolerance is a share of a parameter's scale. Where one effect holds nearly all the variance, those
would be as large as the other variances themselves.
"""

import numpy as np

from ssnpblup.analyses.reml.parameters import Parameters

_SMALL = 0.01
_FINEST = 1e-9
"""Of the first scale, which leaves a floor of 1e-12. The equations keep too few digits of less."""
_SLOPE, _SLOPE_BY_OBSERVATION = 0.5, 1e-3
"""The log-likelihood's fall with the logarithm of a variance, beyond which its floor is no boundary. Records that
determine a smaller variance give a half each. A variance that is truly 0 gives the floor's own size for each."""


def finer_scales(
    parameters: Parameters, theta: np.ndarray, score: np.ndarray, observations: int
) -> tuple[Parameters, np.ndarray] | None:
    """The parameters and theta anew, unless no residual variance is small. A floor that does not bind stays."""
    numbers = np.array([np.diag(block.numbers) for block in parameters.residuals])
    residuals, floor = theta[numbers], parameters.residuals[0].floor
    binds = -score[numbers] * residuals > _SLOPE + _SLOPE_BY_OBSERVATION * observations
    is_small = (residuals < _SMALL) & (binds | (np.abs(residuals / floor - 1) > 0.5))
    is_small &= parameters.fineness[numbers] * residuals > _FINEST
    if not is_small.any():
        return None

    factors = []
    of_traits = np.where(is_small.all(axis=0), residuals.max(axis=0), 1)
    for block in parameters.terms:
        own = theta[np.diag(block.numbers)]
        factors.append(np.where(own < _SMALL, np.maximum(own, np.resize(of_traits, len(own))), 1))
    finer = parameters.rescaled([*factors, *np.where(is_small, residuals, 1)])
    return finer, theta * parameters.units / finer.units
