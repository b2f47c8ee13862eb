"""The covariates of `breeds`, for the rows of the phenotype file."""

import numpy as np

from ssnpblup.inputs.data import Animals, Numbers


def has_no_breed(pedigree: Animals, animal: np.ndarray, dam: np.ndarray | None) -> np.ndarray:
    """A mask of the rows whose animal, or whose given dam, is not in the pedigree."""
    return (animal >= len(pedigree)) | (dam is not None and dam >= len(pedigree))


def breed_covariates(
    pedigree: Animals, figure: str, of_dam: bool, animal: np.ndarray, dam: np.ndarray | None
) -> list[Numbers]:
    """`dam` is the one with the maternal effect, as after an embryo transfer. Where that is -1, the pedigree's counts.

    An unknown dam is of the breed that is stated for it, and so are its parents.
    """
    breeds = pedigree.breeds
    assert breeds
    is_lost = has_no_breed(pedigree, animal, dam if of_dam else None)
    carrier = animal = np.where(is_lost, 0, animal)
    if of_dam:
        by_pedigree = pedigree.parents[animal, 1]
        carrier = by_pedigree if dam is None else np.where(is_lost | (dam < 0), by_pedigree, dam)
    unknown = np.flatnonzero(carrier < 0)
    stated = breeds.stated[animal[unknown]]
    if figure == "shares":
        names, values = [f"share:{name}" for name in breeds.names], breeds.shares[carrier]
        values[unknown] = stated.toarray()
    else:
        names, values = [figure], (breeds.heterosis if figure == "heterosis" else breeds.recombination)[carrier, None]
        values[unknown, 0] = 1 - stated.power(2).sum(axis=1)
    values[is_lost] = np.nan
    totals = np.nansum(values, axis=0)
    order = np.argsort(-totals.round(6), kind="stable")[: max(np.count_nonzero(totals), 1)]
    return [Numbers("dam:" * of_dam + names[column], np.ascontiguousarray(values[:, column])) for column in order]
