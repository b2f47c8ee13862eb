"""The one loop of `solving.py` asks these for each round's model."""

from collections.abc import Callable

import numpy as np

from ssnpblup.model.mixed_model import MixedModel, Solution
from ssnpblup.solver.base import Equations


class Rounds:
    """What happens around the linear solve. A linear model has one round; a subclass changes y and the weights."""

    is_single = True
    reduction: float | None = None
    """Of the residual, if that is all that this round needs."""

    def first(self, model: MixedModel, guess: Solution | None) -> MixedModel:
        return model

    def equations(self, model: MixedModel, build: Callable[[], Equations]) -> Equations:
        return build()

    def next(self, model: MixedModel, effects: np.ndarray, iterations: int) -> MixedModel | None:
        """From this round's solution. None if that is the last."""
        return None

    def forget(self) -> None:
        """Nothing that was built is of use to the next round."""


def rows_of(model: MixedModel, guess: Solution | None) -> np.ndarray:
    """What Z multiplies, as rows x traits."""
    if not guess:
        return np.zeros((model.design.Z.size, model.design.traits))
    u = guess.genetic.u + (model.base.times(guess.g) if guess.g.size else 0)
    return np.r_[guess.further, u.ravel()].reshape(-1, model.design.traits)
