"""Deregressed proofs, free of the parent average (Garrick, Taylor and Fernando 2009).

An animal and its parent average have two mixed model equations. In units of the genetic variance, with d the
Mendelian variance and z the animal's own information, its equation is (z + 1/d) value - PA / d = z proof. So its
PEV is x + PEV(PA) (x / d)^2 with x = 1 / (z + 1/d), which the PEV solve for z.

The paper has d = 1/2, and takes the mean of the records as known. Here d is the pedigree's own, and the PEV are those
of differences from that mean.
"""

import numpy as np

from ssnpblup.pedigree.partition import Partition

UNEXPLAINED = 0.5
"""The paper's c: the share of the genetic variance that markers do not explain."""
_LEAST_INFORMATION, _LEAST_OF_GENOTYPED = 0.01, 0.1
"""z is a small difference of PEV, which leaves out the covariance of the parents' errors, and a genotyped animal's own
Mendelian variance. In simulation, proofs with less have several times the error variance that it gives them."""


def own_information(p: Partition, pev: np.ndarray) -> np.ndarray:
    """z, or NaN where there is too little to tell. `pev` has one more row, for an unknown parent."""
    (sire, dam), d, own = p.pedigree.parents.T, p.pedigree.mendelian.clip(1e-12), pev[:-1].clip(1e-12)
    of_average = np.where(sire == dam, pev[sire], (pev[sire] + pev[dam]) / 4).clip(0)
    z = (1 + np.sqrt(1 + 4 * of_average * own / d**2)) / (2 * own) - 1 / d
    return np.where(z < np.where(p.is_genotyped, _LEAST_OF_GENOTYPED, _LEAST_INFORMATION), np.nan, z)


def record_weights(reliability: np.ndarray, ratio: float) -> np.ndarray:
    """For a further analysis of the proofs. `ratio` is (1 - h2) / h2."""
    return ratio / (UNEXPLAINED + (1 - reliability) / reliability)
