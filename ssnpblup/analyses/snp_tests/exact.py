"""The variances of the estimated marker effects, from the inverse of the equations.

The direct method has u2 = R z with Var(z) = I, so the estimate of z has the variance I - PEV. That of formulation 6's
marker effects is sqrt(beta) Zm' t, where R't = z.
"""

import numpy as np

from ssnpblup.analyses.posterior import Errors, ExactPosterior
from ssnpblup.linalg.blocks import batches
from ssnpblup.linalg.dense import square_root

_DIGITS = 5
"""They leave 11 decimal digits."""


class Exact:
    def __init__(self, posterior: ExactPosterior, of_canonical: np.ndarray) -> None:
        self._equations, self._of_canonical = posterior.equations, of_canonical
        self._among_z = [np.eye(self._equations.genetic.M2.size) * (own @ own) for own in of_canonical]

    def add(self, errors: Errors) -> None:
        z = self._equations.genetic.x(errors.effects)
        if z.any():
            for variance, combination in zip(self._among_z, self._of_canonical, strict=True):
                error = combination @ z.reshape(len(z), len(combination), -1)
                variance -= error @ error.T

    def variances(self) -> np.ndarray:
        """Markers x outputs, for effects whose prior variance is 1."""
        genomic, t_of = self._equations.model.genomic, self._equations.formulation.genetic.t_of
        assert genomic and t_of
        variances = np.zeros((len(genomic.Zm.scale), len(self._of_canonical)))
        for output, variance in enumerate(self._among_z):
            root = square_root(variance.T)[0]
            for some in batches(root.shape[1], 2 * len(variances)):
                x = genomic.Zm.transposed_times(t_of(root[:, some]), _DIGITS)
                variances[:, output] += genomic.beta * np.einsum("ij,ij->i", x, x)
        return variances
