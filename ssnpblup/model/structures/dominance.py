"""`structure: dominance`. Among the genotyped animals K = W W' / sum((2pq)^2), which only the exact methods form.

Any other animal that has the effect has an independent one.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ssnpblup.errors import InputError
from ssnpblup.inputs.data import Levels, Population
from ssnpblup.inputs.tables.texts import show
from ssnpblup.linalg.blocks import wide
from ssnpblup.linalg.dense import symmetric
from ssnpblup.markers.matrix import MarkerMatrix
from ssnpblup.model.structures.base import Cost, Ground, Structure
from ssnpblup.runtime.progress import log

_DIRECTIONS, _RUN, _SAMPLE = 32, 512, 768
"""Of linkage in so many markers, and the animals that show them. They halve the iterations of `national`."""
_CAUTION = 0.5
"""What the directions miss only raises eigenvalues. This lays their range over that of the other effects."""


class Dominance(Structure):
    has_markers = True

    def __init__(self, X: MarkerMatrix, p: np.ndarray, genotyped: np.ndarray, others: np.ndarray) -> None:
        super().__init__(len(genotyped) + len(others))
        self.members, self.derived, self.sources = np.r_[genotyped, others], np.arange(len(genotyped)), len(p)
        if not (total := np.square(2 * p * (1 - p)).sum()) > 0:
            raise InputError("Every marker is monomorphic, so dominance is not defined. Check the genotypes.")
        self._X, self._p, self._W, self._scale = X, p, X.dominance(p), total**-0.5

    @classmethod
    def of(cls, ground: Ground) -> Structure:
        study = ground.study
        assert study.genotypes and study.X
        others = np.setdiff1d(ground.levels.in_use, study.genotypes.animals)
        log.info(
            f"{ground.effect.name!r}: {len(others):,} of the {len(ground.levels.in_use):,} animals with this effect in "
            "a record have no genotype, and get an independent one"
        )
        if len(others) and len(others) == len(ground.levels.in_use):
            study.findings.warn(
                f"{study.records.file}: no animal that has {ground.effect.name!r} in a record is genotyped, so that is "
                f"an independent effect and no dominance. Its IDs look like {show(study.animals.ids, others[0])}, and "
                f"the genotypes' like {show(study.animals.ids, study.genotypes.animals[0])}. Check its column.",
                name="dominance-without-genotypes",
            )
        return cls(study.X, ground.markers().frequency, study.genotypes.animals, others)

    @classmethod
    def cost(cls, levels: Levels, population: Population, markers: int) -> Cost:
        return Cost(len(np.union1d(levels.in_use, population.genotyped)), markers, len(population.genotyped))

    def M(self, x: np.ndarray, digits: int) -> np.ndarray:
        return self._scale * self._W.times(x, digits)

    def Mt(self, v: np.ndarray, digits: int) -> np.ndarray:
        return self._scale * self._W.transposed_times(v, digits)

    def approximate_inverse(self, b: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Neighbouring markers' codes go together, as their counts do. A sample gives each run's main directions."""
        totals, chance = b.sum(axis=0), b.sum(axis=1) + 1e-12
        sample = np.random.default_rng(0).choice(len(b), _SAMPLE, p=chance / chance.sum())
        averaging, scale = sp.eye_array(_SAMPLE, format="csr") / np.sqrt(_SAMPLE), np.full(self.sources, self._scale)
        W = self._X.take(sample).dominance(self._p)
        linkage, _ = W.linkage(
            scale, np.r_[0 : self.sources : _RUN, self.sources], averaging, np.zeros(_SAMPLE), _DIRECTIONS, scored=1
        )
        rest = 1 + totals * max(1 - linkage.variances.sum(), 0) / min(self.sources, len(b))  # any other's eigenvalue
        variances = linkage.variances[:, :, None] * totals / rest
        shrink, factors = (variances / (1 + variances)).astype(np.float32), _CAUTION / rest[:, None]

        def inverse(r: np.ndarray) -> np.ndarray:
            linkage.shrink(wide(r), np.repeat(shrink, r.shape[2], axis=2), wide(out := np.empty(r.shape)))
            return factors * out

        return inverse

    def covariance(self) -> np.ndarray:
        return symmetric(self._W.gram(np.full(self.sources, self._scale)))
