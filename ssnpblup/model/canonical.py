"""Canonical coordinates: a covariance matrix as T T', so that the unknowns have variance I.

No covariance matrix is ever inverted, and a singular one just has fewer columns. T is turned so that an average
level's records say independent things about the unknowns, which is what keeps the preconditioner sparse.
"""

from dataclasses import dataclass

import numpy as np

from ssnpblup.inputs.spec.matrices import ZERO_EIGENVALUE
from ssnpblup.linalg.rows import pointers
from ssnpblup.model.design import Design
from ssnpblup.model.normal import add_record, weight_pointers
from ssnpblup.model.residuals import ResidualWeights
from ssnpblup.runtime import threads
from ssnpblup.runtime.intrinsics import raw
from ssnpblup.runtime.jit import kernel

_SAMPLE = 1000
"""Levels that stand for the average one."""
_BATCH_NUMBERS = 1 << 18


@dataclass(frozen=True)
class Root:
    matrix: np.ndarray
    """T, effects x rank. A matrix of zeros has one column of zeros."""
    inverse: np.ndarray
    """rank x effects, with inverse T = I."""
    information: np.ndarray
    """What the records of an average recorded level say of each unknown."""

    @property
    def rank(self) -> int:
        return self.matrix.shape[1]

    @property
    def variances(self) -> np.ndarray:
        return np.square(self.matrix).sum(axis=1)


def plain_root(covariance: np.ndarray, zero: float = ZERO_EIGENVALUE) -> Root:
    """By way of the correlations, so that the effects' units do not matter."""
    sd = np.sqrt(np.diag(covariance))
    per_sd = np.divide(1, sd, out=np.zeros_like(sd), where=sd > 0)
    values, vectors = np.linalg.eigh(per_sd[:, None] * covariance * per_sd)
    real = values > zero
    if not real.any():
        return Root(np.zeros((len(sd), 1)), np.zeros((1, len(sd))), np.zeros(1))
    vectors, lengths = vectors[:, real], np.sqrt(values[real])
    return Root(sd[:, None] * vectors * lengths, (per_sd[:, None] * vectors / lengths).T, np.zeros(real.sum()))


class OwnInformation:
    """What a level's own records say of it, the fixed effects being known.

    For an animal the further effects are absorbed first, as if it shared none of their levels with another.
    """

    def __init__(self, design: Design, weights: ResidualWeights) -> None:
        self._Z, self._genetic, self._weights = design.Z, design.genetic, weights
        self._rows = design.Z.rows
        self._by_node, self._first_nodes = design.Z.records_by_node(), np.cumsum([0, *design.Z.levels])
        self._longest = int(np.diff(self._rows.arrays[0]).max(initial=0))

    def canonical(self, roots: list[Root]) -> list[Root]:
        """The same covariances, turned."""
        turned = []
        for term, root in enumerate(roots):
            recorded = self._recorded(term)
            sample = np.random.default_rng(0).choice(recorded, min(len(recorded), _SAMPLE), replace=False)
            average = self._blocks(roots, term, sample).sum(axis=0) / max(len(sample), 1)
            information, rotation = np.linalg.eigh(average)
            rotation = rotation * np.where(rotation.sum(axis=0) < 0, -1, 1)
            turned.append(Root(root.matrix @ rotation, rotation.T @ root.inverse, information.clip(0)))
        return turned

    def of_levels(self, roots: list[Root], term: int) -> np.ndarray:
        """The diagonals, levels x canonical effects."""
        out, recorded = np.zeros((self._Z.levels[term], roots[term].rank), np.float32), self._recorded(term)
        step = max(_BATCH_NUMBERS // sum(len(root.matrix) for root in roots) ** 2, 16)

        def of_batch(batch: int) -> None:
            levels = recorded[batch * step : (batch + 1) * step]
            out[levels] = np.einsum("icc->ic", self._blocks(roots, term, levels)).clip(0)

        threads.each(of_batch, -(-len(recorded) // step))
        return out

    def _recorded(self, term: int) -> np.ndarray:
        return np.flatnonzero(np.diff(self._by_node[0][self._first_nodes[term] : self._first_nodes[term + 1] + 1]))

    def _blocks(self, roots: list[Root], term: int, levels: np.ndarray) -> np.ndarray:
        Z, T = self._Z, roots[term].matrix
        absorbed = range(term if term == self._genetic else 0)
        first_slots = np.full(len(roots), -1)
        first_slots[[*absorbed, term]] = np.cumsum([0, *(Z.slots[other] for other in absorbed)])
        further = sum(len(roots[other].matrix) for other in absorbed)
        W = np.zeros((len(levels), further + len(T), further + len(T)))
        layout = Z.first_rows, np.array(Z.slots), first_slots, self._longest
        _local(levels, term, self._first_nodes[term], self._rows.arrays, self._by_node, self._weights.arrays, layout, W)
        own = W[:, further:, further:]
        if further:
            P = np.zeros((further, further))
            for other in absorbed:
                at = first_slots[other] * len(T) // Z.slots[term]
                P[at : at + len(roots[other].matrix), at : at + roots[other].rank] = roots[other].matrix
            between = P.T @ W[:, :further, further:]
            among = P.T @ W[:, :further, :further] @ P
            # The second term only keeps the matrix regular when the records outweigh the prior past all rounding.
            among += np.eye(further) * (1 + 1e-13 * np.einsum("icc->i", among))[:, None, None]
            own = own - between.transpose(0, 2, 1) @ np.linalg.solve(among, between)
        return own * T**2 if T.size == 1 else T.T @ own @ T


@kernel
def _local(
    levels: np.ndarray,
    term: int,
    first_node: int,
    Z: tuple,
    by_node: tuple,
    weights: tuple,
    layout: tuple,
    W: np.ndarray,
) -> None:
    """Z' R^-1 Z of each level's records, over its own slots and those of the terms that have a first slot."""
    starts, columns, values = pointers(Z)
    first_rows, slots, first_slots, longest = layout
    traits, size = weights[2].shape[1], W.shape[1]
    place, value = np.empty(longest, np.int64), np.empty(longest)
    inverse, out = weight_pointers(weights), raw(W)
    for i, level in enumerate(levels):
        for r in range(by_node[0][first_node + level], by_node[0][first_node + level + 1]):
            record, count, other = by_node[1][r], 0, 0
            for p in range(starts[record], starts[record + 1]):
                while columns[p] >= first_rows[other + 1]:
                    other += 1
                row = columns[p] - first_rows[other]
                slot = row - level * slots[term] if other == term else row % slots[other]
                if first_slots[other] >= 0 and 0 <= slot < slots[other]:
                    place[count], value[count], count = (first_slots[other] + slot) * traits, values[p], count + 1
            for a in range(count):
                for b in range(count):
                    at = (i * size + place[a]) * size + place[b]
                    add_record(inverse, record, value[a] * value[b], out, at, size)
