"""What `changes` knows of a finished run."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa


@dataclass(frozen=True)
class Sources:
    """Of each animal, in the order of breeding_values.csv."""

    animal: pa.Array
    groups: list[str]
    parents: np.ndarray
    """(animals, 2): an animal's index; -1 if unknown; -2 - g if unknown and in group g."""
    year: np.ndarray
    base: np.ndarray
    observations: np.ndarray
    total: np.ndarray
    """The number and the sum of its trait values, which show a record that was completed or corrected."""
    foreign: np.ndarray
    """A sum of its foreign proofs, those sent and their reliabilities; or 0."""


@dataclass(frozen=True)
class Published:
    folder: Path
    spec: dict[str, Any]
    animal: pa.Array
    genotyped: np.ndarray
    records: np.ndarray
    values: dict[str, np.ndarray]
    """By genetic effect and index."""
    reliability: dict[str, np.ndarray]
    se: dict[str, np.ndarray]
    """Of those that have them."""
    sources: Sources | None
    """None in a folder of the first release."""

    @property
    def is_on_base(self) -> bool:
        asked = self.spec.get("reliabilities")
        return isinstance(asked, dict) and bool(asked.get("on_base"))

    @property
    def se_has_trait_units(self) -> bool:
        model = self.spec.get("model", {})
        return not model.get("h2") or bool(model.get("variance"))
