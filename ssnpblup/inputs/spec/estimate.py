"""The `estimate` section of the spec."""

from typing import Annotated, Literal

from pydantic import Field

from ssnpblup.inputs.spec.fields import Codes, Count, KeyFault, Section, Text
from ssnpblup.inputs.spec.functions import Step, parse
from ssnpblup.inputs.spec.model import Model


class Estimate(Section):
    method: Literal["auto", "exact", "sampled"] = "auto"
    w: bool = False
    hold: Codes = []
    samples: Annotated[Count, Field(ge=2, le=10_000)] | None = None
    max_rounds: Annotated[Count, Field(ge=1)] = 100
    functions: dict[Text, Text] = {}

    def holds(self, name: str) -> bool:
        """`residual` stands for all its classes, and for its coefficients."""
        return name in self.hold or (name.startswith("residual:") and "residual" in self.hold)

    def check(self, model: Model, has_genotypes: bool) -> None:
        for number, effect in enumerate(model.random):
            if effect.name in ("genetic", "residual", "w", *model.scalars) or effect.name.startswith("residual:"):
                raise KeyFault(("model", "random", number, "name"), "the estimates use this name; choose another")
        matrices = {name: matrix for name, matrix in model.named_matrices.items() if matrix.effects}
        known = [*matrices, *model.scalars]
        if unknown := [name for name in self.hold if name not in (*known, "residual")]:
            raise KeyFault(("estimate", "hold"), f"it names {unknown[0]!r}, which is none of {', '.join(known)}")
        for name, value in model.scalars.items():
            if value is None and any(name == held or name.startswith(f"{held}:") for held in self.hold):
                raise KeyFault(("estimate", "hold"), f"{name!r} has no value to be held at; give it one in `model`")
        if all(isinstance(trait, str) for trait in model.traits):  # others have names only once the records are read
            self.formulas(model, [str(trait) for trait in model.traits])
        for name, matrix in matrices.items():
            if self.holds(name) and (matrix.given is None or (model.h2 and not model.variance)):
                key = "model.variance" if model.h2 else matrix.key
                raise KeyFault(("estimate", "hold"), f"{name!r} has no value to be held at; give {key}")
        if self.w and not has_genotypes:
            raise KeyFault(("estimate", "w"), "w is the share that the markers do not explain, so it needs genotypes")

    def formulas(self, model: Model, traits: list[str]) -> dict[str, list[Step]]:
        parsed = {}
        for name, formula in self.functions.items():
            try:
                parsed[name] = parse(formula, model, traits)
            except ValueError as error:
                raise KeyFault(("estimate", "functions", name), str(error)) from None
        return parsed


def refuse_left_out(model: Model) -> None:
    for number, effect in enumerate(model.random):
        if effect.structure and None in effect.structure.values.values():
            cure = "give each column its correlation, as in {row: 0.4}, or get them from `ssnpblup estimate`"
            raise KeyFault(("model", "random", number, "structure"), cure)
    if None in (coefficient.value for coefficient in model.log_linear):
        cure = "give each column its coefficient, as in {age: 0.05}, or get them from `ssnpblup estimate`"
        raise KeyFault(("model", "residual", "log_linear"), cure)
    if model.left_out:
        keys = model.left_out[0].keys
        cure = "give genetic.covariance and residual, or h2 for a single trait"
        if keys not in (("genetic", "covariance"), ("residual",)) or not model.has_genetic:
            raise KeyFault(("model", *keys), "it is missing. Add it, or get it from `ssnpblup estimate`")
        raise KeyFault(("model",), f"{cure}. `ssnpblup estimate` finds them from the data")
