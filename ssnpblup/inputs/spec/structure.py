"""The key `structure` of a further effect."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, ConfigDict, Field, model_serializer, model_validator

from ssnpblup.inputs.spec.fields import ClassColumn, Column, Number, Section, Text, column_of_key
from ssnpblup.inputs.spec.files import TableFile

NAMED = {"pedigree", "dominance"}
"""The structures that are given by name. Another one may come with numbers, as `{NAME: {KEY: 0.5}}`."""
_OF_ANIMALS = ("pedigree", "dominance")


def _by_column(value: Any) -> Any:
    """Columns alone leave their correlations to be estimated."""
    return value if isinstance(value, dict) else dict.fromkeys(map(str, value if isinstance(value, list) else [value]))


Correlation = Annotated[Number, Field(gt=-1, lt=1)]
Axes = Annotated[dict[Text, Correlation | None], BeforeValidator(_by_column), Field(min_length=1, max_length=2)]


class StructureKeys(Section):
    model_config = ConfigDict(extra="allow")

    matrix: TableFile | None = None
    inverse: TableFile | None = None
    ar1: Axes | None = None
    within: ClassColumn | None = None

    @property
    def kind(self) -> str:
        return self._kinds[0]

    @property
    def file(self) -> TableFile | None:
        return self.matrix or self.inverse

    @property
    def values(self) -> dict[str, float | None]:
        """Of its scalar parameters."""
        return self.ar1 or (self.model_extra or {}).get(self.kind, {})

    @property
    def axes(self) -> list[Column]:
        return [column_of_key(key) for key in self.ar1 or {}]

    @property
    def is_of_animals(self) -> bool:
        return self.kind in _OF_ANIMALS

    @property
    def _kinds(self) -> list[str]:
        return [key for key in ("matrix", "inverse", "ar1") if getattr(self, key)] + list(self.model_extra or {})

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: Any) -> Any:
        return value if isinstance(value, dict | Section) else {str(value): {}}

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        named = self.model_extra or {}
        is_sound = all(name in NAMED and isinstance(keys, dict) for name, keys in named.items())
        if len(self._kinds) != 1 or not is_sound or (self.is_of_animals and self.values):
            raise ValueError(
                f"give one of {', '.join(sorted(NAMED))}, {{matrix: FILE}}, {{inverse: FILE}} and "
                "{ar1: {COLUMN: CORRELATION}}"
            )
        if self.within is not None and not self.ar1:
            raise ValueError("`within` goes only with `ar1`")
        return self

    @model_serializer(mode="wrap")
    def _shortest(self, dump: Any) -> Any:
        return self.kind if self.model_extra and not self.values else dump(self)
