"""Prediction errors of each animal's difference from the recorded animals' mean.

The fixed effects absorb that mean, so records say nothing of its error. Metafounders, random groups, tuning and a
long pedigree all make it large, and every animal's PEV holds it.
"""

from dataclasses import dataclass

import numpy as np

from ssnpblup.analyses.reliability.outputs import Outputs
from ssnpblup.runtime import threads
from ssnpblup.solver.block_solver import BlockSolver
from ssnpblup.solver.methods import Shared

_TOLERANCE = 1e-6
_NEGLIGIBLE = 0.01
"""A mean whose PEV is a smaller share of the genetic variance is taken as known, as Garrick and others take it."""


@dataclass(frozen=True)
class Contrasts:
    pev: np.ndarray
    """Animals and metafounders, in the model's order, x outputs. A last row is that of an unknown parent."""

    @staticmethod
    def of(outputs: Outputs, pev: np.ndarray, shared: Shared) -> "Contrasts":
        model, solver = outputs.model, BlockSolver(outputs.model, shared)
        records, base, T = model.records, model.base, outputs.of_canonical
        mean = np.bincount(model.design.animal, minlength=len(pev))[:, None] / len(model.design.animal)
        groups = base.groups * base.random
        on_groups = base.transposed_times(mean)[:groups]

        # Each animal's error covariance with the mean of each canonical effect, and from those with its output's.
        covariances = np.zeros(pev.shape)
        with threads.serial_blas():
            for block in solver.blocks(records.rank):
                units, gradient = np.eye(records.rank)[:, block], np.zeros((solver.equations.size, len(block)))
                records.by_term(gradient)[-1][:] = mean[:, :, None] * units
                gradient[records.groups][: groups * records.rank] = np.kron(on_groups, units)
                covariances += np.einsum("ioc,oc->io", outputs.of(solver.solve(gradient, _TOLERANCE)), T[:, block])
        of_mean = mean[:, 0] @ covariances
        counts = of_mean > _NEGLIGIBLE * np.square(T).sum(axis=1)
        return Contrasts(np.vstack([pev + counts * (of_mean - 2 * covariances), counts * of_mean]))
