"""The memory that a run needs, as the command has added it up."""

from dataclasses import dataclass

from ssnpblup.model.size import Size
from ssnpblup.runtime import memory

_AFFORDABLE_OPERATIONS = 1e12


@dataclass(frozen=True)
class Needs:
    """Bytes on rank 0's node."""

    sparse: float
    genotypes: float
    streamed: float
    """What is left of `genotypes` when they are on disk."""
    dense: dict[str, float]
    """What the spec asks for beyond that, each under the advice for when it does not fit."""
    direct: float
    direct_operations: float
    passing: float
    """The part of `sparse` that is free again after the solve."""
    size: Size

    @property
    def held(self) -> float:
        """Between solves."""
        return self.sparse - self.passing + self.genotypes + self.size.structures

    @property
    def direct_is_affordable(self) -> bool:
        """Whether the direct method fits in memory, and takes about a minute or less."""
        return self.direct_operations <= _AFFORDABLE_OPERATIONS and self.total() + self.direct <= memory.available()

    def total(self, on_disk: bool = False) -> float:
        return self.sparse + (self.streamed if on_disk else self.genotypes) + sum(self.dense.values())
