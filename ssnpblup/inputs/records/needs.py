"""The columns that a model names, and the traits that need each."""

from dataclasses import dataclass, field

from ssnpblup.inputs.spec.effects import Regression
from ssnpblup.inputs.spec.fields import ClassColumn, Column
from ssnpblup.inputs.spec.model import Model


def parts_of(column: ClassColumn) -> tuple[Column, ...]:
    return column if isinstance(column, tuple) else (column,)


def traits_with(part: Column, columns: dict[ClassColumn, list[int]]) -> list[int]:
    """The traits of every class that has this column, alone or in an interaction."""
    return [trait for column, traits in columns.items() if part in parts_of(column) for trait in traits]


@dataclass
class Needs:
    """The model's columns, each with the traits that cannot do without it."""

    classes: dict[ClassColumn, list[int]] = field(default_factory=dict)
    random: dict[ClassColumn, list[int]] = field(default_factory=dict)
    regressions: list[tuple[Regression, list[int]]] = field(default_factory=list)
    weights: dict[Column, list[int]] = field(default_factory=dict)
    members: list[Column] = field(default_factory=list)
    """Of effects with `weights`. An empty cell loses no trait."""
    animals: list[Column] = field(default_factory=list)
    """Of effects whose levels are animals."""
    breeds: dict[tuple[str, bool], list[int]] = field(default_factory=dict)
    """Each figure, and whether it is the dam's."""

    @classmethod
    def of(cls, model: Model) -> "Needs":
        needs = cls()
        every_trait = list(range(len(model.traits)))
        for trait in every_trait:
            within = [each.within for each in model.covariates_of(trait) if each.within is not None]
            for column in [*model.fixed_of(trait), *within]:
                needs.classes.setdefault(column, []).append(trait)
            for covariate in model.covariates_of(trait):
                if covariate.breeds:
                    needs.breeds.setdefault((covariate.breeds, covariate.of == "dam"), []).append(trait)
                elif not covariate.genomic:
                    needs.regressions.append((covariate, [trait]))
            if (weight := model.weight_of(trait)) is not None:
                needs.weights.setdefault(weight, []).append(trait)
        for coefficient in model.log_linear:
            needs.regressions.append((Regression(column=[coefficient.column]), model.traits_under(coefficient)))
        if model.scale_by:
            needs.classes.setdefault(model.scale_by.column, []).extend(model.scaled_traits)
        if model.genetic.regression:
            needs.regressions.append((model.genetic.regression, every_trait))
        if model.genetic.social:
            needs.classes.setdefault(model.genetic.social.group, []).extend(model.social_traits)
        for effect in model.random:
            traits = model.traits_of(effect)
            if effect.structure and effect.structure.axes:
                needs.regressions.append((Regression(column=effect.structure.axes), traits))
                if effect.structure.within is not None:
                    needs.classes.setdefault(effect.structure.within, []).extend(traits)
            elif effect.is_of_animals:
                needs.animals += effect.columns
            elif effect.weights is not None:
                needs.members += effect.columns
            elif effect.column is not None:
                needs.random.setdefault(effect.column, []).extend(traits)
            if shares := [weight for weight in effect.weights or [] if isinstance(weight, str)]:
                needs.regressions.append((Regression(column=list(shares)), []))
            if effect.regression:
                needs.regressions.append((effect.regression, traits))
        return needs

    @property
    def covariates(self) -> dict[Column, list[int]]:
        traits: dict[Column, list[int]] = {}
        for regression, needing in self.regressions:
            for column in regression.columns:
                traits.setdefault(column, []).extend(needing)
        return traits

    @property
    def class_parts(self) -> list[Column]:
        columns = [*self.classes, *self.random, *self.members]
        return list(dict.fromkeys(part for each in columns for part in parts_of(each)))
