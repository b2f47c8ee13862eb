"""The memory that a run needs, as the command has added it up."""

from dataclasses import dataclass

from ssnpblup.model.size import Size


@dataclass(frozen=True)
class Needs:
    """Bytes on rank 0's node."""

    sparse: float
    genotypes: float
    streamed: float
    """What is left of `genotypes` when they are on disk."""
    dense: dict[str, float]
    """What the spec asks for beyond that, each under the advice for when it does not fit."""
    direct_is_affordable: bool
    """Whether the direct method fits in memory, and takes about a minute or less."""
    passing: float
    """The part of `sparse` that is free again after the solve."""
    size: Size
    reading: float = 0
    """The most that was held while the tables were read. That is past, so it decides nothing."""

    @property
    def held(self) -> float:
        """Between solves."""
        return self.sparse - self.passing + self.genotypes + self.size.structures

    def total(self, on_disk: bool = False) -> float:
        return self.sparse + (self.streamed if on_disk else self.genotypes) + sum(self.dense.values())

    def peak(self, on_disk: bool = False) -> float:
        """The figure to give a scheduler."""
        return max(self.reading, self.total(on_disk))
