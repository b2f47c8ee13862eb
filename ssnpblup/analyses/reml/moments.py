"""What a variance of 1 in each effect adds to the variance of an average record."""

import numpy as np

from ssnpblup.model.design import Design

_SAMPLE = 200_000
"""About so many records, evenly spread, make the average."""


def second_moments(design: Design) -> list[np.ndarray]:
    """For each term of Z, traits x slots x slots: the mean product of two slots' coefficients at the same level.

    The mean is over the trait's records that have the effect.
    """
    some = slice(None, None, 1 + len(design.record) // _SAMPLE)
    Z, observed = design.Z.matrix(some).tocsc(), design.observed()[some].astype(float)
    moments = []
    for first, levels, slots in zip(design.Z.first_rows, design.Z.levels, design.Z.slots, strict=False):
        columns = [Z[:, first + slot : first + levels * slots : slots].tocsr() for slot in range(slots)]
        M = np.zeros((design.traits, slots, slots))
        for s, t in np.ndindex(slots, slots):
            counts = ((np.diff(columns[s].indptr) > 0) & (np.diff(columns[t].indptr) > 0)) @ observed
            M[:, s, t] = columns[s].multiply(columns[t]).sum(axis=1) @ observed / counts.clip(1)
        moments.append(M)
    for M, term in zip(moments, design.further_terms, strict=False):
        M *= term.variance
    return moments
