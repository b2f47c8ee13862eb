"""Breed shares, heterosis and recombination loss, for a pedigree in any order."""

import numpy as np
import scipy.sparse as sp

from ssnpblup.pedigree.ordering import generations
from ssnpblup.runtime.jit import kernel


def composition(
    parents: np.ndarray, stated: sp.csr_array, selfings: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With s and d the parents' shares: (s + d) / 2, 1 - s'd and 1 - (s's + d'd) / 2.

    `stated` are the shares of each animal's unknown parents. Each selfing halves the heterosis, and a selfed line's
    last parent has the line's own shares.
    """
    shares, figures = stated.toarray(), np.zeros((2, len(parents)))
    _inherit(np.argsort(generations(parents), kind="stable"), parents, shares, figures)
    heterosis, recombination = figures.clip(0)
    if selfings is not None:
        heterosis = heterosis * 0.5**selfings
        recombination = np.where(selfings > 0, 1 - np.square(shares).sum(axis=1), recombination)
    return shares, heterosis, recombination


@kernel
def _inherit(order: np.ndarray, parents: np.ndarray, shares: np.ndarray, figures: np.ndarray) -> None:
    """An animal's `shares` are those of its unknown parents until its turn comes."""
    for animal in order:
        sire = parents[animal, 0] if parents[animal, 0] >= 0 else animal
        dam = parents[animal, 1] if parents[animal, 1] >= 0 else animal
        between = within = 0.0
        for breed in range(shares.shape[1]):
            s, d = shares[sire, breed], shares[dam, breed]
            between, within, shares[animal, breed] = between + s * d, within + (s * s + d * d) / 2, (s + d) / 2
        figures[0, animal], figures[1, animal] = 1 - between, 1 - within
