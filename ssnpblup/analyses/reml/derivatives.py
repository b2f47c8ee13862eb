"""V_i, the derivative of the records' covariance matrix by each parameter, as operations.

V = sum(Z (K x G) Z') + R. No G is inverted, so all of this holds on the boundary.
A vector over the records is records x traits x right-hand sides, with 0 for a missing value.
"""

from collections.abc import Callable, Iterator
from itertools import starmap

import numpy as np

from ssnpblup.analyses.reml.parameters import Block, Parameters
from ssnpblup.analyses.reml.residuals import Residuals
from ssnpblup.linalg.blocks import gram, wide
from ssnpblup.model.mixed_model import MixedModel


class Variance:
    """V at theta, whose `model` this is."""

    def __init__(self, model: MixedModel, parameters: Parameters, theta: np.ndarray) -> None:
        self.model, self.design, self.parameters, self.theta = model, model.design, parameters, theta
        self.structures = [term.structure for term in model.terms]
        self.free_scalars = [np.flatnonzero(parameters.is_free[block.scalars]).tolist() for block in parameters.terms]
        self.residuals, self._observed = Residuals(model, parameters), self.design.observed()[:, :, None]

    def by_level(self, v: np.ndarray) -> list[np.ndarray]:
        """Z'v for each term, as levels x effects x right-hand sides."""
        Z = self.design.Z
        return list(Z.by_term((Z.matrix().T @ wide(v)).reshape(Z.size, *v.shape[1:])))

    def by_record(self, parts: Iterator[np.ndarray], residuals: Callable[[], np.ndarray], sides: int) -> np.ndarray:
        """The transpose of `by_level`, added to what `residuals` gives after that."""
        Z = self.design.Z
        rows = np.empty((Z.size, self.design.traits, sides))
        for target in Z.by_term(rows):
            target[:] = next(parts)
        Z.add_product(1.0, rows, v := residuals())
        return np.multiply(v, self._observed, out=v)

    def squares(self, v: np.ndarray) -> np.ndarray:
        """v'V_i v for each parameter, summed over the right-hand sides."""
        out, terms = np.zeros(len(self.theta)), self.parameters.terms
        for block, K, free, t in zip(terms, self.structures, self.free_scalars, self.by_level(v), strict=True):
            own, *by_scalar = K.squares(t, free)
            block.add_gradient(own, out)
            out[block.scalars[free]] = [np.vdot(each, block.of(self.theta)) for each in by_scalar]
        for (block, sign), t in zip(self.residuals.pieces, self.residuals.by_piece(v), strict=True):
            block.add_gradient(sign * gram(t), out)
        for place, change in self.residuals.by_coefficient(v):
            out[place] = np.vdot(v, change)
        return out


class WorkingVariates:
    """V_i v for one vector v. They are never all held: each use makes them anew from K Z'v."""

    def __init__(self, variance: Variance, v: np.ndarray) -> None:
        self._variance, terms, residuals = variance, variance.parameters.terms, variance.residuals
        self._related: list[tuple[Block, np.ndarray, dict[int, np.ndarray]]] = []
        """Each block with K Z'v, and under each free scalar's place in theta, the derivative of that times G."""
        for block, K, free, t in zip(
            terms, variance.structures, variance.free_scalars, variance.by_level(v), strict=True
        ):
            own, *by_scalar = K.products(np.ascontiguousarray(t[:, :, 0]), free)
            changes = (each @ block.of(variance.theta) for each in by_scalar)
            self._related.append((block, own, dict(zip(block.scalars[free], changes, strict=True))))
        for (block, sign), t in zip(residuals.pieces, residuals.by_piece(v), strict=True):
            self._related.append((block, sign * t[:, :, 0], {}))
        self._by_coefficient = dict(residuals.by_coefficient(v))

    def along(self, directions: np.ndarray) -> np.ndarray:
        """sum(d_i V_i) v, for each column d of `directions`."""

        def of_block(block: Block, related: np.ndarray, by_scalar: dict[int, np.ndarray]) -> np.ndarray:
            part = np.tensordot(related, np.stack([block.of(d) for d in directions.T], axis=2), 1)
            for place, change in by_scalar.items():
                part += change[:, :, None] * directions[place]
            return part

        def of_residuals() -> np.ndarray:
            v = variance.residuals.by_record(parts, sides)
            for place, change in self._by_coefficient.items():
                v += change * directions[place]
            return v

        variance, parts, sides = self._variance, starmap(of_block, self._related), directions.shape[1]
        return variance.by_record(parts, of_residuals, sides)

    def dots(self, others: np.ndarray) -> np.ndarray:
        """v'V_i others, as parameters x right-hand sides."""
        variance = self._variance
        out, parts = np.zeros((len(variance.theta), others.shape[2])), variance.by_level(others)
        for (block, related, by_scalar), t in zip(
            self._related, parts + variance.residuals.by_piece(others), strict=True
        ):
            block.add_gradient(np.tensordot(related, t, (0, 0)), out)
            for place, change in by_scalar.items():
                out[place] = np.tensordot(change, t, 2)
        for place, change in self._by_coefficient.items():
            out[place] = np.tensordot(change[:, :, 0], others, 2)
        return out

    def gram(self, project: Callable[[np.ndarray], np.ndarray], basis: np.ndarray, blocks: list[range]) -> np.ndarray:
        """F'P F, where F holds the variates along the columns of `basis`, which are taken in `blocks`."""
        gram = basis.T @ np.hstack([self.dots(project(self.along(basis[:, block]))) for block in blocks])
        return (gram + gram.T) / 2
