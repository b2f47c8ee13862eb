"""K, the covariance among the levels of a random effect of variance 1."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ssnpblup.inputs.data import Levels, Population
from ssnpblup.inputs.spec.effects import RandomEffect
from ssnpblup.inputs.spec.schema import Spec
from ssnpblup.linalg.blocks import gram, unit_vectors, wide
from ssnpblup.linalg.cholesky import cholesky
from ssnpblup.linalg.dense import square_root
from ssnpblup.linalg.rows import SparseRows
from ssnpblup.linalg.triangular import Triangular
from ssnpblup.markers.matrix import FULL_PRECISION
from ssnpblup.model.genomic import Markers
from ssnpblup.model.study import Study
from ssnpblup.pedigree.partition import scatter

_STEP = 1e-6
"""Of a central difference, which then has ten digits."""
SAMPLE_DIGITS = 2
"""Of products with the genotypes, in draws. Their rounding is far below the noise of sampling."""


@dataclass(frozen=True)
class Scalar:
    """A parameter of K. REML begins at `start`, and stays between `low` and `high`."""

    name: str
    value: float
    start: float
    low: float
    high: float
    is_linear: bool = False
    """Whether K is linear in it, or nearly. In any other, REML takes short steps."""

    @property
    def span(self) -> float:
        """The unit of its tolerances."""
        return min(self.high - self.low, 1)


@dataclass(frozen=True)
class Ground:
    """What a further effect's structure is built from."""

    effect: RandomEffect
    levels: Levels
    spec: Spec
    study: Study
    markers: Callable[[], Markers]


@dataclass(frozen=True)
class Cost:
    """What a structure will come to, before it is built."""

    levels: int
    sources: int = 0
    derived: int = 0
    held: float = 0
    held_by_effect: float = 0
    """Bytes of its own, beyond the solver's vectors: once, and for each of its effects."""
    is_mesh: bool = False
    """As that of a `Structure`."""


class Structure:
    """The `derived` levels are M x, where Var(x) = I. The others, its own, have a sparse precision L L'.

    As it stands this is K = I. A subclass gives a `precision`; or `derived`, `sources`, `M` and `Mt`; and with
    `scalars` it gives `at`. `of` builds it. The rest follows from those. Blocks are levels x columns.
    """

    scalars: Sequence[Scalar] = ()
    derived = np.arange(0)
    sources = 0
    """The length of x."""
    has_markers = False
    """Whether x has an effect for each marker."""
    follows_pedigree = False
    """Whether the levels are the sorted pedigree's animals."""
    members: np.ndarray | None = None
    """Which of the `Levels` it has, if not all of them in their order."""
    variance = 1.0
    """Of an average level."""

    def __init__(self, size: int) -> None:
        self.size = size

    @classmethod
    def of(cls, ground: Ground) -> "Structure":
        return cls(len(ground.levels.names))

    @classmethod
    def cost(cls, levels: Levels, population: Population, markers: int) -> Cost:
        return Cost(len(levels.names))

    def at(self, values: np.ndarray) -> "Structure":
        """With other values of the `scalars`."""
        return self

    @cached_property
    def precision(self) -> SparseRows:
        """Levels x levels. Its pattern is the same at all values of the scalars."""
        return SparseRows(sp.diags_array(1 - scatter(np.ones(len(self.derived)), self.derived, self.size)))

    def M(self, x: np.ndarray, digits: int) -> np.ndarray:
        """`digits` are those of any product with the genotypes."""
        return x

    def Mt(self, v: np.ndarray, digits: int) -> np.ndarray:
        return v

    @cached_property
    def factor(self) -> tuple[np.ndarray, Triangular]:
        """The own levels in the order of L, and L."""
        own = np.delete(np.arange(self.size), self.derived)
        block = self.precision.matrix()[own][:, own]
        order, L = cholesky(block) if block.nnz > len(own) else (np.arange(len(own)), Triangular.of(block.sqrt()))
        return own[order], L

    @property
    def is_mesh(self) -> bool:
        """Whether levels are linked, and not by descent. Beside other effects, a factor of such links fills in."""
        return not self.follows_pedigree and len(self.precision.arrays[1]) > self.size

    @property
    def log_determinant(self) -> float:
        """Of L L'."""
        return 2 * float(np.log(self.factor[1].d).sum())

    def spread(self, v: np.ndarray) -> np.ndarray:
        """The means of all levels, given the derived ones."""
        return scatter(v, self.derived, self.size)

    def gather(self, v: np.ndarray) -> np.ndarray:
        """The transpose of `spread`."""
        return v.take(self.derived, axis=0)

    def colour(self, z: np.ndarray) -> np.ndarray:
        """The own levels given the derived ones, from noise of variance I (eq. 55)."""
        own, L = self.factor
        return scatter(L.solve_transposed(z), own, self.size)

    def colour_transposed(self, v: np.ndarray) -> np.ndarray:
        own, L = self.factor
        return L.solve(v.take(own, axis=0))

    def add_precision(self, v: np.ndarray, out: np.ndarray) -> None:
        """Add all of K^-1 v but the part that goes by way of x."""
        self.precision.add_product(1.0, v, out)

    def draw(self, noise: Callable[[str], np.ndarray]) -> np.ndarray:
        """Values with the covariance K. `noise` gives rows of variance I, for its "levels" or its "sources"."""
        return self._root(noise("levels")[self.factor[0]], noise("sources"), SAMPLE_DIGITS)

    def times(self, v: np.ndarray, digits: int = FULL_PRECISION) -> np.ndarray:
        return self._root(self.colour_transposed(v), self.Mt(self.gather(v), digits), digits)

    def products(self, v: np.ndarray, scalars: Sequence[int]) -> list[np.ndarray]:
        """K v, and then its derivative by each of these scalars."""
        return [self.times(v), *(self.derivative(i, lambda K: K.times(v)) for i in scalars)]

    def squares(self, v: np.ndarray, scalars: Sequence[int]) -> list[np.ndarray]:
        """As `products`, but v'K v of levels x effects x samples, summed over the samples."""

        def of(K: Structure, digits: int = FULL_PRECISION) -> np.ndarray:
            parts = K.colour_transposed(wide(v)), K.Mt(K.gather(wide(v)), digits)
            return np.sum([gram(part.reshape(len(part), *v.shape[1:])) for part in parts], axis=0)

        return [of(self, SAMPLE_DIGITS), *(self.derivative(i, of) for i in scalars)]

    def derivative(self, scalar: int, of: Callable) -> np.ndarray:
        """Of any function of the structure."""
        step, below, above = self._neighbours[scalar]
        return (of(above) - of(below)) / step

    def covariance(self) -> np.ndarray:
        """M M', dense, for the exact methods."""
        parts = (self.M(self.Mt(V, FULL_PRECISION), FULL_PRECISION) for V in unit_vectors(len(self.derived)))
        return np.hstack([np.zeros((len(self.derived), 0)), *parts])

    def excess(self) -> np.ndarray | None:
        """What `precision` has among the derived levels beyond that of `add_precision`, dense."""
        return None

    @cached_property
    def dense_root(self) -> tuple[np.ndarray, np.ndarray]:
        """The `square_root` of `covariance`."""
        return square_root(self.covariance().T)

    def approximate_inverse(self, b: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Of I + M' diag(b) M, for each effect, which is a column of b. It takes sources x effects x columns."""
        typical = b.sum(axis=0) / np.count_nonzero(b, axis=0).clip(1, max(self.sources, 1))  # eigenvalue, if not 0
        return lambda r: r / (1 + typical[:, None])

    def _root(self, z: np.ndarray, x: np.ndarray, digits: int) -> np.ndarray:
        return self.colour(z) + self.spread(self.M(x, digits)) if self.sources else self.colour(z)

    @cached_property
    def _neighbours(self) -> list[tuple[float, "Structure", "Structure"]]:
        values, neighbours = np.array([scalar.value for scalar in self.scalars]), []
        for scalar, unit in zip(self.scalars, np.eye(len(values)), strict=True):
            down, up = np.minimum(_STEP * scalar.span, [scalar.value - scalar.low, scalar.high - scalar.value])
            neighbours.append((down + up, self.at(values - down * unit), self.at(values + up * unit)))
        return neighbours
