"""The keys `residual` and `scale_by` of the `model` section, which say how records differ in variance."""

from dataclasses import dataclass
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from ssnpblup.inputs.spec.effects import Effect
from ssnpblup.inputs.spec.fields import ClassColumn, Column, KeyFault, Number, Section, Text, column_of_key, listed
from ssnpblup.inputs.spec.matrices import Covariance


def _to_be_estimated(value: Any) -> Any:
    """Plain names leave their values to `estimate`."""
    return value if isinstance(value, dict) else dict.fromkeys(map(str, listed(value)))


def _by_class(value: Any) -> Any:
    return _to_be_estimated(value) if isinstance(value, list) else value


_OfColumns = Annotated[dict[Text, Number | None], BeforeValidator(_to_be_estimated)]
_OfColumnOrTrait = Annotated[
    Annotated[Number | None, Tag("")] | Annotated[_OfColumns, Tag(" ")],
    Discriminator(lambda value: " " if isinstance(value, dict | list) else ""),
]


@dataclass(frozen=True)
class Coefficient:
    """One of `log_linear`."""

    keys: tuple[str, ...]
    """Its column, after its trait if it is not of all."""
    value: float | None

    @property
    def column(self) -> Column:
        return column_of_key(self.keys[-1])

    @property
    def trait(self) -> str | None:
        return self.keys[0] if len(self.keys) > 1 else None

    @property
    def name(self) -> str:
        """In the results of `estimate`."""
        return ":".join(["residual", *self.keys[::-1]])


class Residual(Section):
    covariance: Covariance | None = None
    column: Column | None = None
    classes: Annotated[dict[Text, Covariance | None], BeforeValidator(_by_class), Field(min_length=1)] | None = None
    log_linear: Annotated[dict[Text, _OfColumnOrTrait], BeforeValidator(_to_be_estimated)] | None = None

    @property
    def coefficients(self) -> list[Coefficient]:
        found = []
        for key, given in (self.log_linear or {}).items():
            if isinstance(given, dict):
                found += [Coefficient((key, column), value) for column, value in given.items()]
            else:
                found.append(Coefficient((key,), given))
        return found

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if (self.column is None) != (self.classes is None):
            raise KeyFault(("classes" if self.classes is None else "column",), "it is missing. Add it")
        if self.classes and self.covariance:
            raise KeyFault(("covariance",), "each of the `classes` has its own. Remove it")
        names = [coefficient.name for coefficient in self.coefficients]
        if clash := [name for name in self.classes or {} if f"residual:{name}" in names]:
            raise KeyFault(("log_linear",), f"{clash[0]!r} is also the name of a class; rename the column")
        return self


def _has_keys(value: Any) -> bool:
    return isinstance(value, Residual) or (isinstance(value, dict) and "file" not in value)


CovarianceOrResidual = Annotated[
    Annotated[Covariance, Tag("")] | Annotated[Residual, Tag(" ")],
    Discriminator(lambda value: " " if _has_keys(value) else ""),
]


class ScaleBy(Effect):
    column: ClassColumn
    variance: Annotated[Number, Field(ge=1e-6, le=10)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_column(cls, value: Any) -> Any:
        return value if isinstance(value, dict | Section) else {"column": value}
