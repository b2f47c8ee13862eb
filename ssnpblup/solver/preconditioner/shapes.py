"""The shapes of the slow modes among the animals. They are the same in every canonical effect, and of two kinds.

* A group's descendants shift against the group.
* Generations shift against their contemporary groups. The groups, and the first kind, smooth such a shift out.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from ssnpblup.linalg.blocks import batches, tall_products, zeros
from ssnpblup.model.mixed_model import MixedModel
from ssnpblup.solver.preconditioner.conditional import Conditional
from ssnpblup.solver.preconditioner.contemporaries import Contemporaries
from ssnpblup.solver.preconditioner.information import Information
from ssnpblup.solver.preconditioner.woodbury import Woodbury
from ssnpblup.solver.stack import Stack

MOST_GROUPS = 64
"""That get a shape. Each takes four bytes for every animal."""
SAMPLE = 50_000
"""Animals that show how shapes vary among contemporaries."""
SLOW = 2
"""A shape is kept if the fixed effects lower its curvature so many times."""
DIGITS = 2
REPEATED = 1e-6
"""A shape of which the others leave less than this share is lost in their single precision."""
_VANISHED = 1e-4
"""The share of a period's shape that the groups must leave."""


@dataclass(frozen=True)
class Shapes:
    u: np.ndarray
    """Animals x shapes, in single precision."""
    x: np.ndarray
    g: np.ndarray


@dataclass(frozen=True)
class SlowShapes:
    periods: Shapes
    """Their prior precision is I."""
    groups: Shapes
    prior: np.ndarray
    missed: np.ndarray
    """Of the groups' shapes: their prior precision, and the squares of u + Q g, weighted by all information."""


class ShapeFinder:
    def __init__(
        self, model: MixedModel, M2: Stack, information: Information, K: Conditional, S: Woodbury | None
    ) -> None:
        self._model, self._M2, self._information, self._K, self._S = model, M2, information, K, S
        self._rows, self._best = max(model.H.size, M2.size), int(information.own.sum(axis=0).argmax())

    def find(self, contemporaries: Contemporaries) -> SlowShapes:
        base, own, groups = self._model.base, self._information.own, self._weightiest_groups()
        periods = self._information.periods * (1 + bool(self._S))
        count, step = periods + len(groups), -(-len(own) // SAMPLE)
        u, x = np.empty((len(own), count), np.float32), np.zeros((self._M2.size, count))
        missed = np.empty((len(own), len(groups) * bool(self._S)), np.float32)
        weights, root = np.sqrt(step * own[::step, self._best, None]), np.sqrt(own.sum(axis=1))[:, None]

        def left(total: np.ndarray) -> np.ndarray:
            return weights * contemporaries.left(np.ascontiguousarray(total, np.float32))[::step]

        # What the records see of each period's shape, of each group's shape, and of each group alone.
        seen, first = np.zeros((len(weights), count + len(groups)), np.float32), 0
        for u_part, x_part in self._shifts():
            some = slice(first, first + u_part.shape[1])
            u[:, some], x[:, some], first = u_part, x_part, some.stop
        del u_part, x_part
        for some in batches(periods, self._rows):
            seen[:, some] = left(u[:, some])
        for some in batches(len(groups), self._rows):
            shapes, alone = (slice(start + some.start, start + some.stop) for start in (periods, count))
            Q = base.times(np.eye(base.size)[:, groups[some]])
            seen[:, alone] = left(Q)
            if self._S:
                x[:, shapes], difference = self._nearest(Q)
                seen[:, shapes], missed[:, some] = left(difference), root * difference
                Q += difference
            u[:, shapes] = Q

        of_missed = missed.T @ missed if self._S else np.zeros((len(groups),) * 2)
        del missed

        g = np.zeros((base.size, count + len(groups)))
        g[groups, periods:count], g[groups, count:] = -np.eye(len(groups)), np.eye(len(groups))
        random = g[: base.groups * base.random]
        prior = block_diag(self._prior(u, x), np.zeros((len(groups),) * 2)) + random.T @ random
        known = prior[:periods, :periods] + squares(weights * u[::step, :periods])
        slow = _slow_combinations(prior, prior + squares(seen), known)
        of_groups = slice(periods, count)
        return SlowShapes(
            Shapes(u @ slow[:count].astype(np.float32), x @ slow[:count], g @ slow),
            Shapes(u[:, of_groups].copy(), x[:, of_groups].copy(), g[:, of_groups]),
            prior[of_groups, of_groups],
            of_missed,
        )

    def _weightiest_groups(self) -> np.ndarray:
        """Columns of [Q J]."""
        base, b = self._model.base, self._information.own.sum(axis=1, dtype=float)
        weights = abs(base.transposed_times(b[:, None])[:, 0]) if base.size else np.zeros(0)
        weights[self._model.least_squares.base_equations.redundant.any(axis=1)] = 0
        return np.argsort(-weights, kind="stable")[: min(np.count_nonzero(weights), MOST_GROUPS)]

    def _shifts(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """What a shift of each period's records does to u1 by itself, and to u2 with all that it imputes.

        The two must be free to mix: no preconditioner knows their ratio well enough to leave a generation level.
        """
        ls, p, periods = self._model.least_squares, self._model.partition, self._information.periods
        for some in batches(periods, ls.size):
            r = zeros(ls.size, some.stop - some.start)
            ls.genetic(r)[:, self._best] = self._information.own[:, self._best, None] * self._information.in_periods(
                some
            )
            r = self._K.forward(r)
            for term in self._model.terms:
                term.of(r)[term.structure.derived] = 0
            self._K.backward(r)
            yield ls.genetic(r)[:, self._best], np.zeros((self._M2.size, 1))
        del r
        if self._S:
            for wider in batches(periods, 2 * self._M2.size):  # a product with the genotypes is worth sharing
                x, u2 = self._M2.rounded_M(self._S.following(self._S.periods[:, wider]), DIGITS)
                for some in batches(x.shape[1], self._rows):
                    yield p.impute(u2[:, some]), x[:, some]

    def _nearest(self, Q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The x that follows some columns of [Q J], and by how much its u then misses them."""
        assert self._S
        p = self._model.partition
        x, u2 = self._M2.rounded_M(self._S.following(self._S.at_keys(Q[p.genotyped])), DIGITS)
        return x, p.impute(u2 - Q[p.genotyped])

    def _prior(self, u: np.ndarray, x: np.ndarray) -> np.ndarray:
        """W'H^-1 W"""
        prior = np.zeros((u.shape[1],) * 2)
        for some in batches(len(prior), self._rows):
            columns = u[:, some].astype(float)
            product = np.zeros(columns.shape)
            self._model.H.add_precision(columns, product)
            prior[:, some] = tall_products(u, product, float) + x.T @ self._M2.G_inverse(x[:, some])
        return (prior + prior.T) / 2


def _slow_combinations(prior: np.ndarray, absorbed: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Of all shapes. The periods' come first, and have the curvatures `known` while the fixed effects are known."""
    periods, others = slice(len(known)), slice(len(known), None)
    basis, turn = whitening(prior[periods, periods]), whitening(absorbed[others, others])
    basis = np.vstack([basis, -turn @ turn.T @ absorbed[others, periods] @ basis])  # the others at their best
    values, vectors = np.linalg.eigh(basis.T @ absorbed @ basis)
    vectors = vectors[:, values > _VANISHED] / np.sqrt(values[values > _VANISHED])
    ratios, turn = np.linalg.eigh((basis[periods] @ vectors).T @ known @ (basis[periods] @ vectors))
    slow = basis @ np.linalg.qr(vectors @ turn[:, ratios > SLOW])[0]
    values, vectors = np.linalg.eigh(slow.T @ prior @ slow)
    return slow @ vectors[:, values > _VANISHED] / np.sqrt(values[values > _VANISHED])


def squares(W: np.ndarray) -> np.ndarray:
    return tall_products(W, W, float)


def whitening(squares: np.ndarray) -> np.ndarray:
    """Combinations of shapes whose squares are I, as many as are not repeated."""
    lengths = np.sqrt(np.diag(squares).clip(0))
    per_length = np.divide(1, lengths, out=np.zeros(len(lengths)), where=lengths > 0)
    values, vectors = np.linalg.eigh(per_length[:, None] * squares * per_length)
    return per_length[:, None] * vectors[:, values > REPEATED] / np.sqrt(values[values > REPEATED])
