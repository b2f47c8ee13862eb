"""The pedigree of the animals that `predict` is given, joined to the run's."""

from pathlib import Path

import numpy as np
import pyarrow as pa

from ssnpblup.errors import InputError
from ssnpblup.inputs.data import Animals
from ssnpblup.inputs.findings import Findings, examples
from ssnpblup.inputs.pedigree.file import read_pedigree_rows
from ssnpblup.inputs.pedigree.groups import is_group
from ssnpblup.inputs.spec.pedigree import PedigreeFile
from ssnpblup.inputs.tables.ids import difference, lookalikes
from ssnpblup.inputs.tables.texts import index_in, joined
from ssnpblup.pedigree.pedigree import sort_pedigree
from ssnpblup.results.stored import StoredRun


class NewPedigree:
    """The file's animals, and then the samples that it lacks. Without a file, no parent is known."""

    def __init__(self, run: StoredRun, ids: pa.Array, file: Path | None, findings: Findings) -> None:
        nobody = np.zeros((0, 2), int)
        animals = _read(run, file, findings) if file else Animals(ids[:0], nobody, nobody, [])
        self._samples = index_in(ids, animals.ids)
        everyone = joined([animals.ids, ids.filter(self._samples < 0)])
        self._samples[self._samples < 0] = np.arange(len(animals), len(everyone))
        in_run = np.full(len(everyone) + 1, -1)
        in_run[index_in(run.animal, everyone)] = np.arange(len(run.animal))  # hashing the few is quicker
        self._in_run, self._known = in_run[:-1], in_run[:-1] >= 0
        self.in_run = self._in_run[self._samples]
        """Each sample's index there, or -1."""

        unlisted = np.full((len(everyone) - len(animals), 2), -1)
        codes = np.array([*map(run.group_codes.index, animals.groups), -1])
        self._parents, self._groups = np.r_[animals.parents, unlisted], codes[np.r_[animals.parent_groups, unlisted]]
        self._sorted, self._index = sort_pedigree(np.where(self._known[:, None], -1, self._parents))
        in_no_group = ~self._known[:, None] & (self._parents < 0) & (self._groups < 0)
        if file:
            _check_strangers(everyone.filter(in_no_group.all(axis=1)), run, animals.ids, file, findings)
        _warn_of_ungrouped(run, everyone.filter(in_no_group.any(axis=1)) if file else ids, findings)

    def inherited(self, of_run: np.ndarray, of_unknown: np.ndarray, share: float = 1.0) -> np.ndarray:
        """Each sample's value in the run, or else a share of its parents' average.

        `of_unknown` has what an unknown parent stands for: in each of the run's groups, and last in none.
        """
        return self._of_everyone(of_run, of_unknown, share, 0.0)[self._samples]

    def of_parents(
        self, of_run: np.ndarray, of_unknown: np.ndarray, share: float, own: np.ndarray | float, parents: np.ndarray
    ) -> np.ndarray:
        """Samples x parents x columns. A parent that is new adds its `own`. `parents` are those of the run."""
        everyone, new = self._of_everyone(of_run, of_unknown, share, own), self._parents[self._samples]
        values = np.where((new >= 0)[:, :, None], everyone[new], of_unknown[self._groups[self._samples]])
        old = parents[self.in_run[self.in_run >= 0]]
        values[self.in_run >= 0] = np.where((old >= 0)[:, :, None], of_run[old], of_unknown[0])
        return values

    def _of_everyone(
        self, of_run: np.ndarray, of_unknown: np.ndarray, share: float, own: np.ndarray | float
    ) -> np.ndarray:
        values = own + share * np.where((self._parents < 0)[:, :, None], of_unknown[self._groups], 0).mean(axis=1)
        values[self._known], order = of_run[self._in_run[self._known]], np.argsort(self._index)
        return self._sorted.pass_on(values[order], self._known[order], share)[self._index]


def _read(run: StoredRun, file: Path, findings: Findings) -> Animals:
    groups = "none" if run.groups == "none" else "fixed"
    section = {"file": file, "unknown": run.unknown, "groups": groups, "group_names": _group_names(run, file) or None}
    animals = read_pedigree_rows(PedigreeFile.model_validate(section), findings)
    if strange := [code for code in animals.groups if code not in run.group_codes]:
        raise InputError(
            f"{file}: the run has no group {strange[0]}. Use one of its codes: {', '.join(run.group_codes[:20])}."
        )
    return animals


def _group_names(run: StoredRun, file: Path) -> list[str]:
    """The run's groups, less any formed one whose name, such as 7 or the pattern 1*2, also fits one of its animals."""

    def fitting(ids: pa.Array, names: list[str]) -> pa.Array:
        source = PedigreeFile.model_validate({"file": file, "groups": "fixed", "group_names": names})
        return ids.filter(is_group(ids, source))

    if not run.groups_formed or not run.group_codes:
        return run.group_codes
    alike = fitting(run.animal, run.group_codes)
    return [name for name in run.group_codes if not len(alike) or not len(fitting(alike, [name]))]


def _warn_of_ungrouped(run: StoredRun, animals: pa.Array, findings: Findings) -> None:
    """`animals` are the new ones with an unknown parent in no group."""
    averaged = ", ".join(name for name, value in zip(run.effects, run.ungrouped, strict=True) if value)
    if run.ungrouped_is_guessed and (averaged or len(animals)):
        findings.warn(
            "The run's solution.npz is of format 1, which does not say whether its records placed unknown parents in "
            "no group against the fixed groups. Its own animals keep their stored values, and those that descend from "
            "such parents may be far off. Repeat the run.",
            name="predict-from-format-1",
        )
    if not len(animals) or not (averaged or run.groups_formed):
        return
    outcome = "count as 0"
    if averaged:
        outcome = f"get the run's average group effect for {averaged}, since its records cannot place them"
    rule = " The run's pedigree.group_by is not applied here." if run.groups_formed else ""
    findings.warn(
        f"{len(animals):,} animal(s) have unknown parents in no group, which {outcome}.{rule} In --pedigree, give "
        f"such a parent as one of the run's groups ({', '.join(run.group_codes[:20])}):"
        + examples(range(len(animals)), lambda i: str(animals[i])),
        name="ungrouped-animals",
    )


def _check_strangers(strangers: pa.Array, run: StoredRun, listed: pa.Array, file: Path, findings: Findings) -> None:
    if not len(strangers):
        return
    known = joined([run.animal, listed.filter(index_in(listed, strangers) < 0)])
    twins = lookalikes(strangers, known)
    if len(alike := np.flatnonzero(twins >= 0)):

        def pair(i: int) -> str:
            one, other = strangers[i].as_py(), known[twins[i]].as_py()
            return f"{one!r} against {other!r} ({difference(one, other)})"

        raise InputError(
            f"{file}: some IDs seem to be known ones spelt another way. Spell them alike:{examples(alike, pair)}"
        )
    cases = examples(range(len(strangers)), lambda i: str(strangers[i]))
    findings.warn(
        f"{len(strangers):,} animal(s) are not in the run and have no parents in {file}; "
        f"their polygenic part is 0:{cases}",
        name="predict-without-parents",
    )
