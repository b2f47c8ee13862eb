"""The model's covariances as arrays: read from the spec or from tables, checked, and bent on request."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ssnpblup.errors import InputError
from ssnpblup.inputs.covariance_table import read_covariance_table
from ssnpblup.inputs.data import Records
from ssnpblup.inputs.findings import Findings, log
from ssnpblup.inputs.log_linear import LogLinear, read_log_linear
from ssnpblup.inputs.spec.files import TableFile
from ssnpblup.inputs.spec.matrices import Matrix, correlations, listing, needs_bending
from ssnpblup.inputs.spec.model import Model

_BENT_RESIDUAL_EIGENVALUE = 1e-3
"""Near 0, one contrast of the traits would count as free of error. This moves a correlation in its third decimal."""


@dataclass(frozen=True)
class Covariances:
    """Exactly symmetric, with the trait running fastest, and with zeros for the effects that `traits` leaves out."""

    genetic: np.ndarray
    """Over kinds (direct, maternal, social) x coefficients x traits."""
    random: list[np.ndarray]
    """Each over coefficients x traits."""
    residual: np.ndarray
    """(classes, traits, traits)"""
    log_linear: LogLinear | None = None


def genetic_effect_names(model: Model, traits: list[str]) -> list[str]:
    """Those of `model.genetic_effects`."""
    return model.genetic_matrix.names(traits)


def covariances_of(model: Model, records: Records, findings: Findings) -> Covariances:
    covariances = read_covariances(model, records.traits, findings)
    if not model.log_linear:
        return covariances
    log_linear, residual = read_log_linear(model, records, covariances.residual)
    return replace(covariances, residual=residual, log_linear=log_linear)


def read_covariances(model: Model, traits: list[str], findings: Findings) -> Covariances:
    """`traits` are the names as results spell them."""

    def in_full(matrix: Matrix) -> np.ndarray:
        size = len(matrix.all_names(traits))
        full = np.zeros((size, size))
        if not matrix.effects:
            return full
        values = _values(matrix, traits, model.bend)
        values = (values + values.T) / 2
        if needs_bending(correlations(values), matrix.is_residual):
            values = _bend(matrix, values, matrix.names(traits), findings)
        if isinstance(matrix.given, TableFile) and not _named(model):
            _warn_of_late_zeros(matrix, values, matrix.names(traits), findings)
        full[np.ix_(matrix.effects, matrix.effects)] = values
        return full

    covariances = Covariances(
        genetic=in_full(model.genetic_matrix),
        random=[in_full(matrix) for matrix in model.random_matrices],
        residual=np.array([in_full(matrix) for matrix in model.residual_matrices]),
    )
    _warn_of_order(model, traits, findings)
    _check_liabilities(model, covariances.residual, traits, findings)
    return covariances


def with_tables_read(model: Model) -> Model:
    """The model with its tables' values written in, so that their zero rows count when the records are read.

    That takes the traits' names, which traits given by number have only once the records are read.
    """
    if not _named(model):
        return model
    traits, genetic = [str(trait) for trait in model.traits], model.genetic
    if len(genetic.kinds) > 1:
        rows = _values(model.genetic_matrix, traits, model.bend).tolist()
        genetic = genetic.model_copy(update={"covariance": rows})
    random = [
        effect.model_copy(update={"covariance": _values(matrix, traits, model.bend).tolist()})
        for effect, matrix in zip(model.random, model.random_matrices, strict=True)
    ]
    return model.model_copy(update={"genetic": genetic, "random": random})


def _named(model: Model) -> bool:
    return all(isinstance(trait, str) for trait in model.traits)


def _values(matrix: Matrix, traits: list[str], bend: bool) -> np.ndarray:
    if isinstance(matrix.given, TableFile):
        values = read_covariance_table(matrix.given, matrix.key, matrix.names(traits), matrix.all_names(traits))
    elif matrix.given is None:
        return np.eye(len(matrix.effects))  # which says only that every effect is there
    else:
        values = np.array(matrix.given, float)
    if fault := matrix.fault(values, traits, bend):
        raise InputError(f"{_source(matrix)}: {fault}.")
    return values


def _source(matrix: Matrix) -> str:
    return f"{matrix.given.file} ({matrix.key})" if isinstance(matrix.given, TableFile) else matrix.key


def _bend(matrix: Matrix, values: np.ndarray, names: list[str], findings: Findings) -> np.ndarray:
    """Raise the correlations' low eigenvalues, and scale back to the given variances."""
    before = correlations(values)
    eigenvalues, vectors = np.linalg.eigh(before)
    floor = _BENT_RESIDUAL_EIGENVALUE if matrix.is_residual else 0
    raised = (vectors * np.maximum(eigenvalues, floor)) @ vectors.T
    after = correlations((raised + raised.T) / 2)
    sd = np.sqrt(np.diag(values))
    bent = after * np.outer(sd, sd)
    bent = (bent + bent.T) / 2
    np.fill_diagonal(bent, np.diag(values))

    change = np.abs(after - before)
    pairs = sorted(combinations(np.flatnonzero(sd), 2), key=lambda pair: -change[pair])
    moved = [f"{names[i]!r} with {names[j]!r} from {before[i, j]:.6g} to {after[i, j]:.6g}" for i, j in pairs[:3]]
    findings.warn(
        f"{_source(matrix)} was bent, since its correlations had an eigenvalue of {eigenvalues[0]:.3g}. The "
        f"variances are kept, and the correlations moved by at most {change.max():.3g}: {', '.join(moved)}.",
        name="bent-covariance",
    )
    log.info(f"{matrix.key} after bending: {bent.tolist()}")
    return bent


def _warn_of_late_zeros(matrix: Matrix, values: np.ndarray, names: list[str], findings: Findings) -> None:
    if absent := [name for name, variance in zip(names, np.diag(values), strict=True) if not variance]:
        findings.warn(
            f"{_source(matrix)} gives {listing(absent)} a variance of 0. With traits given by number, a record that "
            "lacks this effect's level loses those traits too. To keep them, list the others under its `traits`.",
            name="zero-row-in-table",
        )


def _check_liabilities(model: Model, residual: np.ndarray, traits: list[str], findings: Findings) -> None:
    """The likelihood is a product over the categorical traits, given the linear ones."""
    linear = np.setdiff1d(np.arange(len(traits)), model.categorical_traits)
    for a, b in combinations(model.categorical_traits, 2):
        for matrix, R in zip(model.residual_matrices, residual, strict=True):
            pair = f"the categorical traits {traits[a]!r} and {traits[b]!r}"
            if R[a, b]:
                raise InputError(
                    f"{_source(matrix)}: {pair} have a residual covariance of {R[a, b]:g}, and must have none. "
                    "Set it to 0, or fit one of them as a linear trait."
                )
            implied = R[a, linear] @ np.linalg.solve(R[np.ix_(linear, linear)], R[linear, b])
            if abs(implied := implied / np.sqrt(R[a, a] * R[b, b])) > 1e-9:
                findings.warn(
                    f"{_source(matrix)}: {pair} are taken as independent given the linear traits. As both covary "
                    f"with those, that gives them a residual correlation of {implied:.3g}, not 0, in a record that has "
                    "all traits. To avoid it, let only one of them covary with the linear traits.",
                    name="linked-liabilities",
                )


def _warn_of_order(model: Model, traits: list[str], findings: Findings) -> None:
    """A user who lists an effect's traits in another order may have written the rows in that order too."""
    genetic = [(effect, model.genetic_matrix) for effect in model.genetic.kinds.values()]
    for effect, matrix in [*genetic, *zip(model.random, model.random_matrices, strict=True)]:
        if not isinstance(matrix.given, list):
            continue
        listed = model.listed_traits(effect)
        if listed != sorted(listed):
            findings.warn(
                f"The rows of {matrix.key} are read as {listing(matrix.names(traits))}: in the order of "
                "model.traits, not that of the effect's own `traits`. Check the rows, and list both in one order.",
                name="order-of-traits",
            )
