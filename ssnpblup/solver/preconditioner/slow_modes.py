"""The slow modes: shifts of many animals that other effects make up for, so that only the prior resists them.

The block preconditioner takes the fixed effects and the groups as known, and so expects the records to resist too.
Such directions W are added to it, as W (W'C W)^-1 W'. They have the same shapes among the animals in every canonical
effect, so only the shapes are held. There are two kinds:

* Generations shift against their contemporary groups.
* A group's descendants shift against the group.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh, pinvh

from ssnpblup.linalg.blocks import BATCH_NUMBERS, add_tall_product, batches, put_rows, tall_products, zeros
from ssnpblup.model.base_information import base_information
from ssnpblup.model.least_squares import FILL_COPIES
from ssnpblup.model.mixed_model import MixedModel
from ssnpblup.model.size import Size
from ssnpblup.runtime.meter import metered
from ssnpblup.solver.hybrid import Derived
from ssnpblup.solver.preconditioner.conditional import Conditional
from ssnpblup.solver.preconditioner.information import Information, period_count
from ssnpblup.solver.preconditioner.woodbury import Woodbury

MOST_GROUPS = 64
"""That get a shape. Each takes four bytes for every animal."""
_SLOW = 2
"""A shape is kept if the fixed effects lower its curvature so many times."""
_DIGITS = 2
_REPEATED = 1e-6
"""A shape of which the others leave less than this share is lost in their single precision."""


@dataclass(frozen=True)
class Shapes:
    u: np.ndarray
    """Animals x shapes, in single precision."""
    x: np.ndarray


def slow_modes_cost(size: Size) -> tuple[float, float]:
    """Bytes that they hold, and that are taken beyond those while they are made."""
    periods, shape = period_count(size.generations - 1, size.k) + 1, 4 * size.animals + 8 * size.sources
    groups = min(size.groups, MOST_GROUPS)
    curvatures = 32 * (2 * periods * size.k) ** 2 + FILL_COPIES * size.fixed_fill
    making = (
        (2 * periods + 2 * groups) * shape
        + 50 * min(BATCH_NUMBERS, (periods + groups) * (size.unknowns + size.sources))
        + 16 * size.unknowns
    )
    return (periods + groups) * (shape + 8 * size.genotyped), making + curvatures


class SlowModes:
    def __init__(
        self, model: MixedModel, genetic: Derived, information: Information, K: Conditional, S: Woodbury | None
    ) -> None:
        self._model, self._genetic, self._K, self._S = model, genetic, K, S
        self._rows = max(model.H.size, genetic.M2.size)
        periods, self._of_periods, unaided = self._periods(information)
        groups, self._of_groups, self._groups = self._of_base(information, unaided)
        # u2 = M2 x must hold to the last digit. The other animals' values are free, and take half the memory.
        self._x = np.hstack([periods.x, groups.x])
        self._u2 = np.empty((genetic.M2.rows, self._x.shape[1]))
        for some in batches(self._x.shape[1], genetic.M2.size):
            self._x[:, some], self._u2[:, some] = genetic.M2.rounded_M(self._x[:, some], _DIGITS)
        self._u, self._count = np.hstack([periods.u, groups.u]), periods.u.shape[1]
        self._u[model.partition.genotyped] = 0
        self._bytes = 2 * (self._u.nbytes + self._x.nbytes + self._u2.nbytes)

    def add(self, r: np.ndarray, z: np.ndarray) -> None:
        if not self._u.size:
            return
        ls, genetic, sides = self._model.least_squares, self._genetic, r.shape[1]
        base, T = ls.base_equations, ls.root.matrix
        with metered("slow modes", self._bytes + 3 * (ls.u(r).nbytes + genetic.x(r).nbytes)):
            pairs = (self._u, ls.u(r)), (self._u2, genetic.u2(r)), (self._x, genetic.x(r))
            amounts = np.sum([tall_products(W, v, W.dtype) for W, v in pairs], axis=0)
            periods, groups = (part.reshape(len(part), ls.rank, sides) for part in np.split(amounts, [self._count]))
            periods[:] = (self._of_periods @ periods.reshape(-1, sides)).reshape(periods.shape)
            if len(groups):
                g = (base.E_inverse.T @ r[ls.groups]).reshape(-1, len(T), sides)
                groups -= T.T @ g[self._groups]
                groups[:] = (self._of_groups @ groups.transpose(1, 0, 2)).transpose(1, 0, 2)
                g[:], g[self._groups] = 0, T @ groups
                z[ls.groups] -= base.E_inverse @ g.reshape(-1, sides)
            add_tall_product(self._u, amounts, ls.u(z))
            add_tall_product(self._x, amounts, genetic.x(z))
            add_tall_product(self._u2, amounts, u2 := np.zeros((len(self._u2), amounts.shape[1])))
            put_rows(u2, self._model.partition.genotyped, ls.u(z), kept=1)

    def _periods(self, information: Information) -> tuple[Shapes, np.ndarray, np.ndarray]:
        """The combinations of `_shifts` that are slow for the best known effect, and their inverse curvatures.

        And how many times more the records say of each effect when no further effect takes a part.
        """
        ls = self._model.least_squares
        best = int(information.own.sum(axis=0).argmax())
        count = information.periods().shape[1] * (1 + bool(self._S))
        shapes = self._collected(self._shifts(information, best), count)
        prior, (data, whole) = self._prior(shapes), base_information(ls.design, ls.weights, ls.fixed, shapes.u)
        T = ls.root.matrix
        data, whole = (
            np.einsum("iajb,ac,bd->icjd", m.reshape(count, len(T), count, len(T)), T, T, optimize=True)
            for m in (data, whole)
        )

        squares = np.einsum("ij,ij->i", shapes.u, shapes.u)
        unaided = np.einsum("icic->c", whole) / (squares @ information.own).clip(1e-30)

        lengths = np.sqrt(np.diag(prior).clip(0))
        per_length = np.divide(1, lengths, out=np.zeros(count), where=lengths > 0)
        values, vectors = eigh(per_length[:, None] * prior * per_length)
        basis = per_length[:, None] * vectors[:, values > _REPEATED] / np.sqrt(values[values > _REPEATED])
        absorbed, known = (basis.T @ m[:, best, :, best] @ basis for m in (data, whole))
        values, vectors = np.linalg.eigh(absorbed)
        vectors /= np.sqrt(1 + abs(values))  # rounding can leave one below 0
        ratios, turn = np.linalg.eigh(vectors.T @ (known + np.eye(len(known))) @ vectors)
        slow = basis @ vectors @ turn[:, ratios > _SLOW]

        size = slow.shape[1] * ls.rank
        values, vectors = np.linalg.eigh(slow.T @ prior @ slow)
        slow = slow @ vectors / np.sqrt(values)

        values, vectors = np.linalg.eigh(
            np.einsum("icjd,ip,jq->pcqd", data, slow, slow, optimize=True).reshape(size, size)
        )
        kept = Shapes(shapes.u @ slow.astype(np.float32), shapes.x @ slow)
        return kept, vectors / (1 + abs(values)) @ vectors.T, unaided

    def _shifts(self, information: Information, effect: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """What a shift of each period's records does to u1 by itself, and to u2 with all that it imputes.

        The two must be free to mix: no preconditioner knows their ratio well enough to leave a generation level.
        """
        ls, p, M2, periods = self._model.least_squares, self._model.partition, self._genetic.M2, information.periods()
        shifts = periods.multiply(information.own[:, effect, None]).tocsc()
        for some in batches(periods.shape[1], ls.size):
            r = zeros(ls.size, some.stop - some.start)
            ls.genetic(r)[:, effect] = shifts[:, some].toarray()
            r = self._K.forward(r)
            for term in self._model.terms:
                term.of(r)[term.structure.derived] = 0
            self._K.backward(r)
            yield ls.genetic(r)[:, effect], np.zeros((M2.size, 1))
        if self._S:
            for wider in batches(periods.shape[1], M2.size):  # a product with the genotypes is worth sharing
                x, u2 = M2.rounded_M(self._S.following(self._S.periods[:, wider]), _DIGITS)
                for some in batches(x.shape[1], self._rows):
                    yield p.impute(u2[:, some]), x[:, some]

    def _of_base(self, information: Information, unaided: np.ndarray) -> tuple[Shapes, np.ndarray, np.ndarray]:
        """Shapes near columns of [Q J], the inverse of their curvatures for each effect, and which columns they are.

        Each goes with the opposite change in its group. The records see only where the shape misses the column.
        """
        ls, p, base = self._model.least_squares, self._model.partition, self._model.base
        b, M2 = information.own.sum(axis=1), self._genetic.M2
        weights = abs(base.transposed_times(b[:, None].astype(float))[:, 0]) if base.size else np.zeros(0)
        weights[ls.base_equations.redundant.any(axis=1)] = 0
        groups = np.argsort(-weights, kind="stable")[: min(np.count_nonzero(weights), MOST_GROUPS)]
        missed = np.zeros((p.pedigree.size, len(groups) * bool(self._S)), np.float32)

        def columns() -> Iterator[tuple[np.ndarray, np.ndarray]]:
            for some in batches(len(groups), self._rows):
                Q, x = base.times(np.eye(base.size)[:, groups[some]]), np.zeros((M2.size, 1))
                if self._S:
                    x, u2 = M2.rounded_M(self._S.following(self._S.at_keys(Q[p.genotyped])), _DIGITS)
                    difference = p.impute(u2 - Q[p.genotyped])
                    missed[:, some] = difference * np.sqrt(b)[:, None]
                    Q += difference
                yield Q, x

        shapes = self._collected(columns(), len(groups))
        prior = self._prior(shapes) + np.diag((groups < base.groups) * float(base.random))
        data, shares = missed.T @ missed if self._S else 0 * prior, information.own.sum(axis=0) / max(b.sum(), 1e-30)
        inverses = [
            pinvh(prior + share * data, rtol=_REPEATED) if len(groups) else prior
            for share in shares * unaided.clip(1, 1e6)
        ]
        return shapes, np.array(inverses), groups

    def _collected(self, batches: Iterator[tuple[np.ndarray, np.ndarray]], count: int) -> Shapes:
        shapes = Shapes(np.empty((self._model.H.size, count), np.float32), np.empty((self._genetic.M2.size, count)))
        first = 0
        for u, x in batches:
            some = slice(first, first + u.shape[1])
            shapes.u[:, some], shapes.x[:, some], first = u, x, some.stop
        return shapes

    def _prior(self, shapes: Shapes) -> np.ndarray:
        """W'H^-1 W"""
        prior = (
            shapes.x.T @ self._genetic.M2.G_inverse(shapes.x) if shapes.x.size else np.zeros((shapes.u.shape[1],) * 2)
        )
        for some in batches(len(prior), self._rows):
            u = shapes.u[:, some].astype(float)
            product = np.zeros(u.shape)
            self._model.H.add_precision(u, product)
            prior[:, some] += tall_products(shapes.u, product, float)
        return (prior + prior.T) / 2
