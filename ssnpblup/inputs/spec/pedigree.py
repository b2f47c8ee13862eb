"""The `pedigree` section of the spec."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, model_validator

from ssnpblup.inputs.spec.fields import (
    Codes,
    Column,
    Count,
    Positive,
    Section,
    listed,
)
from ssnpblup.inputs.spec.files import Columns, TableFile


class GroupBy(Section):
    """What forms the groups of unknown parents. Values are those of the animal whose parent is unknown."""

    years: Annotated[list[Count], BeforeValidator(listed)] = []
    """The birth years at which a new period begins."""
    generation_interval: Positive | None = None
    columns: Columns = []
    parent: bool = False
    sire: Column | None = None
    dam: Column | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not (self.years or self.columns or self.parent or self.sire or self.dam):
            raise ValueError("give `years`, `columns`, `parent: true`, or the columns `sire` and `dam`")
        if self.years != sorted(set(self.years)):
            raise ValueError("give `years` in rising order, each once")
        if self.generation_interval and not self.years:
            raise ValueError("generation_interval is for groups by birth year; give `years`")
        return self


class PedigreeFile(TableFile):
    animal: Column | None = None
    sire: Column | None = None
    dam: Column | None = None
    year: Column | None = None
    selfings: Column | None = None
    breed: Column | None = None
    unknown: Codes = []
    inbreeding: bool = True
    groups: Literal["none", "fixed", "random", "metafounders"] = "none"
    group_names: Codes | None = None
    group_by: GroupBy | None = None
    gamma: TableFile | None = None

    @property
    def other_columns(self) -> list[Column]:
        """Those that the section names, beside the animal's and the parents'."""
        rule = self.group_by
        of_groups = [*rule.columns, rule.sire, rule.dam] if rule else []
        return [column for column in [self.year, self.selfings, self.breed, *of_groups] if column]

    @property
    def estimates_gamma(self) -> bool:
        return self.groups == "metafounders" and self.gamma is None

    @model_validator(mode="after")
    def _selfing_is_inbreeding(self) -> Self:
        if self.selfings is not None and not self.inbreeding:
            raise ValueError("selfings give lines their inbreeding; remove inbreeding: false, or selfings")
        return self

    @model_validator(mode="after")
    def _groups_are_fitted(self) -> Self:
        if self.groups == "none" and (self.group_names or self.group_by):
            raise ValueError("group_names and group_by need groups: fixed, random or metafounders")
        return self

    @model_validator(mode="after")
    def _metafounders(self) -> Self:
        if self.groups != "metafounders" and self.gamma is not None:
            raise ValueError("gamma is for metafounders; set groups: metafounders, or remove gamma")
        if self.groups == "metafounders" and not self.inbreeding:
            raise ValueError("metafounders are defined by their inbreeding; remove inbreeding: false")
        return self
