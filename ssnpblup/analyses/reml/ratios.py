"""Heritabilities, repeatabilities, shares of variance and correlations, each with its standard error.

Every variance and covariance in them is linear in theta, and is held as its gradient.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ssnpblup.analyses.reml.estimates import Estimates, Figure
from ssnpblup.analyses.reml.parameters import Block
from ssnpblup.inputs.data import Records
from ssnpblup.inputs.spec.effects import Regression
from ssnpblup.inputs.spec.model import Model
from ssnpblup.model.terms import legendre

_POINTS = 21


@dataclass(frozen=True)
class Ratio:
    kind: str
    effect: str
    row: str
    column: str
    figure: Figure


class Ratios:
    def __init__(self, model: Model, records: Records, moments: list[np.ndarray], estimates: Estimates) -> None:
        self._model, self._records, self._moments, self._estimates = model, records, moments, estimates
        self._parameters = estimates.parameters
        self._regressions = [*(effect.regression for effect in model.random), model.genetic.regression]
        self._is_permanent = [
            not effect.structure and _has_one_level_an_animal(records, levels.codes)
            for effect, levels in zip(model.random, records.further, strict=True)
        ]
        curves = [regression for regression in reversed(self._regressions) if regression and regression.range]
        self._curve = curves[0] if curves else None
        self.curve_column = records.numbers[self._curve.columns[0]].name if self._curve else None

    def overall(self) -> list[Ratio]:
        """Of an average record of weight 1."""
        ratios: list[Ratio] = []
        for trait in range(len(self._records.traits)):
            ratios += self._shares(trait, [M[trait] for M in self._moments], self._class_shares(trait))
        for block in [self._parameters.genetic, *self._parameters.further, *self._parameters.residuals]:
            for a, b in combinations(block.varying, 2):
                parts = (self._element(block, i, j) for i, j in ((a, b), (a, a), (b, b)))
                ratios.append(
                    Ratio("correlation", block.name, block.labels[a], block.labels[b], self._correlation(*parts))
                )
        return ratios

    def curves(self) -> list[tuple[float, Ratio]]:
        """The shares along a random regression's range, with the residual classes of the records near each point."""
        if not (self._curve and self._curve.range):
            return []
        points = np.linspace(*self._curve.range, _POINTS)
        x = self._records.numbers[self._curve.columns[0]].values
        out = []
        for trait in range(len(self._records.traits)):
            known = ~np.isnan(self._records.y[:, trait] + x)
            for point in points if known.any() else []:
                distance = np.abs(x - point)
                near = distance <= distance[known].min() + (points[1] - points[0]) / 4
                moments = [self._at(point, M[trait], r) for M, r in zip(self._moments, self._regressions, strict=True)]
                out += [
                    (float(point), ratio) for ratio in self._shares(trait, moments, self._class_shares(trait, near))
                ]
        return out

    def _at(self, point: float, M: np.ndarray, regression: Regression | None) -> np.ndarray:
        if not (regression and regression.range and self._curve and regression.columns == self._curve.columns):
            return M
        phi = legendre(np.array([point]), regression.terms, *regression.range)[0]
        return np.kron(M[:: len(phi), :: len(phi)] / phi[0] ** 2, np.outer(phi, phi))

    def _class_shares(self, trait: int, among: np.ndarray | bool = True) -> np.ndarray:
        classes = self._records.residual_class
        if classes is None:
            return np.ones(1)
        counts = np.bincount(
            classes[~np.isnan(self._records.y[:, trait]) & among], minlength=len(self._parameters.residuals)
        )
        return counts / counts.sum()

    def _shares(self, trait: int, moments: list[np.ndarray], class_shares: np.ndarray) -> Iterator[Ratio]:
        parameters, name = self._parameters, self._records.traits[trait]
        kinds, M = list(self._model.genetic.kinds), moments[len(parameters.further)]
        size = len(M) // len(kinds)
        of_kinds = {}
        for kind, own in zip(kinds, np.eye(len(kinds)), strict=True):
            of_kinds[kind] = self._variance(parameters.genetic, trait, M * np.kron(np.diag(own), np.ones((size, size))))
        further = [self._variance(block, trait, M) for block, M in zip(parameters.further, moments, strict=False)]
        residual = np.sum(
            [
                share * self._element(block, trait, trait)
                for share, block in zip(class_shares, parameters.residuals, strict=True)
            ],
            axis=0,
        )
        total = np.sum([*of_kinds.values(), *further, residual], axis=0)
        if ":maternal" in kinds:  # an animal and its dam are related by a half
            between = np.outer(np.eye(len(kinds))[0], np.eye(len(kinds))[kinds.index(":maternal")])
            total += self._variance(parameters.genetic, trait, np.kron(between, M[:size, :size]))

        for kind, variance in of_kinds.items():
            if variance.any():
                additive = variance * (4 if self._model.sire_model else 1)  # a sire passes on half its value
                yield Ratio("heritability", "genetic", name + kind, name + kind, self._ratio(additive, total))
        permanent = [number for number, is_so in enumerate(self._is_permanent) if is_so and further[number].any()]
        if permanent:
            lasting = of_kinds[""] + np.sum([further[number] for number in permanent], axis=0)
            yield Ratio("repeatability", parameters.terms[permanent[0]].name, name, name, self._ratio(lasting, total))
        for effect, variance in zip(
            [*(b.name for b in parameters.further), "residual"], [*further, residual], strict=True
        ):
            if variance.any():
                yield Ratio("share", effect, name, name, self._ratio(variance, total))

    def _variance(self, block: Block, trait: int, M: np.ndarray) -> np.ndarray:
        own = np.diag(np.arange(len(self._records.traits)) == trait)
        exists = np.isin(np.arange(len(block.scale)), block.varying)
        gradient = np.zeros(self._parameters.size)
        block.add_gradient(np.kron(M, own) * np.outer(exists, exists), gradient)
        return gradient

    def _element(self, block: Block, a: int, b: int) -> np.ndarray:
        return (np.arange(self._parameters.size) == block.numbers[a, b]) * block.scale[a] * block.scale[b]

    def _ratio(self, part: np.ndarray, total: np.ndarray) -> Figure:
        theta = self._estimates.theta
        value = part @ theta / (total @ theta)
        return self._estimates.figure(value, (part - value * total) / (total @ theta))

    def _correlation(self, between: np.ndarray, first: np.ndarray, second: np.ndarray) -> Figure:
        c, a, b = (gradient @ self._estimates.theta for gradient in (between, first, second))
        if not a * b > 0:
            return Figure(np.nan, np.nan)
        value = float(np.clip(c / np.sqrt(a * b), -1, 1))
        return self._estimates.figure(value, between / np.sqrt(a * b) - value * (first / a + second / b) / 2)


def _has_one_level_an_animal(records: Records, codes: np.ndarray) -> bool:
    """Whether the effect is a permanent one: its levels are the animals, and some have several records."""
    animals, levels = records.animal[codes >= 0], codes[codes >= 0].astype(np.int64)
    pairs = len(np.unique(levels * (records.animal.max() + 1) + animals))
    return len(np.unique(animals)) == len(np.unique(levels)) == pairs < len(animals)
