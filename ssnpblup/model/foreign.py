"""Foreign proofs as pseudo-records: rows of the design that add D and r to their animals' equations.

    r = (D + A_SS^-1 / v) (proofs - their mean by GLS)

with D from `pedigree/deregression.py`, and v the genetic variance. What was sent is worked out in the same way and
subtracted. A pseudo-record is r / D with the weight D. Both r and D go with 1 / v, so no variance is in here.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ssnpblup.inputs.data import Proofs
from ssnpblup.pedigree.deregression import Deregression
from ssnpblup.pedigree.pedigree import Pedigree
from ssnpblup.runtime.latest import Latest
from ssnpblup.runtime.progress import log

_LEAST_WEIGHT = 1e-4
"""Times 1 / v. Less is within the error of two deregressions, and no information."""


@dataclass(frozen=True, eq=False)
class Deregressed:
    proofs: Proofs
    weight: np.ndarray
    """D v of each proof, which is 0 where it adds nothing."""
    record: np.ndarray
    spread: float
    sent_spread: float
    """The genetic variance that the spread of each file's proofs points to."""

    @cached_property
    def factors(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The combination as size x coefficients x traits, where the largest of each of those two is 1."""
        c = self.proofs.combination
        row, column = np.unravel_index(np.abs(c).argmax(), c.shape)
        return c[:, column] / c[row, column], c[row] / c[row, column], float(c[row, column])

    @property
    def trait(self) -> int:
        """The one whose cell holds the pseudo-record."""
        return int(np.abs(self.factors[1]).argmax())


def deregressed(sets: Sequence[Proofs], pedigree: Pedigree, index: np.ndarray) -> list[Deregressed]:
    """`index` gives each animal's place in the pedigree."""
    latest: list[Latest[bytes, Deregression]] = [Latest(), Latest()]

    def of(which: int, animals: np.ndarray, proofs: np.ndarray, reliability: np.ndarray) -> tuple[np.ndarray, float]:
        """D and r as rows, and the spread."""
        places = index[animals].astype(np.int64)
        own = latest[which].get(places.tobytes(), lambda: Deregression(pedigree, places))
        D, (centred, by_prior) = own.information(reliability), own.prior_times(proofs)
        expected = D @ ((1 - reliability) * pedigree.diagonal[places])
        return np.array([D, D * centred + by_prior]), float(centred @ by_prior / max(expected, 1))

    found = []
    for proofs in sets:
        (net, spread), sent_spread = of(0, proofs.animal, proofs.value, proofs.reliability), np.nan
        if len(sent := np.flatnonzero(proofs.was_sent)):
            held, sent_spread = of(1, proofs.animal[sent], proofs.sent_value[sent], proofs.sent_reliability[sent])
            net[:, sent] -= held
        counts = proofs.counts & (net[0] > _LEAST_WEIGHT)
        record = np.divide(net[1], net[0], out=np.full(len(counts), np.nan), where=counts)
        found.append(Deregressed(proofs, net[0] * counts, record, spread, sent_spread))
        log.info(
            f"{proofs.file}: {len(counts):,} proofs of {proofs.name!r}, of which {len(sent):,} were sent; "
            f"{np.count_nonzero(~counts):,} say no more than their relatives' and those sent"
            + ("; a single proof only sets its file's base" if counts.sum() == 1 else "")
        )
    return found


class PseudoRecords:
    """Those that count, set after set. Each observes one combination of the traits, divided by its size."""

    def __init__(self, sets: Sequence[Deregressed], traits: int, without: np.ndarray | None = None) -> None:
        """`without` are animals."""
        kept = [
            np.flatnonzero((own.weight > 0) & ~np.isin(own.proofs.animal, [] if without is None else without))
            for own in sets
        ]
        self.sets, self.of_set = list(sets), np.repeat(np.arange(len(sets)), [len(rows) for rows in kept])
        self.animal, self._weight = np.zeros(len(self), np.int32), np.zeros(len(self))
        self.y, self.loadings = np.zeros((2, len(self), traits))
        for number, (own, rows) in enumerate(zip(sets, kept, strict=True)):
            here, (_, loadings, size) = self.of_set == number, own.factors
            self.animal[here], self._weight[here] = own.proofs.animal[rows], own.weight[rows] * size**2
            self.y[here, own.trait], self.loadings[here] = own.record[rows] / size, loadings
        self.trait = np.array([own.trait for own in sets], int)[self.of_set]

    def __len__(self) -> int:
        return len(self.of_set)

    def precisions(self, genetic: np.ndarray) -> np.ndarray:
        return self._weight / np.array([own.proofs.variance(genetic) for own in self.sets])[self.of_set]
