"""An incomplete factor of K, with the rows of u2 below it: [K; K21] ~ [I + N; N2] D (I + N)'.

Its forward substitution eliminates the sparse effects, and its backward one gives their regression on u2. That is
eq. 23 with the records taken into account. Any factor gives the same solution, and a good one gives it sooner.

Pedigree BLUP has the same first columns. Its factor is this one, carried on through the genotyped animals.
"""

import copy
from collections.abc import Iterable, Iterator

import numpy as np

from ssnpblup.linalg import blocks
from ssnpblup.linalg.incomplete import Columns, TooFullError, incomplete_cholesky
from ssnpblup.linalg.staged import StagedTriangle
from ssnpblup.model.least_squares import LeastSquares
from ssnpblup.model.mixed_model import MixedModel
from ssnpblup.model.size import Size
from ssnpblup.runtime import heap
from ssnpblup.runtime.meter import metered
from ssnpblup.runtime.progress import log
from ssnpblup.solver.sparse_equations import SparseEquations

_LEAST_INFORMATION = 1e-4
_LEAST_DROP, _USUAL_DROP, _LARGE = 0.0003, 0.04, 500_000
"""Small models can afford a nearly exact factor, and from so many unknowns on a model is large. On beef, broilers and
dairy, 0.015 to 0.06 take the same iterations to within a tenth."""
_MANY = 7
"""With more effects, the entries among those of one level outnumber the rest, and matter less."""
_MESH_DROP, _LARGE_MESH = 0.01, 10_000
"""From so many unknowns on. With varieties scattered over a field, 0.003 takes twice as long, and 0.0003 far longer."""
_OF_HUBS = 0.25
"""A hub's pivot is a small difference of sums over its whole family, in which what is left out adds up."""
_SHIFT = 0.5
"""Of the drop: a hub's diagonal is raised by that share, against what is left out. Genotyped hubs always need it."""
_NEGLIGIBLE = 0.05
"""Of the drop. Smaller entries of K never reach the factorisation, which is on one thread."""
_ENTRIES, _SPARE_ENTRIES, _THINNING = 8.5, 3e6, 2
"""The benchmarks have 3.5 to 8 entries for an unknown."""
_LEAST_PIVOT = 0.25
"""No exact pivot is below the inverse of its level's variance, which even a fully inbred animal only doubles."""


def usual_drop(model: MixedModel) -> float:
    rank = model.least_squares.rank
    large = min(model.H.size * rank / _LARGE, 1) * np.sqrt(max(rank / _MANY, 1))
    meshed = sum(term.structure.size * term.root.rank for term in model.terms if term.structure.is_mesh)
    return float(max(_LEAST_DROP, _USUAL_DROP * large, _MESH_DROP * min(meshed / _LARGE_MESH, 1)))


def _burden(ls: LeastSquares) -> np.ndarray:
    """An effect of which the records say little must not make up for one of which they say much."""
    terms = zip(ls.roots, ls.design.Z.levels, strict=True)
    return np.concatenate(
        [np.tile(root.information.clip(_LEAST_INFORMATION, 1) ** 0.5, levels) for root, levels in terms]
    )


def most_entries(unknowns: float, mates: float, fullness: float = 1) -> float:
    """What the factor may hold, so that its memory is known beforehand. `mates` are summed over effects and records."""
    return (_ENTRIES * unknowns + 2 * mates + _SPARE_ENTRIES) * float(np.sqrt(max(fullness, 1)))


def conditional_cost(size: Size) -> tuple[float, float]:
    """Bytes that it holds, and that it takes beyond those while it is made."""
    entries = min(
        most_entries(size.unknowns, size.mates * size.k),
        size.unknowns**2 / 2,
        60 * size.unknowns + 2 * size.mates * size.k,
    )
    Z = size.records * (16 * size.random_entries + 8)
    return 12 * entries + 4 * size.unknowns, max(9 * entries + 16 * size.unknowns, Z + 40 * size.unknowns)


def _shifted(batches: Iterable[Columns], spans: list[slice], share: float) -> Iterator[Columns]:
    """With the diagonal raised in some runs of columns (Manteuffel 1980)."""
    first = 0
    for starts, rows, values in batches:
        for span in spans:
            own = np.arange(max(span.start, first), min(span.stop, first + len(starts) - 1))
            if len(own):
                counts = starts[own - first + 1] - starts[own - first]
                entries = slice(starts[own[0] - first], starts[own[-1] - first + 1])
                values[entries][rows[entries] == np.repeat(own, counts)] *= 1 + share
        first += len(starts) - 1
        yield starts, rows, values


def _factor(model: MixedModel, fullness: float, by_pedigree: bool) -> tuple[Columns, SparseEquations, bool]:
    """And whether it does without making up. That comes after two failures; the first only shifts the hubs of K."""
    ls, drop, failures = model.least_squares, usual_drop(model) / fullness, 0
    least = _LEAST_PIVOT / max(term.structure.variance for term in model.terms)
    mates = model.design.records.mates
    most = most_entries(ls.size, int(mates.counts.sum()) * ls.rank if mates else 0, fullness)
    while True:
        makes_up = failures > 1
        K = SparseEquations(model, 0 if makes_up else _NEGLIGIBLE * drop)
        drops = np.full(K.nodes[-1], drop, np.float32)
        drops[K.hubs[0]] *= _OF_HUBS
        columns = K.size + by_pedigree * len(model.H.derived) * ls.rank
        burden = _burden(ls)[K.all_places()[:columns]] if makes_up else np.zeros(0)
        try:
            batches = _shifted(K.batches(by_pedigree), K.hubs if failures == 1 else K.hubs[1:], _SHIFT * drop)
            return incomplete_cholesky(batches, drops, least, burden, most), K, not makes_up
        except np.linalg.LinAlgError:
            log.debug("Preconditioner: a pivot fails, so the factor is made again, stiffer")
            failures += 1
        except TooFullError:
            log.debug("Preconditioner: the factor is too full, so it leaves out more")
            drop *= _THINNING
        del K, drops, burden, batches


class Conditional:
    def __init__(self, model: MixedModel, fullness: float = 1, by_pedigree: bool = False) -> None:
        """`fullness` divides the size of the entries that are left out. `by_pedigree` takes no animal as genotyped."""
        ls, (L, K, self.is_plain) = model.least_squares, _factor(model, fullness, by_pedigree)
        places, nodes, size, columns = K.all_places(), K.nodes, K.size, len(L[0]) - 1
        del K
        heap.release()
        self._scales = np.ones(ls.size, np.float32)
        self._scales[places[:columns]] = L[2][L[0][:-1]] ** -2
        self._genotyped, self.nonzeros = places[size:columns].copy(), int(L[0][size])
        self._triangles = [StagedTriangle((L[0][: size + 1], *L[1:]), nodes, places, np.float32)]
        if columns > size:
            last = L[0][size:], L[1], L[2]
            L[1][self.nonzeros :] -= size
            self._triangles.append(StagedTriangle(last, nodes[nodes >= size] - size, places[size:], np.float32))

    def given_genotyped(self) -> "Conditional":
        """Of one `by_pedigree`: what it would be without."""
        first = copy.copy(self)
        first._triangles, first._scales = self._triangles[:1], self._scales.copy()
        first._scales[self._genotyped] = 1
        return first

    def forward(self, r: np.ndarray) -> np.ndarray:
        """A new vector. Its rows of u2 have r2 - K21 K^-1 r1, and those of the groups and of x are r's."""
        with metered("sparse factor", self._triangles[0].bytes + self._scales.nbytes + 6 * r.nbytes):
            z = blocks.copy(r)
            for triangle in self._triangles:
                triangle.solve(z)
            effects = z[: len(self._scales)]
            blocks.scale_rows(self._scales, effects, out=effects)
        return z

    def backward(self, z: np.ndarray) -> None:
        """The sparse effects of `forward` become K^-1 (r1 - K12 u2), for the u2 that z has by now."""
        with metered("sparse factor", self._triangles[0].bytes + 2 * z.nbytes):
            for triangle in reversed(self._triangles):
                triangle.solve_transposed(z)
