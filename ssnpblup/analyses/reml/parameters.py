"""The parameters theta: one triangle of every covariance matrix, and then the structures' and residual's scalars.

Each effect is measured in the size at which it alone would explain its trait's phenotypic variance. So the same limits
and tolerances serve all units.
"""

from copy import copy
from dataclasses import dataclass, field, replace

import numpy as np

from ssnpblup.inputs.covariances import Covariances
from ssnpblup.inputs.log_linear import LARGEST_EXPONENT, LogLinear
from ssnpblup.inputs.spec.matrices import Matrix
from ssnpblup.inputs.spec.schema import Spec
from ssnpblup.model.mixed_model import MixedModel
from ssnpblup.model.structures.base import Scalar

_FLOOR = 1e-8
"""The least eigenvalue. It keeps an effect in the equations, so that its variance can rise again."""
_RESIDUAL_FLOOR = 1e-4
"""A residual covariance is inverted."""
_BEYOND_ANY_UNIT = 200
_FARTHEST_START = 0.5
"""Of a coefficient of `log_linear`, for a standard deviation of its column. From further out, the rounds are many."""


@dataclass(frozen=True)
class Block:
    """One covariance matrix, in the full layout of `Covariances`."""

    name: str
    matrix: Matrix
    labels: list[str]
    scale: np.ndarray
    numbers: np.ndarray
    """Each element's place in theta."""
    varying: np.ndarray
    """The rows whose variance is not given as 0."""
    is_free: bool
    scalars: np.ndarray = field(default_factory=lambda: np.arange(0))
    """The places in theta of its structure's scalars. The first class of residuals has those of `log_linear`."""

    @property
    def floor(self) -> float:
        return _RESIDUAL_FLOOR if self.matrix.is_residual else _FLOOR

    @property
    def inner(self) -> np.ndarray:
        """`numbers` of the varying rows."""
        return self.numbers[np.ix_(self.varying, self.varying)]

    def of(self, theta: np.ndarray) -> np.ndarray:
        """In the traits' units."""
        return theta[self.numbers] * np.outer(self.scale, self.scale)

    def add_gradient(self, by_element: np.ndarray, out: np.ndarray) -> None:
        """Add the derivatives by theta of the sum of `by_element` times the matrix. Further axes are kept."""
        scales = np.outer(self.scale, self.scale).reshape(self.numbers.shape + (1,) * (by_element.ndim - 2))
        np.add.at(out, self.numbers, by_element * scales)

    def root(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """T with T T' equal to the matrix, and its left inverse. A free matrix keeps its rank."""
        values, vectors = np.linalg.eigh(theta[self.inner])
        real = values > _FLOOR / 10
        T, inverse = np.zeros((2, len(self.scale), real.sum()))
        T[self.varying] = vectors[:, real] * np.sqrt(values[real])
        inverse[self.varying] = vectors[:, real] / np.sqrt(values[real])
        return self.scale[:, None] * T, inverse.T / self.scale


class Parameters:
    def __init__(self, spec: Spec, start: MixedModel, scales: list[np.ndarray]) -> None:
        """`scales` are those of the further effects, the genetic ones, and each class of residuals."""
        model, given, traits = spec.model, start.least_squares.covariances, start.design.records.traits
        values, self._genetic = [*given.random, given.genetic, *given.residual], start.design.genetic
        is_liability = np.isin(np.arange(len(traits)), model.categorical_traits)
        liability_sd = np.where(is_liability, np.sqrt(np.diag(given.residual[0])), 1)
        self.blocks: list[Block] = []
        theta, free, first = [], [], 0
        for (name, matrix), full, scale in zip(model.named_matrices.items(), values, scales, strict=True):
            upper, numbers = np.triu_indices(len(full)), np.zeros(full.shape, int)
            numbers[upper] = numbers.T[upper] = first + np.arange(len(upper[0]))
            varying = np.flatnonzero(np.diag(full))
            is_open = np.outer(np.diag(full), np.diag(full)) != 0 if matrix.given is None else full != 0
            if matrix.is_residual:  # a liability has no scale of its own
                is_open &= ~np.outer(is_liability, is_liability)
            is_free = bool(is_open.any()) and not spec.estimation.holds(name)
            self.blocks.append(Block(name, matrix, matrix.all_names(traits), scale, numbers, varying, is_free))
            unit = scale * (1 if matrix.given is None else np.resize(liability_sd, len(scale)))
            theta.append((full / np.outer(unit, unit))[upper])
            free.append(is_open[upper] & is_free)
            first += len(upper[0])
        self.scalars: dict[int, Scalar] = {}
        """Under their places in theta, and with their names in results."""
        for term in start.terms:
            block, places = self.blocks[term.number], first + np.arange(len(term.structure.scalars))
            self.blocks[term.number], first = replace(block, scalars=places), first + len(places)
            for place, scalar in zip(places.tolist(), term.structure.scalars, strict=True):
                name = scalar.name if term.number == self._genetic else f"{block.name}:{scalar.name}"
                self.scalars[place] = replace(scalar, name=name)
                theta.append([scalar.value])
                free.append([spec.estimation.w if name == "w" else block.is_free and not spec.estimation.holds(name)])
        self._log_linear, self._per_sd = given.log_linear, np.zeros(0)
        if given.log_linear:
            free.append(self._add_coefficients(spec, given.log_linear, first))
            theta.append([self.scalars[place].value for place in self.coefficients])
        self.given, self.is_free = np.concatenate(theta), np.concatenate(free)
        self.size = len(self.given)
        self.fineness = np.ones(self.size)
        """The units, over those that the phenotypic variances gave."""

    def _add_coefficients(self, spec: Spec, log_linear: LogLinear, first: int) -> list[bool]:
        """Each is measured by its column's standard deviation. Returns which are free."""
        columns, number = log_linear.centred(), len(self.terms)
        self._per_sd = 1 / np.where(columns.any(axis=0), columns.std(axis=0), 1)
        limits = LARGEST_EXPONENT / (np.abs(columns).max(axis=0) * self._per_sd).clip(1)
        self.blocks[number] = replace(self.blocks[number], scalars=first + np.arange(len(limits)))
        values = log_linear.values / self._per_sd
        for place, given, value, limit in zip(self.coefficients, spec.model.log_linear, values, limits, strict=True):
            start = float(np.clip(value, -min(_FARTHEST_START, limit / 2), min(_FARTHEST_START, limit / 2)))
            self.scalars[int(place)] = Scalar(given.name, float(value), start, -limit, limit)
        is_open = all(block.is_free for block in self.residuals)  # a held one is of records whose columns are 0
        return [is_open and not spec.estimation.holds(given.name) for given in spec.model.log_linear]

    @property
    def coefficients(self) -> np.ndarray:
        """The places of `log_linear`'s."""
        return self.residuals[0].scalars

    @property
    def terms(self) -> list[Block]:
        """Those of Z."""
        return [block for block in self.blocks if not block.matrix.is_residual]

    @property
    def residuals(self) -> list[Block]:
        return [block for block in self.blocks if block.matrix.is_residual]

    @property
    def genetic(self) -> Block:
        return self.blocks[self._genetic]

    @property
    def further(self) -> list[Block]:
        return [block for block in self.terms if block is not self.genetic]

    @property
    def free_scalars(self) -> dict[int, Scalar]:
        return {place: scalar for place, scalar in self.scalars.items() if self.is_free[place]}

    @property
    def units(self) -> np.ndarray:
        """What turns theta into the traits' units."""
        units = np.ones(self.size)
        for block in self.blocks:
            units[block.numbers] = np.outer(block.scale, block.scale)
        units[self.coefficients] = self._per_sd
        return units

    def published(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values as a spec gives them, and in each row the derivatives of one by theta.

        theta's residual covariances are those of an average record, and a spec's are where the columns are 0.
        """
        slopes = np.zeros((self.size, self.size))
        if self._log_linear:
            by_trait = self._log_linear.traits.T * self._log_linear.centres * self._per_sd
            for block in self.residuals:
                slopes[block.numbers[:, :, None], self.coefficients] = -(by_trait[:, None] + by_trait) / 2
        units = self.units * np.exp((slopes @ theta).clip(-_BEYOND_ANY_UNIT, _BEYOND_ANY_UNIT))
        return theta * units, np.diag(units) + (theta * units)[:, None] * slopes

    def rescaled(self, factors: list[np.ndarray]) -> "Parameters":
        """With the unit of each block's variances multiplied by its `factors`."""
        other = copy(self)
        other.blocks = [replace(b, scale=b.scale * np.sqrt(own)) for b, own in zip(self.blocks, factors, strict=True)]
        change = other.units / self.units
        other.given, other.fineness = self.given / change, self.fineness * change
        return other

    def lifted(self, theta: np.ndarray, least: float = _FLOOR, least_residual: float = _RESIDUAL_FLOOR) -> np.ndarray:
        """theta with no eigenvalue of a free matrix below these."""
        theta = theta.copy()
        for block in self.blocks:
            if block.is_free:
                floor = least_residual if block.matrix.is_residual else least
                lack = floor - np.linalg.eigvalsh(theta[block.inner])[0]
                theta[np.diag(block.inner)] += max(lack, 0) * self.is_free[np.diag(block.inner)]
        return theta

    def covariances(self, theta: np.ndarray) -> Covariances:
        further, residuals = ([block.of(theta) for block in blocks] for blocks in (self.further, self.residuals))
        log_linear = self._log_linear and replace(self._log_linear, values=theta[self.coefficients] * self._per_sd)
        return Covariances(self.genetic.of(theta), further, np.array(residuals), log_linear)

    def entries(self) -> list[tuple[Block, int, int]]:
        """What results list: the genetic matrix first, and only the effects that exist."""
        blocks = [self.genetic, *self.further, *self.residuals]
        return [(block, a, b) for block in blocks for a in block.matrix.effects for b in block.matrix.effects if a <= b]

    def listed_free(self) -> list[int]:
        """The places of the free parameters, in the order of the results."""
        numbers = [*(int(block.numbers[a, b]) for block, a, b in self.entries()), *self.scalars]
        return [number for number in numbers if self.is_free[number]]

    def given_as_zero(self) -> np.ndarray:
        """A mask of what is not free, in matrices that are."""
        in_free = [block.numbers.ravel() for block in self.blocks if block.is_free]
        return (
            np.isin(np.arange(self.size), np.concatenate([np.zeros(0, int), *in_free]))
            & ~self.is_free
            & (self.given == 0)
        )

    def names(self, mask: np.ndarray) -> list[str]:
        names = [
            f"{block.name} " + " with ".join(dict.fromkeys([block.labels[a], block.labels[b]]))
            for block, a, b in self.entries()
            if mask[block.numbers[a, b]]
        ]
        return names + [scalar.name for place, scalar in self.scalars.items() if mask[place]]
