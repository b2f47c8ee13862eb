"""Effects and records with the model's own distribution. Every sampled figure comes from these."""

from functools import partial

import numpy as np

from ssnpblup.analyses.posterior.names import Names, joined, signs
from ssnpblup.linalg.blocks import mix, wide
from ssnpblup.model.canonical import Root
from ssnpblup.model.mixed_model import MixedModel, RandomTerm


class Simulation:
    def __init__(self, model: MixedModel, names: Names, scales: list[np.ndarray] | None = None) -> None:
        """With the same `scales` for each term's effects, the draws change smoothly with the covariances."""
        self._model, self._names = model, names
        scales = scales or [np.sqrt(term.root.variances) for term in model.terms]
        self._turns = [_turn(term.root, scale) for term, scale in zip(model.terms, scales, strict=True)]

    def effects(self, samples: range) -> np.ndarray:
        """The unknowns of `LeastSquares`. The fixed ones are 0."""
        ls, genetic = self._model.least_squares, self._model.terms[self._model.design.genetic]
        effects = np.zeros((ls.size, len(samples)))
        for term in self._model.terms:
            term.of(effects)[:] = term.structure.draw(partial(self.noise, term, samples))
        if ls.base.random:
            groups = self.noise(genetic, samples, "groups").reshape(-1, len(samples))
            effects[ls.groups][: len(groups)] = groups
        return effects

    def records(self, effects: np.ndarray, samples: range) -> np.ndarray:
        """Records x traits x samples. A value that the data lack has no weight, whatever it is."""
        y, ls = self.residuals(samples), self._model.least_squares
        ls.design.Z.add_product(1.0, ls.rows(effects), y)
        return y

    def residuals(self, samples: range) -> np.ndarray:
        ls = self._model.least_squares
        return ls.weights.colour(signs(self._names.records, "residuals", ls.design.traits, samples))

    def noise(self, term: RandomTerm, samples: range, part: str) -> np.ndarray:
        """Rows of variance I x (canonical effects and samples)."""
        K, levels, turn = term.structure, self._names.levels[term.number], self._turns[term.number]
        match part:
            case "levels":
                keys = levels
            case "groups":
                keys = self._names.groups
            case "sources" if K.has_markers:
                keys = self._names.markers
            case _:
                keys = np.arange(K.sources if part == "sources" else 1, dtype=np.uint64)
        keys = joined(keys, np.array([len(self._model.terms) - term.number]))
        return wide(mix(turn, signs(keys, part, turn.shape[1], samples)))


def _turn(root: Root, scale: np.ndarray) -> np.ndarray:
    """From a sign for each effect to the canonical effects, by a symmetric root, since T turns with the data."""
    per_scale = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
    left, _, right = np.linalg.svd(per_scale[:, None] * root.matrix, full_matrices=False)
    return (left @ right).T
