"""The terms of the model: which level of an effect each record has, and with what coefficients."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from ssnpblup.inputs.data import Levels, Numbers, Records
from ssnpblup.inputs.spec.effects import Covariate, RandomEffect, Regression
from ssnpblup.inputs.spec.model import Model
from ssnpblup.model.incidence import Coefficients
from ssnpblup.model.structures.base import Structure

_CENTRE_SAMPLE = 100_000


@dataclass(frozen=True)
class Covariates:
    """What a regression is on. The values are made on demand, since only the design matrix keeps them."""

    regression: Regression
    records: Records
    centred: bool = False

    @property
    def numbers(self) -> list[Numbers]:
        """Beside a mean, one breed's share is redundant. The commonest is then the one that the others differ from."""
        on = self.regression
        if isinstance(on, Covariate) and on.breeds:
            columns = self.records.breeds[on.breeds, on.of == "dam"]
            return columns[self.centred and len(columns) > 1 :]
        return [self.records.numbers[column] for column in on.columns]

    @property
    def names(self) -> list[str]:
        names = [column.name for column in self.numbers]
        return names if self.regression.order is None else [f"{names[0]}:{k}" for k in range(self.regression.terms)]

    @cached_property
    def centre(self) -> np.ndarray | None:
        """What is subtracted. Any value near the middle will do."""
        if not self.centred:
            return None
        columns = [column.values for column in self.numbers]
        known = np.flatnonzero(~np.isnan(sum(columns)))
        sample = known[:: 1 + len(known) // _CENTRE_SAMPLE]
        return np.median(self._plain([column[sample] for column in columns]), axis=0)

    def coefficients(self) -> Coefficients:
        """A covariate is missing only where no trait of the record needs it, and is then 0."""
        columns, lines = [column.values for column in self.numbers], None
        if self.regression.order is not None:
            encoded = pa.array(columns[0]).dictionary_encode()
            columns, lines = [encoded.dictionary.to_numpy()], encoded.indices.to_numpy()
        table = self._plain(columns)
        if self.centre is not None:
            table -= self.centre
        table[np.isnan(table)] = 0
        return Coefficients(table, np.arange(len(table), dtype=np.int32) if lines is None else lines)

    def _plain(self, columns: list[np.ndarray]) -> np.ndarray:
        regression = self.regression
        if regression.order is None:
            return np.column_stack(columns)
        values = self.numbers[0].values
        return legendre(columns[0], regression.terms, *(regression.range or (np.nanmin(values), np.nanmax(values))))


def legendre(values: np.ndarray, terms: int, low: float, high: float) -> np.ndarray:
    """The terms sqrt(k + 1/2) P_k(x), where x runs from -1 at `low` to 1 at `high`."""
    x = 2 * (values - low) / ((high - low) or 1) - 1
    return np.multiply(np.polynomial.legendre.legvander(x, terms - 1), np.sqrt(np.arange(terms) + 0.5), order="C")


@dataclass(frozen=True)
class Term:
    """An effect with one unknown for each level, coefficient and trait, in that order of nesting."""

    name: str
    levels: pa.Array
    codes: np.ndarray
    """Each record's level, or -1 if it has no such effect."""
    covariates: Covariates | None = None
    coefficient_names: list[str] = field(default_factory=lambda: [""])
    traits: list[int] = field(default_factory=list)
    is_mean: bool = False
    several: sp.csr_array | None = None
    """Records x levels, where a record has a weighted sum of levels in place of one."""
    listed: np.ndarray | None = None
    """The levels that results list, in their order there."""
    variance: float = 1.0
    """That of an average level by the term's structure."""

    @property
    def centre(self) -> np.ndarray | None:
        return self.covariates.centre if self.covariates else None

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.levels), len(self.coefficient_names), len(self.traits)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))


def split_by_term(values: np.ndarray, terms: list[Term]) -> list[np.ndarray]:
    """Views of `values`, each in its term's shape."""
    parts = np.split(values, np.cumsum([term.size for term in terms], dtype=int))
    return [part.reshape(term.shape) for part, term in zip(parts, terms, strict=False)]


def fixed_terms(model: Model, records: Records) -> list[Term]:
    """Those with the most levels first, which keeps the factor of X'X sparse; at a tie, classes first."""
    traits = list(range(len(records.traits)))
    one_level = pa.array([""]), np.zeros(len(records), np.int32)
    terms = []
    for column in dict.fromkeys(column for trait in traits for column in model.fixed_of(trait)):
        classes = records.classes[column]
        users = [trait for trait in traits if column in model.fixed_of(trait)]
        terms.append(Term(classes.name, classes.levels, classes.codes, traits=users))
    terms.insert(0, Term("mean", *one_level, traits=traits, is_mean=True))
    covariates: list[Covariate] = []
    for trait in traits:
        covariates += [covariate for covariate in model.covariates_of(trait) if covariate not in covariates]
    for covariate in covariates:
        users = [trait for trait in traits if covariate in model.covariates_of(trait)]
        # Centring is exact, since a mean is fitted, and keeps a covariate like a year apart from it.
        on = Covariates(covariate, records, centred=covariate.within is None)
        if covariate.within is None:
            terms.append(Term("", *one_level, on, on.names, users))
        else:
            classes = records.classes[covariate.within]
            terms.append(Term(classes.name, classes.levels, classes.codes, on, on.names, users))
    return sorted(terms, key=lambda term: -len(term.levels))


def further_term(effect: RandomEffect, levels: Levels, K: Structure, records: Records) -> Term:
    """With its levels in the order of its structure."""
    names, codes, several = levels.names, levels.codes, levels.members
    if K.members is not None:
        place = np.full(len(names) + 1, -1)
        place[K.members] = np.arange(K.size)
        names, codes, several = names.take(K.members), place[codes], None if several is None else several[:, K.members]
    listed = np.arange(K.size) if K.members is None else np.argsort(K.members)
    listed = listed[names.is_valid().to_numpy(zero_copy_only=False)[listed]]
    on = Covariates(effect.regression, records) if effect.regression else None
    coefficients = [str(i) for i in range(effect.regression.terms)] if effect.regression else [""]
    traits = list(range(len(records.traits)))
    return Term(effect.name, names.fill_null(""), codes, on, coefficients, traits, False, several, listed, K.variance)
