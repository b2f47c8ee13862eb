"""What the data alone say of eq. 1: y, X, Z and the patterns of R. No variance is in here."""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from ssnpblup.inputs.data import Mates, Records
from ssnpblup.inputs.records.categories import extreme_levels, level_columns
from ssnpblup.inputs.spec.model import Model
from ssnpblup.linalg.rows import SparseRows
from ssnpblup.model.incidence import Incidence, Loading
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
    """Each row's place among the records. They are in the order of their animals, so products read memory in order."""
    animal: np.ndarray
    categorical: list[int]
    fixed_terms: list[Term]
    further_terms: list[Term]
    X: Incidence
    Z: Incidence
    """It has the further effects, and then the genetic ones, animal by animal."""
    patterns: Patterns
    sweep: Sweeper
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

    def y(self, some: slice = slice(None)) -> np.ndarray:
        """A new block of one right-hand side, with 0 for a missing value. Few steps need it, so it is not kept."""
        if self.working_y is not None:
            return self.working_y[some].copy()
        y = self.records.y.take(self.record[some], axis=0)
        _clear_missing(y.ravel())
        return y[:, :, None]

    def observed(self) -> np.ndarray:
        """(records, traits)"""
        return self.patterns.observed[self.patterns.of_record]


def design_of(
    model: Model, records: Records, further: list[Term], index: np.ndarray, animals: int, used: np.ndarray
) -> Design:
    """`index` gives each animal's place among `animals`; `used` is a mask of the records."""
    if model.categorical and not used.all():
        records = _without_extreme_levels(model, records, used)
        used = ~np.isnan(records.y).all(axis=1)
    order = np.argsort(index[records.animal], kind="stable")
    record = order[used[order]].astype(np.int32)
    animal, fixed = index[records.animal[record]], fixed_terms(model, records)

    carriers = [records.animal] if records.dam is None else [records.animal, records.dam]
    covariates = Covariates(model.genetic.regression, records).coefficients() if model.genetic.regression else None
    mates = _mates(records.mates, records.animal, index, animals) if records.mates else None
    places = [np.where((carrier >= 0) & model.has_genetic, index[carrier], -1) for carrier in carriers]
    genetic = Loading(animals, places, covariates, mates)
    X, Z, patterns = threads.together(
        lambda: Incidence([_loading(term) for term in fixed], record),
        lambda: Incidence([*map(_loading, further), genetic], record),
        lambda: _patterns(records, record),
    )
    sweep = Sweeper(X, Z, len(records.traits), animal)
    return Design(records, record, animal, model.categorical_traits, fixed, further, X, Z, patterns, sweep)


def design_cost(size: Size, model: Model, records: Records) -> float:
    """Bytes that are held throughout: the records themselves, X and Z, and the factor of X'R^-1 X."""
    weighted = 8 * size.traits * (records.weights.strides[0] > 0)
    columns = 4 * (2 + len(records.classes) + (records.dam is not None)) + 8 * len(records.numbers)
    kinds = 12 * (len(fixed_terms(model, records)) + len(model.random) + 1) + 8 * len(records.numbers)
    design = size.records * (12 + kinds + weighted) + 30 * size.mates * size.k / size.traits + 16 * size.fixed_fill
    working_models = 4 * size.records * (100 + 8 * size.traits * (size.traits + 3)) * bool(model.categorical)
    given = size.records * (8 * size.traits + weighted + columns)
    return given + design * (1 if records.held_out is None else 2) + working_models


def _patterns(records: Records, record: np.ndarray) -> Patterns:
    observed, by_class = ~np.isnan(records.y).take(record, axis=0), records.residual_class
    classes = np.zeros(len(observed), int) if by_class is None else by_class[record]
    is_weighted = (records.weights != 1).any()
    scales = np.sqrt(records.weights[record]) if is_weighted else np.zeros((0, len(records.traits)))
    return find_patterns(observed, classes, scales)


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
    return Loading(len(term.levels), codes, term.covariates.coefficients() if term.covariates else None, term.several)


@kernel
def _clear_missing(y: np.ndarray) -> None:
    for i in range(len(y)):
        y[i] = y[i] if y[i] == y[i] else 0.0
