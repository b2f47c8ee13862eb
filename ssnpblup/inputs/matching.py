"""The IDs of the other files matched to the pedigree's. They match exactly or not at all."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from ssnpblup.inputs.findings import Findings, examples
from ssnpblup.inputs.tables.ids import ROUNDED, ROUNDED_CAUSE, difference, lookalikes, written_out
from ssnpblup.inputs.tables.table import Table
from ssnpblup.inputs.tables.texts import (
    PLACEHOLDER,
    among,
    as_text,
    encode,
    first_rows,
    index_in,
    joined,
    matches,
    show,
)

NON_ASCII = r"[^\x00-\x7f]"
_SUMMARY = r"(?i)^((sub|grand )?totals?|totaal|totale|sum|summe|gesamt|mean|average|mittelwert|moyenne):?$"


@dataclass(frozen=True)
class Mentions:
    """The animals that one file names."""

    ids: pa.Array
    file: str
    what: str
    """Such as "genotyped animals"."""
    key: str
    """The section of the spec whose `allow_unmatched_ids` applies."""
    allow_unmatched: bool
    lines: np.ndarray | None = None


@dataclass
class Register:
    """Every animal met so far. One that no earlier file named is added at the end."""

    ids: pa.Array
    has_pedigree: bool
    tables: list[Table]
    findings: Findings
    header: str = ""
    """The name of the pedigree's animal column."""
    groups: list[str] = field(default_factory=list)
    """The groups that stand as parents in the pedigree file."""

    def add(self, mentions: Mentions, expect_new: bool = False) -> np.ndarray:
        """Each ID's index. With `expect_new`, only lookalikes are remarked on."""
        known, ids = self.ids, written_out(as_text(mentions.ids))
        codes = index_in(ids, known)
        if (strange := codes < 0).any():
            new_codes, new = encode(ids.filter(strange))
            codes[strange] = len(known) + new_codes
            self.ids = joined([known, new])
            self._check_new(mentions, codes, known, expect_new or not len(known))
        return codes

    def _check_new(self, mentions: Mentions, codes: np.ndarray, known: pa.Array, expected: bool) -> None:
        new = self.ids[len(known) :]
        first = first_rows(codes, len(self.ids))
        total = int((first < len(codes)).sum())

        def describe(index: int) -> str:
            row = first[len(known) + index]
            return ("" if mentions.lines is None else f"line {mentions.lines[row]}: ") + show(new, index)

        if (rounded := matches(new, ROUNDED)).any():
            cases = examples(np.flatnonzero(rounded), describe)
            self.findings.error(f"{mentions.file}: some IDs of {mentions.what} {ROUNDED_CAUSE}{cases}")
            return
        if (grouped := among(new, self.groups)).any():
            self.findings.error(
                f"{mentions.file}: some {mentions.what} are groups of the pedigree, which are not animals. Remove "
                f"them, or correct pedigree.group_names.{examples(np.flatnonzero(grouped), describe)}"
            )
            return
        lack = "are not in the pedigree" if self.has_pedigree else "have no genotype"
        counted = f"{mentions.file}: {len(new):,} of {total:,} {mentions.what} {lack}"
        many = not expected and self._too_many(len(new), total)
        if not mentions.allow_unmatched and (suspicion := self._suspicion(new, known, many, describe)):
            cause, cases = suspicion
            self.findings.error(
                f"{counted if len(known) else mentions.file}. {cause} If they really are other animals, "
                f"set {mentions.key}.allow_unmatched_ids: true.{cases}"
            )
        elif not expected:
            cases = examples(np.arange(len(new)), describe)
            if self.has_pedigree:
                self.findings.warn(f"{counted}, and join it with unknown parents:{cases}", name="not-in-pedigree")
            else:
                self.findings.warn(f"{counted}, and are taken as unrelated to all:{cases}", name="not-genotyped")

    def _suspicion(
        self, new: pa.Array, known: pa.Array, many: bool, describe: Callable[[int], str]
    ) -> tuple[str, str] | None:
        """Why the new IDs are unlikely to be new animals, with examples."""
        twins = lookalikes(new, known)
        if len(alike := np.flatnonzero(twins >= 0)):

            def pair(index: int) -> str:
                cause = difference(new[index].as_py(), known[twins[index]].as_py())
                return f"{describe(index)} against {show(known, twins[index])} ({cause})"

            return (
                f"{len(alike):,} seem to be known IDs spelt another way. IDs are text and must match "
                "exactly: spell them alike in all files.",
                examples(alike, pair),
            )
        if len(strays := np.flatnonzero(matches(new, _SUMMARY) | matches(new, PLACEHOLDER))):
            return "Some look like a row of totals or a lost ID: remove them.", examples(strays, describe)
        guessed = [table for table in self.tables if table.encoding_guessed]
        if guessed and len(known) and len(foreign := np.flatnonzero(matches(new, NON_ASCII))):
            return (
                f"{guessed[0].file} is not UTF-8, and the wrong code page would alter these IDs: set "
                f"{guessed[0].key}.encoding, for example to cp1252 or cp1250.",
                examples(foreign, describe),
            )
        if many:
            others = ", ".join(show(known, index) for index in np.unique([0, len(known) - 1]))
            return (
                f"The known IDs look like {others}. The likely cause is a wrong column or file, IDs cut "
                "short, or another numbering or prefix.",
                examples(np.arange(len(new)), describe),
            )
        return None

    def _too_many(self, new: int, total: int) -> bool:
        if not self.has_pedigree:  # it is usual to genotype only some of the recorded animals
            return new == total
        return new > total / 2 or (new >= 10 and new > total / 4)


def warn_of_guessed_letters(table: Table, ids: pa.Array, findings: Findings) -> None:
    if table.encoding_guessed and (foreign := matches(ids, NON_ASCII)).any():
        findings.warn(
            f"{table.file} is not UTF-8 and is read as cp1252, which gives IDs or levels such as "
            f"{show(ids, foreign.argmax())}; if those letters are wrong, set {table.key}.encoding",
            name="guessed-encoding",
        )
