"""The covariates and the random effects of the `model` section."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StrictFloat, StrictStr, model_serializer, model_validator

from ssnpblup.inputs.spec.fields import ClassColumn, Column, Count, KeyFault, Number, Section, Text, listed
from ssnpblup.inputs.spec.matrices import Covariance
from ssnpblup.inputs.spec.structure import StructureKeys

Traits = Annotated[list[Column], BeforeValidator(listed), Field(min_length=1)]

PEDIGREE_COLUMNS = ("pedigree.sire", "pedigree.dam")
"""Names that stand for the parents of a record's animal, wherever a column of IDs can."""
HOMOZYGOSITY = "genotypes.homozygosity"
"""The column of that covariate, which no file has."""
BreedFigure = Literal["shares", "heterosis", "recombination"]


class Regression(Section):
    """Terms to regress on: Legendre polynomials of one column, or columns as they are."""

    legendre: Column | None = None
    order: Annotated[Count, Field(le=20)] | None = None
    range: tuple[Number, Number] | None = None
    column: Annotated[list[Column], BeforeValidator(listed)] = []

    @property
    def columns(self) -> list[Column]:
        return self.column if self.legendre is None else [self.legendre]

    @property
    def terms(self) -> int:
        return len(self.columns) if self.order is None else self.order + 1

    def _kinds(self) -> int:
        return (self.legendre is not None) + bool(self.column)

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self._kinds() != 1:
            raise ValueError("give either `legendre` with its `order`, or `column`")
        if (self.legendre is None) != (self.order is None) or (self.range and self.legendre is None):
            raise ValueError("`legendre` needs an `order`; `order` and `range` go only with `legendre`")
        if self.range and self.range[0] >= self.range[1]:
            raise ValueError("give the range as [lowest, highest]")
        return self


class Covariate(Regression):
    within: ClassColumn | None = None
    genomic: Literal["homozygosity"] | None = None
    breeds: BreedFigure | None = None
    of: Literal["animal", "dam"] | None = None

    @property
    def columns(self) -> list[Column]:
        return [HOMOZYGOSITY] if self.genomic else super().columns

    def _kinds(self) -> int:
        return super()._kinds() + bool(self.genomic) + bool(self.breeds)

    @model_validator(mode="after")
    def _of_breeds(self) -> Self:
        if self.of and not self.breeds:
            raise KeyFault(("of",), "it goes only with `breeds`. Remove it")
        return self

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: Any) -> Any:
        return value if isinstance(value, dict | Section) else {"column": value}


class RandomRegression(Regression):
    @model_validator(mode="after")
    def _has_range(self) -> Self:
        if self.legendre is not None and self.range is None:
            raise ValueError("a random regression needs the `range` that its covariances were estimated on")
        return self


class Effect(Section):
    """A random effect that some traits may lack."""

    traits: Traits | None = None


class Maternal(Effect):
    column: Column

    @model_validator(mode="before")
    @classmethod
    def _from_column(cls, value: Any) -> Any:
        return value if isinstance(value, dict | Section) else {"column": value}

    @model_serializer
    def _shortest(self) -> Any:
        return self.column if self.traits is None else {"column": self.column, "traits": self.traits}


class Social(Effect):
    group: ClassColumn

    @model_validator(mode="before")
    @classmethod
    def _from_column(cls, value: Any) -> Any:
        return value if isinstance(value, dict | Section) else {"group": value}


class Genetic(Section):
    covariance: Covariance | None = None
    maternal_effect: Maternal | None = Field(default=None, alias="maternal")
    social: Social | None = None
    regression: RandomRegression | None = None
    _is_absent: bool = False

    @property
    def maternal(self) -> Column | None:
        return self.maternal_effect.column if self.maternal_effect else None

    @property
    def kinds(self) -> dict[str, Effect]:
        """In the order of the covariances, each under what it adds to a trait's name."""
        kinds = {"": Effect(), ":maternal": self.maternal_effect, ":social": self.social}
        return {suffix: effect for suffix, effect in kinds.items() if effect}

    @model_validator(mode="wrap")
    @classmethod
    def _from_short_form(cls, value: Any, validated: Any) -> Any:
        if value == "none":
            absent = validated({})
            absent._is_absent = True
            return absent
        return validated(value if isinstance(value, dict | Section) else {"covariance": value})

    @model_serializer(mode="wrap")
    def _shortest(self, dump: Any) -> Any:
        return "none" if self._is_absent else dump(self)


def _weight(value: Any) -> Any:
    """A number is a weight, and never a column's number."""
    return float(value) if isinstance(value, int) and not isinstance(value, bool) else value


class RandomEffect(Effect):
    name: Text
    column: ClassColumn | None = None
    weights: (
        Annotated[list[Annotated[StrictFloat | StrictStr, BeforeValidator(_weight)]], BeforeValidator(listed)] | None
    ) = None
    covariance: Covariance | None = None
    regression: RandomRegression | None = None
    structure: StructureKeys | None = None

    @property
    def columns(self) -> list[Column]:
        """The parts of an interaction, or with `weights` the members."""
        return list(listed(self.column))

    @property
    def is_of_animals(self) -> bool:
        return bool(self.structure and self.structure.is_of_animals)

    @model_validator(mode="after")
    def _columns(self) -> Self:
        if self.structure and self.structure.ar1:
            if self.columns or self.weights is not None:
                raise KeyFault(("structure",), "the levels of `ar1` are its plots, so remove `column` and `weights`")
        elif not self.columns:
            raise KeyFault(("column",), "it is missing. Add it")
        elif self.weights is not None and len(self.weights) != len(self.columns):
            raise KeyFault(
                ("weights",), f"give a number or a column's name for each of the {len(self.columns)} column(s)"
            )
        elif self.weights is None and self.is_of_animals and len(self.columns) > 1:
            raise KeyFault(("column",), "an interaction is no animal. Give one column, or `weights` for several")
        if any(isinstance(weight, float) and abs(weight) > 1e30 for weight in self.weights or []):
            raise KeyFault(("weights",), "give numbers of at most 1e30")
        return self
