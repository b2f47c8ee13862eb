"""What is different in each animal's own information."""

from dataclasses import dataclass

import numpy as np

from ssnpblup.analyses.changes.published import Published, Sources

_CAUSES = ("records", "offspring", "genotype", "parents", "proof")
LABELS = [
    "+".join(name for bit, name in enumerate(_CAUSES) if code >> bit & 1) or "other"
    for code in range(2 ** len(_CAUSES))
]
"""Of every combination."""


@dataclass(frozen=True)
class Common:
    """The rows that the animals of both runs have in each."""

    old: np.ndarray
    new: np.ndarray


def causes_of(old: Published, new: Published, common: Common) -> np.ndarray:
    """Each common animal's index in `LABELS`."""
    records = old.records[common.old] != new.records[common.new]
    genotype = old.genotyped[common.old] != new.genotyped[common.new]
    parents = proof = np.zeros(len(records), bool)
    if old.sources and new.sources:
        records |= old.sources.observations[common.old] != new.sources.observations[common.new]
        # The order of the records changes the rounding of their sum.
        records |= ~np.isclose(old.sources.total[common.old], new.sources.total[common.new], rtol=1e-11, atol=1e-11)
        parents = _parents_differ(old.sources, new.sources, common)
        proof = ~np.isclose(old.sources.foreign[common.old], new.sources.foreign[common.new], rtol=1e-11, atol=0)

    offspring = np.zeros(len(records), bool)
    for run, rows in ((old, common.old), (new, common.new)):
        if run.sources:
            # This stands for the animals that the other run lacks.
            has_news = (run.records > 0) | run.genotyped | (run.sources.foreign != 0)
            has_news[rows] = records | genotype | parents | proof
            theirs = run.sources.parents[has_news]
            offspring |= np.bincount(theirs[theirs >= 0], minlength=len(has_news))[rows] > 0
    return records + 2 * offspring + 4 * genotype + 8 * parents + 16 * proof


def _parents_differ(old: Sources, new: Sources, common: Common) -> np.ndarray:
    gone = len(new.animal)
    groups = {code: -2 - g for g, code in enumerate(new.groups)}
    # The old run's parents as the new run numbers them. Negative indices find the unknown ones at the end.
    renumbered = np.r_[np.full(len(old.animal), gone), [groups.get(code, gone) for code in old.groups[::-1]], -1]
    renumbered[common.old] = common.new
    return (renumbered[old.parents[common.old]] != new.parents[common.new]).any(axis=1)
