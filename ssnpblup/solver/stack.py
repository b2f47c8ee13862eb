"""Groups of effects side by side."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ssnpblup.linalg.blocks import add, copy
from ssnpblup.markers.matrix import FULL_PRECISION
from ssnpblup.solver.effects import Effects


@dataclass(frozen=True)
class Stack:
    """[M_1 M_2 ...] and the block diagonal of their G~."""

    members: list[Effects]
    rows: int

    @property
    def size(self) -> int:
        return sum(group.size for group in self.members)

    def parts(self, x: np.ndarray) -> Iterator[tuple[Effects, np.ndarray]]:
        ends = np.cumsum([group.size for group in self.members], dtype=int)
        return zip(self.members, np.split(x, ends), strict=False)

    def M(self, x: np.ndarray) -> np.ndarray:
        return self.near_M(x, FULL_PRECISION)

    def Mt(self, u: np.ndarray) -> np.ndarray:
        return self.rounded_Mt(u, FULL_PRECISION)[1]

    def near_M(self, x: np.ndarray, digits: int) -> np.ndarray:
        """The product of `rounded_M`, alone."""
        return self._product(x, digits, rounds_x=False)

    def rounded_M(self, x: np.ndarray, digits: int) -> tuple[np.ndarray, np.ndarray]:
        """x with its marker effects rounded to so many digits, and its exact product."""
        x = copy(x)
        return x, self.round_and_multiply(x, digits)

    def round_and_multiply(self, x: np.ndarray, digits: int) -> np.ndarray:
        """As `rounded_M`, but x is rounded in its place."""
        return self._product(x, digits, rounds_x=True)

    def _product(self, x: np.ndarray, digits: int, rounds_x: bool) -> np.ndarray:
        out = np.zeros((self.rows, x.shape[1]))
        for group, part in self.parts(x):
            if group.factor and group.rounded:
                near, product = group.rounded.rounded_times(part, digits)
                if rounds_x:
                    part[:] = near
                add(group.factor, product, out)
            elif group.factor:
                add(group.factor, group.M(part), out)
        return out

    def rounded_Mt(self, u: np.ndarray, digits: int) -> tuple[np.ndarray, np.ndarray]:
        """u rounded to so many digits if there are markers, and its exact product."""
        out = np.empty((self.size, u.shape[1]))
        # The markers come first, since the others must get the same rounded u.
        for group, part in sorted(self.parts(out), key=lambda pair: not pair[0].rounded):
            if group.factor and group.rounded:
                u, product = group.rounded.rounded_transposed_times(u, digits)
                np.multiply(product, group.factor, out=part)
            else:
                np.multiply(group.Mt(u) if group.factor else 0, group.factor, out=part)
        return u, out

    def G(self, x: np.ndarray) -> np.ndarray:
        return stack([group.G(part) for group, part in self.parts(x)], x.shape[1])

    def G_inverse(self, x: np.ndarray) -> np.ndarray:
        return stack([group.G_inverse(part) for group, part in self.parts(x)], x.shape[1])


def stack(parts: list[np.ndarray], k: int) -> np.ndarray:
    return np.concatenate([np.zeros((0, k)), *parts])
