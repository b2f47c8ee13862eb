"""H, the structure of the genetic effects (eq. 24). Its derived levels are the genotyped animals.

Their M is each formulation's own. REML takes that of formulation 6 (eq. 65), with random groups, as a sum of parts
K = sum(weight R R'), in which only the weights depend on w.
"""

from collections.abc import Callable, Sequence
from functools import cache, cached_property

import numpy as np

from ssnpblup.linalg.blocks import gram, put_rows, take_rows, wide
from ssnpblup.linalg.dense import invert, symmetric
from ssnpblup.linalg.triangular import Triangular
from ssnpblup.markers.matrix import FULL_PRECISION
from ssnpblup.model.base_effects import BaseEffects
from ssnpblup.model.genomic import Genomic, blend_at
from ssnpblup.model.structures.base import SAMPLE_DIGITS, Scalar, Structure
from ssnpblup.pedigree.partition import Partition, scatter

_INSIDE = 0.01
"""REML's barrier needs a w that is this far from 0 and from 1."""


class SingleStep(Structure):
    follows_pedigree = has_markers = True

    def __init__(self, p: Partition, genomic: Genomic | None, base: BaseEffects, w: float) -> None:
        super().__init__(p.pedigree.size)
        self.partition, self.genomic, self._base = p, genomic, base
        self.derived, self.precision = p.genotyped, p.pedigree.inverse
        self.scalars = [Scalar("w", w, float(np.clip(w, _INSIDE, 1 - _INSIDE)), 0, 1, is_linear=True)]
        self._dense = cache(lambda: _dense_parts(p, genomic))

    def at(self, values: np.ndarray) -> "SingleStep":
        if (w := float(values[0])) == self.scalars[0].value:
            return self
        other = SingleStep(self.partition, self.genomic and blend_at(self.genomic, w), self._base, w)
        other._dense = self._dense
        return other

    @cached_property
    def factor(self) -> tuple[np.ndarray, Triangular]:
        return self.partition.others, self.partition.L1

    def colour_transposed(self, v: np.ndarray) -> np.ndarray:
        return self.partition.L1_solve(v)

    def spread(self, v: np.ndarray) -> np.ndarray:
        return self.partition.impute(v)

    def gather(self, v: np.ndarray) -> np.ndarray:
        return self.partition.impute_transposed(v)

    def add_precision(self, v: np.ndarray, out: np.ndarray) -> None:
        """All of H^-1 but Gw^-1 (eq. 20)."""
        super().add_precision(v, out)
        put_rows(self.partition.A22_inverse_times(take_rows(v, self.derived)), self.derived, out, kept=1, factor=-1)

    def draw(self, noise: Callable[[str], np.ndarray]) -> np.ndarray:
        """Without the groups. Each animal's noise is its Mendelian sampling, whatever the order of L1.

        Values by pedigree, less what their u2 imputes, are the imputation residuals (eq. 23) and independent of u2.
        """
        u, genomic = self.partition.pedigree.L.solve_transposed(noise("levels")), self.genomic
        if genomic:
            markers = np.sqrt(genomic.beta) * genomic.Zm.times(noise("sources"), SAMPLE_DIGITS)
            constant = np.sqrt(genomic.a) * noise("constant")
            u += self.spread((np.sqrt(genomic.alpha) - 1) * u[self.derived] + markers + constant)
        return u

    def products(self, v: np.ndarray, scalars: Sequence[int]) -> list[np.ndarray]:
        parts = self._parts(v, FULL_PRECISION)
        return [self._sum(parts, weights, FULL_PRECISION) for weights in self._weights_and_slopes(scalars)]

    def squares(self, v: np.ndarray, scalars: Sequence[int]) -> list[np.ndarray]:
        of_parts = [gram(part.reshape(len(part), *v.shape[1:])) for part in self._parts(wide(v), SAMPLE_DIGITS)]
        return [np.tensordot(weights, of_parts, 1) for weights in self._weights_and_slopes(scalars)]

    def covariance(self) -> np.ndarray:
        (A22, G, _), (alpha, beta, a) = self._dense(), self._weights()[2:]
        return alpha * A22 + beta * G + a

    def excess(self) -> np.ndarray:
        return self._dense()[2]

    def _weights(self) -> np.ndarray:
        """Of imputation residuals and random groups; then of polygenic effects, markers and the constant."""
        genomic = self.genomic
        return np.array([1.0, 1.0, *((genomic.alpha, genomic.beta, genomic.a) if genomic else ())])

    def _weights_and_slopes(self, scalars: Sequence[int]) -> list[np.ndarray]:
        return [self._weights(), *(self.derivative(i, SingleStep._weights) for i in scalars)]

    def _parts(self, v: np.ndarray, digits: int) -> list[np.ndarray]:
        """R'v of each part."""
        p, groups = self.partition, self._base.groups * self._base.random
        parts = [self.colour_transposed(v), self._base.transposed_times(v)[:groups] if groups else v[:0]]
        if self.genomic:
            v2 = self.gather(v)
            polygenic = p.reduced.L.solve(scatter(v2, p.genotyped_in_reduced, p.reduced.size))
            parts += [polygenic, self.genomic.Zm.transposed_times(v2, digits), v2.sum(axis=0)[None]]
        return parts

    def _sum(self, parts: list[np.ndarray], factors: np.ndarray, digits: int) -> np.ndarray:
        """Of factor R part."""
        own, groups, *imputed = (factor * part for factor, part in zip(factors, parts, strict=True))
        p, u = self.partition, self.colour(own)
        if len(groups):
            u += self._base.group_part(groups)
        if self.genomic:
            polygenic, markers, constant = imputed
            u2 = p.reduced.L.solve_transposed(polygenic)[p.genotyped_in_reduced]
            u += self.spread(u2 + self.genomic.Zm.times(markers, digits) + constant)
        return u


def _dense_parts(p: Partition, genomic: Genomic | None) -> tuple[np.ndarray, ...]:
    """A22, G and A22^-1."""
    assert genomic
    A22 = np.zeros((len(p.genotyped),) * 2, order="F")
    p.pedigree.add_submatrix(p.genotyped, 1.0, A22)
    return A22, symmetric(genomic.Zm.G()), symmetric(invert(A22.copy("F")))
