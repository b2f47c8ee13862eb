"""Why rows of the phenotype file lose traits, and the account of what was lost."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ssnpblup.inputs.findings import Findings
from ssnpblup.inputs.tables.table import Table
from ssnpblup.inputs.tables.texts import glued


class Gaps:
    def __init__(self, y: np.ndarray) -> None:
        """`y` is rows x traits, and is filled in as the traits are read."""
        self._y = y
        self._gaps: list[tuple[str, np.ndarray, list[int]]] = []

    def add(self, reason: str, rows: np.ndarray, traits: list[int]) -> None:
        """`rows` is a mask."""
        self._gaps.append((reason, rows, traits))

    def usable(self) -> np.ndarray:
        usable = ~np.isnan(self._y)
        for _, rows, traits in self._gaps:
            usable[np.flatnonzero(rows)[:, None], traits] = False
        return usable

    def account(self, table: Table, ids: pa.Array, traits: list[str], findings: Findings) -> np.ndarray:
        """Lists every value that is left out. A trait that has none left is an error. Returns the usable ones."""
        for reason, lost in self._losses():
            if len(rows := np.flatnonzero(lost.any(axis=1))):
                offsets = np.append(0, lost[rows].sum(axis=1).cumsum())
                names = pa.array(traits).take(lost[rows].nonzero()[1])
                listed = pc.binary_join(pa.LargeListArray.from_arrays(offsets, names), ", ")
                lines = pa.array(table.lines[rows]).cast(pa.string())
                findings.exclude("record", ids.take(rows), reason, glued("line ", lines, ": ", listed))
        usable = self.usable()
        for trait in np.flatnonzero(~usable.any(axis=0)).tolist():
            known = ~np.isnan(self._y[:, trait])
            reasons = [why for why, rows, needing in self._gaps if trait in needing and (rows & known).any()]
            findings.error(
                f"{table.file}: no record of {traits[trait]!r} is left, because {' or '.join(reasons)}; "
                "fill that in, or take it out of the trait's model"
            )
        return usable

    def _losses(self) -> Iterator[tuple[str, np.ndarray]]:
        """Each reason, with the values that are lost to it and to no earlier one."""
        left = ~np.isnan(self._y)
        yield "no trait has a value", ~left & ~left.any(axis=1, keepdims=True)
        for reason, rows, traits in self._gaps:
            lost = left & rows[:, None] & np.isin(np.arange(left.shape[1]), traits)
            left &= ~lost
            yield reason, lost
