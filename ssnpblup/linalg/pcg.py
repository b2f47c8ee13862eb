"""Preconditioned conjugate gradients for C x = b, on a block of right-hand sides.

Each column has its own step lengths, and all share the products. The relative residual is the largest, over the
columns, of norm(b - C x) / norm(b).
"""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from ssnpblup.linalg.blocks import combine, dots
from ssnpblup.runtime.meter import metered


class System(Protocol):
    """C is symmetric and positive definite, and so is the preconditioner, apart from rounding."""

    def multiply(self, x: np.ndarray) -> np.ndarray: ...

    def precondition(self, r: np.ndarray) -> np.ndarray:
        """May rewrite r as another residual that means the same."""
        ...

    def norm(self, r: np.ndarray, rz: np.ndarray) -> np.ndarray:
        """`rz` is r's inner product with its preconditioned self."""
        ...

    @property
    def flexible(self) -> bool:
        """Whether the preconditioner varies from call to call, as it does when it rounds."""
        ...


@dataclass
class State:
    """All that is needed to go on as if there had been no stop."""

    x: np.ndarray
    r: np.ndarray
    direction: np.ndarray
    rz: np.ndarray
    rhs_norm: np.ndarray
    residuals: list[float] = field(default_factory=list)
    """Relative residuals: of the start, and after each iteration."""
    coefficients: list[tuple[float, float]] = field(default_factory=list)
    """Of the first column since its last restart: each step's length, and the ratio by which it changed `rz`."""

    @property
    def iterations(self) -> int:
        return len(self.residuals) - 1


def begin(system: System, b: np.ndarray) -> State:
    """The state at x = 0. It takes b over, as its residual."""
    z = system.precondition(b)
    rz = dots(b, z)
    norm = system.norm(b, rz)
    return State(np.zeros(b.shape), b, z, rz, norm, [1.0 if norm.any() else 0.0])


def restart(system: System, state: State, r: np.ndarray) -> None:
    """Go on from r, the residual of the state's x as it was worked out anew."""
    state.r, state.direction = r, system.precondition(r)
    state.rz, state.coefficients = dots(r, state.direction), []
    state.residuals[-1] = _relative(system, state)


def step(system: System, state: State) -> None:
    product = system.multiply(state.direction)
    with metered("vectors of PCG", 8 * product.nbytes):
        curvature = dots(state.direction, product)
        length = _ratio(state.rz, curvature)
        combine(length, state.direction, 1.0, state.x)
        combine(-length, product, 1.0, state.r)
    z = system.precondition(state.r)
    with metered("vectors of PCG", 7 * product.nbytes):
        rz = dots(state.r, z)
        # The flexible form makes the new direction conjugate to the last one, whatever z is (Notay 2000).
        kept = _ratio(-dots(z, product), curvature) if system.flexible else _ratio(rz, state.rz)
        combine(1.0, z, kept, state.direction)
    state.coefficients.append((length[0], _ratio(rz, state.rz)[0]))
    state.rz = rz
    state.residuals.append(_relative(system, state))


def extreme_eigenvalues(state: State) -> tuple[float, float] | None:
    """Of the preconditioned matrix, from within. The coefficients of CG are those of Lanczos's tridiagonal matrix."""
    lengths, ratios = np.reshape(state.coefficients, (-1, 2)).T
    if not (len(lengths) and np.isfinite(state.coefficients).all() and np.min(state.coefficients) > 0):
        return None
    diagonal = 1 / lengths + np.r_[0, (ratios / lengths)[:-1]]
    values = eigvalsh_tridiagonal(diagonal, (np.sqrt(ratios) / lengths)[:-1])
    return float(values[0]), float(values[-1])


def _relative(system: System, state: State) -> float:
    return float(_ratio(system.norm(state.r, state.rz), state.rhs_norm).max())


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """0 for a column that is solved already."""
    return np.divide(above, below, out=np.zeros_like(above), where=below != 0)
