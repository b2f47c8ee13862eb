"""Anderson's acceleration of an iteration x <- x + step(x). If that is linear, it is GMRES (Walker and Ni 2011)."""

import numpy as np

_DEPTH = 20
COPIES = 7 * _DEPTH
"""Of x, at the most."""
_REPEATED = 1e-7
"""A direction of the earlier steps with a smaller singular value is rounding."""


class Anderson:
    def __init__(self) -> None:
        self._points: list[np.ndarray] = []
        self._steps: list[np.ndarray] = []

    def following(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """From the mean of the last points whose step would be shortest."""
        self._points, self._steps = [*self._points[-_DEPTH:], x.ravel()], [*self._steps[-_DEPTH:], step.ravel()]
        moves, changes = np.diff(self._points, axis=0), np.diff(self._steps, axis=0)
        lengths = np.linalg.norm(changes, axis=1, keepdims=True).clip(1e-300)
        amounts = np.linalg.lstsq((changes / lengths).T, step.ravel(), rcond=_REPEATED)[0]
        return x + step - (amounts / lengths[:, 0] @ (moves + changes)).reshape(x.shape)
