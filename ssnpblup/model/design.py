"""What the data alone say of eq. 1: y, X, Z and the patterns of R. No variance is in here."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from ssnpblup.inputs.data import Mates, Records
from ssnpblup.inputs.log_linear import LogLinear
from ssnpblup.inputs.records.categories import extreme_levels, level_columns
from ssnpblup.inputs.spec.model import Model
from ssnpblup.linalg.rows import SparseRows
from ssnpblup.model.foreign import PseudoRecords
from ssnpblup.model.incidence import Coefficients, Incidence, Loading
from ssnpblup.model.multiplicative import LevelScales
from ssnpblup.model.residuals import Patterns, find_patterns
from ssnpblup.model.size import Size
from ssnpblup.model.sweep import Sweeper
from ssnpblup.model.terms import Covariates, Term, fixed_terms
from ssnpblup.runtime import threads
from ssnpblup.runtime.jit import kernel


@dataclass(frozen=True, eq=False)
class Design:
    records: Records
    record: np.ndarray
    """Each row's place among the records. They are in the order of their animals, so products read memory in order.
    The places after the last record are the pseudo-records'."""
    animal: np.ndarray
    categorical: list[int]
    fixed_terms: list[Term]
    further_terms: list[Term]
    X: Incidence
    Z: Incidence
    """It has the further effects, and then the genetic ones, animal by animal."""
    patterns: Patterns
    sweep: Sweeper
    foreign: PseudoRecords
    foreign_terms: list[Term]
    """The mean of each set of those. They are in X, after the fixed terms."""
    scales: LevelScales | None
    threshold_terms: list[Term] = field(default_factory=list)
    fixed_prior: SparseRows | None = None
    """Only a working model has these: the last terms of X, and a precision among X's levels."""
    working_y: np.ndarray | None = None
    origin: "Design | None" = None

    @property
    def given(self) -> "Design":
        """With the values and weights of the data, where a working model has its own."""
        return self.origin or self

    @property
    def traits(self) -> int:
        return len(self.records.traits)

    @property
    def genetic(self) -> int:
        """The number of that term of Z."""
        return len(self.further_terms)

    @property
    def further_rows(self) -> int:
        """The rows of effects before the genetic ones."""
        return int(self.Z.first_rows[self.genetic])

    @property
    def k(self) -> int:
        """Every kind and coefficient of genetic effect for every trait, whether or not it has a variance."""
        return self.Z.slots[self.genetic] * self.traits

    @property
    def cells(self) -> int:
        """Records x traits."""
        return len(self.record) * self.traits

    @property
    def terms_of_X(self) -> list[Term]:
        return self.fixed_terms + self.foreign_terms + self.threshold_terms

    @property
    def has_rounds(self) -> bool:
        """Whether y or its weights depend on the solution."""
        return bool(self.categorical or self.scales)

    @cached_property
    def pseudo_rows(self) -> np.ndarray:
        return np.flatnonzero(self.record >= len(self.records))

    def y(self, some: slice = slice(None)) -> np.ndarray:
        """A new block of one right-hand side, with 0 for a missing value. Few steps need it, so it is not kept."""
        if self.working_y is not None:
            return self.working_y[some].copy()
        y = self.records.y.take(record := self.record[some], axis=0, mode="clip")
        _clear_missing(y.ravel())
        if len(self.foreign):
            pseudo = np.flatnonzero(record >= len(self.records))
            y[pseudo] = self.foreign.y[record[pseudo] - len(self.records)]
        if self.scales:
            self.scales.divide(y, some)
        return y[:, :, None]

    def weighted_by(self, log_linear: LogLinear | None) -> "Design":
        if log_linear is None:
            return self
        weights = self.records.weights * np.exp(-log_linear.exponents())
        scales = _scales(weights, self.record)
        return replace(self, patterns=replace(self.patterns, scales=scales))

    def observed(self) -> np.ndarray:
        """(records, traits)"""
        return self.patterns.observed[self.patterns.of_record]

    def own_observed(self) -> np.ndarray:
        """Without the pseudo-records'."""
        observed = self.observed()
        observed[self.pseudo_rows] = False
        return observed


def design_of(
    model: Model,
    records: Records,
    foreign: PseudoRecords,
    further: list[Term],
    index: np.ndarray,
    animals: int,
    used: np.ndarray,
) -> Design:
    """`index` gives each animal's place among `animals`; `used` is a mask of the records."""
    if model.categorical and not used.all():
        records = _without_extreme_levels(model, records, used)
        used = ~np.isnan(records.y).all(axis=1)
    owner, rows = np.concatenate([records.animal, foreign.animal]), len(records) + len(foreign)
    order = np.argsort(index[owner], kind="stable")
    record = order[_padded(used, rows, True)[order]].astype(np.int32)
    animal = index[owner[record]]
    fixed, further = ([_for_rows(term, rows) for term in terms] for terms in (fixed_terms(model, records), further))

    carriers = [owner] if records.dam is None else [owner, _padded(records.dam, rows, -1)]
    mates = _lengthened(_mates(records.mates, records.animal, index, animals), rows) if records.mates else None
    places = [np.where((carrier >= 0) & model.has_genetic, index[carrier], -1) for carrier in carriers]
    genetic = Loading(animals, places, _genetic_coefficients(model, records, foreign), mates)
    (X, means), Z, patterns = threads.together(
        lambda: _with_means(Incidence([_loading(term) for term in fixed], record), foreign, record - len(records)),
        lambda: Incidence([*map(_loading, further), genetic], record),
        lambda: _patterns(records, foreign, record),
    )
    sweep, scales = Sweeper(X, Z, len(records.traits), animal), _equal_scales(model, records, record, rows)
    return Design(
        records, record, animal, model.categorical_traits, fixed, further, X, Z, patterns, sweep, foreign, means, scales
    )


def design_cost(size: Size, model: Model, records: Records, has_proofs: bool) -> float:
    """Bytes that are held throughout: the records themselves, X and Z, and the factor of X'R^-1 X."""
    weighted = 8 * size.traits * (records.weights.strides[0] > 0 or bool(model.log_linear))
    columns = 4 * (2 + len(records.classes) + (records.dam is not None)) + 8 * len(records.numbers)
    kinds = 12 * (len(fixed_terms(model, records)) + len(model.random) + 1) + 8 * len(records.numbers)
    design = size.records * (12 + kinds + weighted) + 30 * size.mates * size.k / size.traits + 16 * size.fixed_fill
    working_models = 4 * size.records * (100 + 8 * size.traits * (size.traits + 3)) * bool(model.categorical)
    of_breeds = 8 * sum(map(len, records.breeds.values()))
    given = size.records * (8 * size.traits + weighted + columns + of_breeds)
    design += size.records * (of_breeds + 4 * bool(model.scale_by) + (columns + 8) * has_proofs)
    return given + design * (1 if records.held_out is None else 2) + working_models


def _patterns(records: Records, foreign: PseudoRecords, record: np.ndarray) -> Patterns:
    is_own, of_record = record < len(records), record - np.int32(len(records))
    own, traits = record[is_own], np.arange(len(records.traits))
    classes = np.zeros(len(own), int) if records.residual_class is None else records.residual_class[own]
    scales = _scales(records.weights, record) if (records.weights != 1).any() else np.zeros((0, len(traits)))
    found = find_patterns(~np.isnan(records.y).take(own, axis=0), classes, scales)
    of_record += len(found.observed)
    of_record[is_own] = found.of_record
    observed = np.concatenate([found.observed, foreign.trait[:, None] == traits])
    return Patterns(of_record, observed, _padded(found.residual_class, len(observed), 0), scales, foreign.loadings)


def _scales(weights: np.ndarray, record: np.ndarray) -> np.ndarray:
    scales = np.sqrt(weights.take(record, axis=0, mode="clip"))
    scales[record >= len(weights)] = 1
    return scales


def _equal_scales(model: Model, records: Records, record: np.ndarray, rows: int) -> LevelScales | None:
    if not model.scale_by:
        return None
    classes, traits = records.classes[model.scale_by.column], model.scaled_traits
    gamma, codes = np.zeros((len(classes.levels), len(traits))), _padded(classes.codes, rows, -1)[record]
    return LevelScales(codes, traits, model.scale_by.variance, gamma, np.zeros(len(traits)))


def _genetic_coefficients(model: Model, records: Records, foreign: PseudoRecords) -> Coefficients | None:
    if not model.genetic.regression:
        return None
    own = Covariates(model.genetic.regression, records).coefficients()
    table = np.vstack([own.table, *(each.factors[0] for each in foreign.sets)])
    return Coefficients(table, np.concatenate([own.lines, len(own.table) + foreign.of_set.astype(np.int32)]))


def _with_means(X: Incidence, foreign: PseudoRecords, number: np.ndarray) -> tuple[Incidence, list[Term]]:
    """`number` is that of each row's pseudo-record, and negative for a record."""
    if not foreign.sets:
        return X, []
    rows, ones = np.flatnonzero(number >= 0), [1] * len(foreign.sets)
    columns = sp.csr_array((np.ones(len(rows)), (rows, foreign.of_set[number[rows]])), (len(number), len(ones)))
    no_level = np.broadcast_to(-1, len(number))
    terms = [Term("external", pa.array([""]), no_level, traits=[own.trait]) for own in foreign.sets]
    return X.with_terms(columns, ones, ones), terms


def _for_rows(term: Term, rows: int) -> Term:
    """Pseudo-records have no level of it."""
    several = None if term.several is None else _lengthened(term.several, rows)
    return replace(term, codes=_padded(term.codes, rows, -1), several=several)


def _padded(values: np.ndarray, length: int, fill: int) -> np.ndarray:
    return values if len(values) == length else np.pad(values, (0, length - len(values)), constant_values=fill)


def _lengthened(matrix: sp.csr_array, rows: int) -> sp.csr_array:
    starts = _padded(matrix.indptr, rows + 1, matrix.indptr[-1])
    return sp.csr_array((matrix.data, matrix.indices, starts), (rows, matrix.shape[1]))


def _mates(mates: Mates, animal: np.ndarray, index: np.ndarray, animals: int) -> sp.csr_array:
    """Records x places in the pedigree: the other animals of each record's group."""
    members, records = mates.members, np.arange(len(animal))
    groups = members.shape[0]
    # One more group, with no members, is that of the records with none.
    starts = np.r_[members.indptr, members.indptr[-1]]
    placed = sp.csr_array((members.data, index[members.indices].astype(np.int32), starts), (groups + 1, animals))
    own = sp.csr_array((mates.group >= 0, (records, index[animal])), (len(animal), animals))
    return placed[mates.group] != own


def _without_extreme_levels(model: Model, records: Records, used: np.ndarray) -> Records:
    """A part of the records can have fixed levels with no finite solution that the whole has not."""
    y = np.where(used[:, None], records.y, np.nan)
    for trait in model.categorical_traits:
        factors = [records.classes[column] for column in level_columns(model, trait)]
        what = f"Without the records that validation holds out, the categorical trait {records.traits[trait]!r}"
        for _, _, lost in extreme_levels(y[:, trait].copy(), factors, what):
            y[lost, trait] = np.nan
    return replace(records, y=y)


def _loading(term: Term) -> Loading:
    codes = [term.codes] if term.several is None else []
    coefficients = term.covariates.coefficients() if term.covariates else None
    if coefficients:
        coefficients = replace(coefficients, lines=_padded(coefficients.lines, len(term.codes), 0))
    return Loading(len(term.levels), codes, coefficients, term.several)


@kernel
def _clear_missing(y: np.ndarray) -> None:
    for i in range(len(y)):
        y[i] = y[i] if y[i] == y[i] else 0.0
