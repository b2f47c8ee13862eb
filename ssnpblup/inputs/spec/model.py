"""The `model` section of the spec."""

from typing import Annotated, Any, Self, TypeVar, get_args

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    model_serializer,
    model_validator,
)

from ssnpblup.inputs.spec.effects import BreedFigure, Covariate, Effect, Genetic, RandomEffect, Regression, Traits
from ssnpblup.inputs.spec.fields import (
    ClassColumn,
    Column,
    KeyFault,
    Number,
    Positive,
    Section,
    Share,
    Text,
    listed,
)
from ssnpblup.inputs.spec.matrices import Covariance, Matrix
from ssnpblup.inputs.spec.residual import Coefficient, CovarianceOrResidual, Residual, ScaleBy

T = TypeVar("T")
Heritability = Annotated[Number, Field(ge=1e-9, le=1 - 1e-9)]

EVERY_TRAIT = "*"


def _by_trait(value: Any) -> Any:
    """A value for all traits becomes a map too, so that the model has one form."""
    if not isinstance(value, dict):
        return {EVERY_TRAIT: value}
    keys = Covariate.model_fields.keys() - {"genomic", "breeds", "of"}  # which may be traits' names
    is_derived = value.get("genomic") == "homozygosity" or value.get("breeds") in get_args(BreedFigure)
    return {EVERY_TRAIT: value} if value and (value.keys() <= keys or is_derived) else value


class Model(Section):
    traits: Traits
    categorical: Annotated[list[Column], BeforeValidator(listed)] = []
    fixed: Annotated[dict[Text, Annotated[list[ClassColumn], BeforeValidator(listed)]], BeforeValidator(_by_trait)] = {}
    covariates: Annotated[
        dict[Text, Annotated[list[Covariate], BeforeValidator(listed)]], BeforeValidator(_by_trait)
    ] = {}
    weight: Annotated[dict[Text, Column | None], BeforeValidator(_by_trait)] = {}
    genetic: Genetic = Genetic()
    random: Annotated[list[RandomEffect], BeforeValidator(listed)] = []
    residual: CovarianceOrResidual | None = None
    scale_by: ScaleBy | None = None
    h2: Heritability | None = None
    variance: Positive | None = None
    w: Share = 0.05
    bend: bool = False
    sire_model: bool = False
    """The animal of a record is the sire of the one that was measured."""

    @model_serializer(mode="wrap")
    def _without_idle_keys(self, dump: Any) -> Any:
        """A checkpoint is matched by the spec that it holds, and format 1 has none of these."""
        newer = ("bend", "categorical", "sire_model")
        return {key: value for key, value in dump(self).items() if key not in newer or value}

    def fixed_of(self, trait: int) -> list[ClassColumn]:
        return self._of_trait(self.fixed, trait) or []

    def covariates_of(self, trait: int) -> list[Covariate]:
        return self._of_trait(self.covariates, trait) or []

    def weight_of(self, trait: int) -> Column | None:
        return self._of_trait(self.weight, trait)

    def _of_trait(self, values: dict[str, T], trait: int) -> T | None:
        return values.get(str(self.traits[trait]), values.get(EVERY_TRAIT))

    def listed_traits(self, effect: Effect) -> list[int]:
        """Those that the effect's `traits` name, in their order there."""
        traits = [str(trait) for trait in self.traits]
        return [traits.index(str(trait)) for trait in effect.traits or traits]

    def traits_of(self, effect: RandomEffect) -> list[int]:
        """The traits that have this further effect: its `traits`, less those with only zero rows."""
        matrix = self.random_matrices[self.random.index(effect)]
        return sorted({place % len(self.traits) for place in matrix.varying})

    @property
    def maternal_traits(self) -> list[int]:
        """As `traits_of`, for the maternal genetic effect."""
        return self._traits_of_kind(":maternal")

    @property
    def social_traits(self) -> list[int]:
        return self._traits_of_kind(":social")

    @property
    def categorical_traits(self) -> list[int]:
        names = [str(trait) for trait in self.categorical]
        return [number for number, trait in enumerate(self.traits) if str(trait) in names]

    @property
    def scaled_traits(self) -> list[int]:
        if not self.scale_by:
            return []
        return sorted(set(self.listed_traits(self.scale_by)) - set(self.categorical_traits))

    @property
    def residual_column(self) -> Column | None:
        return self.residual.column if isinstance(self.residual, Residual) else None

    @property
    def residual_classes(self) -> dict[str, Covariance | None]:
        return (self.residual.classes or {}) if isinstance(self.residual, Residual) else {}

    @property
    def log_linear(self) -> list[Coefficient]:
        return self.residual.coefficients if isinstance(self.residual, Residual) else []

    def traits_under(self, coefficient: Coefficient) -> list[int]:
        """A liability's residual variance is its unit, and stays."""
        named = [number for number, trait in enumerate(self.traits) if coefficient.trait in (None, str(trait))]
        return [trait for trait in named if trait not in self.categorical_traits]

    def _traits_of_kind(self, kind: str) -> list[int]:
        matrix = self.genetic_matrix
        places = [divmod(place, len(self.traits)) for place in matrix.varying]
        return sorted({trait for block, trait in places if matrix.suffixes[block].startswith(kind)})

    @property
    def genetic_effects(self) -> list[int]:
        """The places, among kinds x coefficients x traits, of the effects that `traits` does not leave out."""
        return self.genetic_matrix.effects

    @property
    def _genetic_share(self) -> float:
        """Of the variance, by `h2`. A sire passes on half his value."""
        return (self.h2 or 0) / (4 if self.sire_model else 1)

    @property
    def has_genetic(self) -> bool:
        return not self.genetic._is_absent

    @property
    def has_homozygosity(self) -> bool:
        return any(covariate.genomic for covariates in self.covariates.values() for covariate in covariates)

    @property
    def has_breeds(self) -> bool:
        return any(covariate.breeds for covariates in self.covariates.values() for covariate in covariates)

    @property
    def kinds(self) -> set[str]:
        """Of the further effects' structures."""
        return {effect.structure.kind for effect in self.random if effect.structure}

    @property
    def scalars(self) -> dict[str, float | None]:
        """The parameters of those structures and of the residual, under their names in results."""
        structured = [(effect.name, effect.structure) for effect in self.random if effect.structure]
        scalars = {f"{name}:{key}": value for name, keys in structured for key, value in keys.values.items()}
        return scalars | {coefficient.name: coefficient.value for coefficient in self.log_linear}

    @property
    def genetic_matrix(self) -> Matrix:
        """Under `genetic: none` it is an effect that every trait lacks."""
        if not self.has_genetic:
            return Matrix(("genetic", "covariance"), [], [""], [])
        given = self.genetic.covariance or ([[self._genetic_share * (self.variance or 1)]] if self.h2 else None)
        return self._matrix(("genetic", "covariance"), given, self.genetic.kinds, self.genetic.regression)

    @property
    def random_matrices(self) -> list[Matrix]:
        return [
            self._matrix(("random", i, "covariance"), effect.covariance, {"": effect}, effect.regression)
            for i, effect in enumerate(self.random)
        ]

    @property
    def residual_matrices(self) -> list[Matrix]:
        """One for each class of records."""
        traits = list(range(len(self.traits)))
        if classes := self.residual_classes.items():
            return [Matrix(("residual", "classes", level), given, [""], traits) for level, given in classes]
        if isinstance(self.residual, Residual):
            return [Matrix(("residual", "covariance"), self.residual.covariance, [""], traits)]
        given = self.residual or ([[(1 - self._genetic_share) * (self.variance or 1)]] if self.h2 else None)
        return [Matrix(("residual",), given, [""], traits)]

    @property
    def named_matrices(self) -> dict[str, Matrix]:
        """Those of the further effects, the genetic one, and the residuals', under their names in results."""
        named = {effect.name: matrix for effect, matrix in zip(self.random, self.random_matrices, strict=True)}
        residuals = {":".join(map(str, matrix.keys[::2])): matrix for matrix in self.residual_matrices}
        return named | {"genetic": self.genetic_matrix} | residuals

    @property
    def left_out(self) -> list[Matrix]:
        """The matrices that only `estimate` can do without."""
        matrices = [self.genetic_matrix, *self.random_matrices, *self.residual_matrices]
        return [matrix for matrix in matrices if matrix.given is None]

    @property
    def has_units(self) -> bool:
        """Whether the variances are all given, and in the traits' units."""
        return not self.left_out and (self.h2 is None or self.variance is not None)

    def _matrix(
        self,
        keys: tuple[str | int, ...],
        given: Covariance | None,
        kinds: dict[str, Effect],
        regression: Regression | None,
    ) -> Matrix:
        coefficients = [f":{i}" for i in range(regression.terms)] if regression else [""]
        suffixes: list[str] = []
        effects: list[int] = []
        for kind, effect in kinds.items():
            for coefficient in coefficients:
                start = len(suffixes) * len(self.traits)
                effects += [start + trait for trait in sorted(self.listed_traits(effect))]
                suffixes.append(kind + coefficient)
        return Matrix(keys, given, suffixes, effects)

    @model_validator(mode="after")
    def _names(self) -> Self:
        traits = [str(trait) for trait in self.traits]
        for what, names in (("trait", traits), ("random effect", [effect.name for effect in self.random])):
            if twice := [name for name in names if names.count(name) > 1]:
                raise ValueError(f"the {what} {twice[0]!r} is listed twice")
        for key in ("fixed", "covariates", "weight"):
            if unknown := set(getattr(self, key)) - {*traits, EVERY_TRAIT}:
                raise ValueError(f"{key} names {min(unknown)!r}, which is none of the traits {traits}")
        return self

    @model_validator(mode="after")
    def _categorical(self) -> Self:
        traits = [str(trait) for trait in self.traits]
        for name in map(str, self.categorical):
            if name not in traits:
                raise KeyFault(("categorical",), f"it names {name!r}, which is none of the traits {traits}")
            if self.weight_of(traits.index(name)) is not None:
                raise KeyFault(
                    ("weight",),
                    f"the categorical trait {name!r} takes no weights. Give `weight` as a map of the linear traits; "
                    "repeat a row that stands for several records, and use residual classes for unequal variances",
                )
        return self

    @model_validator(mode="after")
    def _traits_of_effects(self) -> Self:
        traits = [str(trait) for trait in self.traits]
        effects: dict[tuple[str | int, ...], Effect] = {("random", i): each for i, each in enumerate(self.random)}
        effects |= {("genetic", kind.removeprefix(":")): each for kind, each in self.genetic.kinds.items()}
        effects |= {("scale_by",): self.scale_by} if self.scale_by else {}
        for keys, effect in effects.items():
            names = [str(trait) for trait in effect.traits or []]
            for name in names:
                if name not in traits:
                    raise KeyFault((*keys, "traits"), f"it names {name!r}, which is none of the traits {traits}")
                if names.count(name) > 1:
                    raise KeyFault((*keys, "traits"), f"the trait {name!r} is listed twice")
        return self

    @model_validator(mode="after")
    def _unequal_variances(self) -> Self:
        traits, liabilities = [str(trait) for trait in self.traits], [str(trait) for trait in self.categorical]
        cure = "a categorical trait has no scale of its own. Keep it to linear traits, or use residual classes"
        for coefficient in self.log_linear:
            keys = ("residual", "log_linear", coefficient.keys[0])
            if coefficient.trait not in (None, *traits):
                raise KeyFault(keys, f"it is none of the traits {traits}; give a column one number")
            if not self.traits_under(coefficient):
                raise KeyFault(keys, cure)
        if self.scale_by and (not self.scaled_traits or set(liabilities) & set(map(str, self.scale_by.traits or []))):
            raise KeyFault(("scale_by",), cure)
        return self

    @model_validator(mode="after")
    def _breeds_of_sires(self) -> Self:
        of_breeds = [each for covariates in self.covariates.values() for each in covariates if each.breeds]
        if self.sire_model and any(each.breeds != "shares" or each.of == "dam" for each in of_breeds):
            raise KeyFault(
                ("covariates",),
                "in a sire model the records name only the sire, so `breeds` can only be his shares. Give the "
                "offspring's heterosis or their dams' breeds as columns",
            )
        return self

    @model_validator(mode="after")
    def _variances(self) -> Self:
        given = (self.genetic.covariance is not None, self.residual is not None)
        for key in ("h2", "sire_model") if not self.has_genetic else ():
            if getattr(self, key):
                raise KeyFault((key,), "it needs a genetic effect, and model.genetic is none. Remove one of the two")
        if self.h2 is None and self.variance is not None:
            raise ValueError("variance goes with h2; with covariances given, remove it")
        if self.h2 is not None and any(given):
            raise ValueError("give either h2, or genetic.covariance and residual, not both")
        extras = self.random or len(self.genetic.kinds) > 1 or self.genetic.regression
        if self.h2 is not None and (len(self.traits) > 1 or extras):
            raise ValueError(
                "h2 is for one trait with one genetic effect and no other random effect; "
                "give genetic.covariance and residual instead"
            )
        return self

    @model_validator(mode="after")
    def _matrices(self) -> Self:
        """Those written in the spec are checked before any file is read."""
        traits = [trait if isinstance(trait, str) else f"column{trait}" for trait in self.traits]
        for matrix in [self.genetic_matrix, *self.random_matrices, *self.residual_matrices]:
            if not isinstance(matrix.given, list):
                continue
            if fault := matrix.fault(np.array(matrix.given), traits, self.bend):
                raise KeyFault(matrix.keys, fault)
        return self
