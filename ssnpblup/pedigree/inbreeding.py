"""The diagonal of A and the Mendelian variances, exactly, sire by sire.

A's column of a sire holds his relationship with every mate. It takes two passes (eq. 48) over the
ancestors of the sire and his mates, and a batch of sires shares those passes.
"""

import numpy as np

from ssnpblup.runtime import threads
from ssnpblup.runtime.jit import kernel

_BATCH = 16
LEAST_MENDELIAN = 1e-6
"""Fully inbred parents leave no Mendelian variance, and A then no inverse. This much moves A by no more."""


def variances(
    parents: np.ndarray, generation: np.ndarray, gamma: np.ndarray, inbreeding: bool, selfings: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """A_ii and the Mendelian variance of each animal. The youngest come first, the metafounders last."""
    n, real = len(parents), len(parents) - len(gamma)
    # One more entry, which index -1 finds: an unknown parent contributes nothing.
    diagonal, mendelian, between_parents = np.zeros(n + 1), np.zeros(n), np.zeros(n)
    diagonal[real:n] = np.diag(gamma)
    offspring = np.flatnonzero((parents >= 0).all(axis=1))
    offspring = offspring[np.argsort(parents[offspring, 0], kind="stable")]
    sires, first = np.unique(parents[offspring, 0], return_index=True)
    first = np.r_[first, len(offspring)]
    workspaces = [np.full(n, -1, np.int32) for _ in range(threads.count())]

    def relate(low: int, high: int) -> None:
        lanes = min(len(workspaces), -(-(high - low) // _BATCH))
        threads.each(
            lambda lane: _relate_mates(
                parents,
                mendelian,
                gamma,
                offspring,
                first,
                low + lane * _BATCH,
                high,
                lanes * _BATCH,
                workspaces[lane],
                between_parents,
            ),
            lanes,
        )

    bounds = np.r_[0, np.flatnonzero(np.diff(generation[:real])) + 1, real]
    relate(*np.searchsorted(sires, [real, n]))
    for start, stop in zip(bounds[-2::-1], bounds[:0:-1], strict=True):
        inherited = diagonal[parents[start:stop]].sum(axis=1) / 4
        mendelian[start:stop] = 1 - (inherited if inbreeding else (parents[start:stop] >= 0).sum(axis=1) / 4)
        if selfings is not None:
            # Selfing leaves the expected value, and so all relationships, alone. F rises to 1 - (1 - f) / 2^s.
            mendelian[start:stop] += (1 - between_parents[start:stop] / 2) * (1 - 0.5 ** selfings[start:stop])
        diagonal[start:stop] = inherited + between_parents[start:stop] / 2 + mendelian[start:stop]
        relate(*np.searchsorted(sires, [start, stop]))
    mendelian[:real] = mendelian[:real].clip(LEAST_MENDELIAN)
    return diagonal[:n], mendelian


@kernel
def _relate_mates(
    parents: np.ndarray,
    mendelian: np.ndarray,
    gamma: np.ndarray,
    offspring: np.ndarray,
    first: np.ndarray,
    start: int,
    stop: int,
    step: int,
    slot: np.ndarray,
    between_parents: np.ndarray,
) -> None:
    """A[sire, dam] for the offspring of the batches of sires at start, start + step, ..."""
    n, founders = len(parents), len(gamma)
    # Ancestors get slots, parents first. Slot 0 is the unknown parent, and the metafounders come next.
    members, links, path = np.empty(n + 1, np.int32), np.empty((n + 1, 2), np.int32), np.empty(n, np.int32)
    for f in range(founders):
        slot[n - founders + f] = 1 + f
    columns = np.empty((0, _BATCH))
    for low in range(start, stop, step):
        high, count = min(stop, low + _BATCH), 1 + founders
        for o in range(first[low], first[high]):
            for side in range(2):
                top, path[0] = 0, parents[offspring[o], side]
                while top >= 0 and slot[path[top]] < 0:
                    animal = path[top]
                    sire, dam = parents[animal, 0], parents[animal, 1]
                    if sire >= 0 and slot[sire] < 0:
                        path[top + 1], top = sire, top + 1
                    elif dam >= 0 and slot[dam] < 0:
                        path[top + 1], top = dam, top + 1
                    else:
                        links[count, 0] = slot[sire] if sire >= 0 else 0
                        links[count, 1] = slot[dam] if dam >= 0 else 0
                        slot[animal], members[count] = count, animal
                        top, count = top - 1, count + 1

        if len(columns) < count:
            columns = np.empty((2 * count, _BATCH))
        columns[:count] = 0.0
        last_sire = 0
        for s in range(low, high):
            own = slot[parents[offspring[first[s]], 0]]
            columns[own, s - low], last_sire = 1.0, max(last_sire, own)
        for i in range(last_sire, founders, -1):
            variance = mendelian[members[i]]
            for c in range(_BATCH):
                if columns[i, c] != 0.0:
                    columns[links[i, 0], c] += columns[i, c] / 2
                    columns[links[i, 1], c] += columns[i, c] / 2
                    columns[i, c] *= variance
        shares = columns[1 : 1 + founders].copy()
        columns[: 1 + founders] = 0.0
        for f in range(founders):
            for g in range(founders):
                for c in range(_BATCH):
                    columns[1 + f, c] += gamma[f, g] * shares[g, c]
        for i in range(1 + founders, count):
            sire, dam = np.uint32(links[i, 0]), np.uint32(links[i, 1])
            for c in range(_BATCH):
                columns[i, c] += (columns[sire, c] + columns[dam, c]) / 2

        for s in range(low, high):
            for o in range(first[s], first[s + 1]):
                between_parents[offspring[o]] = columns[slot[parents[offspring[o], 1]], s - low]
        for i in range(1 + founders, count):
            slot[members[i]] = -1
