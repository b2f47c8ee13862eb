"""An approximate inverse of S = G~^-1 + M2' B M2, the equations of x once the sparse effects are eliminated.

Most of M2' B M2 comes from two things, and each has a cheap form.

* Families. Every animal is regressed, by pedigree, on the few key animals with the most information: M2 ~ P U,
  where U is their rows of M2. This gives U' (P' B P) U, of low rank.
* What the regression leaves of the genotyped animals is mostly Mendelian sampling, in which only neighbouring markers
  go together. A sample of animals gives its main directions in each panel of markers. With G~^-1 this makes D.

Woodbury's identity inverts D + U' (P' B P) U, for each class of canonical effects that the records say as much of.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import blas

from ssnpblup.linalg.blocks import batches, combine, wide
from ssnpblup.linalg.dense import invert, symmetric
from ssnpblup.model.genomic import Genomic
from ssnpblup.pedigree.partition import Partition
from ssnpblup.runtime import threads
from ssnpblup.runtime.meter import metered
from ssnpblup.solver import effects
from ssnpblup.solver.effects import Effects
from ssnpblup.solver.preconditioner.information import Information, KeyInformation
from ssnpblup.solver.preconditioner.key_animals import MOST_CLASSES, KeyAnimals, KeyMatrices
from ssnpblup.solver.stack import Stack

_SLACK = 1e-4
"""Added to the key animals' variances: it outweighs their single-precision errors, so the inverse stays positive."""
_DIGITS = 4
"""Woodbury's identity subtracts nearly equal vectors, so the key animals' products need more digits than the others."""
_ALIKE = 0.6
"""Effects share an inverse if their logarithms of information are typically so close. It costs no iteration."""
_BALANCE = -0.38
"""What the approximation misses raises eigenvalues of S above 1, and the fixed effects lower those of K. This power of
the strongest linkage lays the two ranges over each other, and saves a third of the iterations on most benchmarks."""


class Woodbury:
    def __init__(
        self,
        M2: Stack,
        p: Partition,
        genomic: Genomic,
        keys: KeyAnimals,
        matrices: KeyMatrices,
        information: Information,
    ) -> None:
        self._M2, self._keys = M2, keys
        self._U = Stack([self._of_key_animals(group) for group in M2.members], len(keys))
        others = information.carried[p.genotyped[keys.others]].sum(axis=0)
        self._classes = _classes(information.carried[keys.keys.animals], information.own.sum(axis=0), others)
        for members in self._classes:
            others[members] = others[members].mean()
        has_markers = any(group.rounded for group in M2.members)
        variances = keys.linkage.variances[:, :, None] * others * genomic.beta * has_markers
        self._shrink = (variances / (1 + variances)).astype(np.float32)
        self._scale = (1 + np.median(keys.linkage.variances.max(axis=1)) * others.max() * genomic.beta) ** _BALANCE

        def of_class(number: int) -> np.ndarray:
            own, carried = (b[:, self._classes[number]].mean(axis=1) for b in (information.own, information.carried))
            at_keys = KeyInformation(p, keys.keys, own, carried)
            B = at_keys.matrix()
            B[np.diag_indices_from(B)] += 1e-8 * max(B.diagonal().max(), 1)  # a key animal may have no information
            B_inverse = invert(B)
            if number == 0:
                shifts = map(information.in_periods, batches(information.periods, len(own)))
                self.periods = blas.dsymm(1.0, B_inverse, np.hstack([*map(at_keys.of_shifts, shifts)]), lower=1)
                """The key animals' values that best follow a shift of each period's records."""
            del at_keys
            return self._inverse(genomic, matrices, B_inverse, self._classes[number][0])

        self._inverses = threads.each_with_blas(of_class, len(self._classes))
        self._bytes = sum(W.nbytes for W in self._inverses) + 4 * keys.linkage.V.nbytes

    def __call__(self, r: np.ndarray) -> np.ndarray:
        with metered("key animals and linkage", self._bytes + 8 * r.nbytes):
            rank = self._shrink.shape[2]
            shrink = np.repeat(self._shrink, r.shape[1] // rank, axis=2)
            y = self._D_inverse(r, shrink)
            at_keys = self._U.near_M(y, _DIGITS).reshape(self._U.rows, rank, -1)

            def of_class(number: int) -> None:
                own = at_keys[:, self._classes[number]]
                at_keys[:, self._classes[number]] = (self._inverses[number] @ wide(own)).reshape(own.shape)

            threads.each(of_class, len(self._classes))
            less = self._D_inverse(self._U.rounded_Mt(wide(at_keys), _DIGITS)[1], shrink)
            combine(-self._scale, less.reshape(-1, 1), self._scale, y.reshape(-1, 1))
            return y

    def following(self, values: np.ndarray) -> np.ndarray:
        """The x of the best known effect, were its records to say that the key animals have these values."""
        x = self._U.rounded_Mt(self._inverses[0] @ values, _DIGITS)[1]
        return self._D_inverse(x, self._shrink[:, :, self._classes[0][:1]])

    def at_keys(self, u2: np.ndarray) -> np.ndarray:
        return self._keys.S @ u2

    def _of_key_animals(self, group: Effects) -> Effects:
        keys = self._keys
        if group.rounded:
            return replace(effects.marker_effects(keys.Zm), factor=group.factor)
        return replace(group, M=lambda v: keys.S @ group.M(v), Mt=lambda u: group.Mt(keys.St @ u))

    def _D_inverse(self, r: np.ndarray, shrink: np.ndarray) -> np.ndarray:
        out = np.empty(r.shape)
        for (group, v), (_, own) in zip(self._M2.parts(r), self._M2.parts(out), strict=True):
            if group.rounded:
                self._keys.linkage.shrink(v, shrink, own)
            else:
                own[:] = group.G(v)
        return out

    def _inverse(self, genomic: Genomic, matrices: KeyMatrices, W: np.ndarray, effect: int) -> np.ndarray:
        """(B^-1 + U D^-1 U')^-1, in the place of B^-1."""
        keys = self._keys
        shrunk = matrices.scores * np.sqrt(self._shrink[:, :, effect].ravel())
        G = blas.ssyrk(-genomic.beta, shrunk.T, beta=genomic.beta, c=matrices.G, trans=1, lower=1)
        del shrunk
        G += np.float32(genomic.alpha) * matrices.A
        W += G
        W = blas.dsyr(genomic.a, keys.S @ np.ones(keys.S.shape[1]), a=W, lower=1, overwrite_a=1)
        W[np.diag_indices_from(W)] += _SLACK * genomic.Gw.diagonal
        return symmetric(invert(W))


def _classes(at_keys: np.ndarray, total: np.ndarray, others: np.ndarray) -> list[list[int]]:
    """Of effects, the best known first. Each has about the information of its first member, on the same animals."""
    of_keys, of_all = np.log1p(at_keys), np.log1p([total / len(at_keys), others / len(at_keys)])
    classes: list[list[int]] = []
    for effect in np.argsort(-total, kind="stable").tolist():
        firsts = [members[0] for members in classes]
        at_each = np.sqrt(np.mean((of_keys[:, [effect]] - of_keys[:, firsts]) ** 2, axis=0))
        distances = np.vstack([at_each, abs(of_all[:, [effect]] - of_all[:, firsts])]).max(axis=0)
        if len(classes) == MOST_CLASSES or (distances <= _ALIKE).any():
            classes[distances.argmin()].append(effect)
        else:
            classes.append([effect])
    return classes
