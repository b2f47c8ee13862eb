"""`residual.log_linear`: a record's residual variance is multiplied by exp(sum of coefficient x column)."""

from dataclasses import dataclass

import numpy as np

from ssnpblup.errors import InputError
from ssnpblup.inputs.data import Numbers, Records
from ssnpblup.inputs.findings import examples
from ssnpblup.inputs.spec.model import Model

LARGEST_EXPONENT = 30
"""From the average record. Variances that are further apart leave the equations no digits."""


@dataclass(frozen=True, eq=False)
class LogLinear:
    """The columns are centred here, so that the covariances that go with this are those of an average record."""

    columns: list[Numbers]
    traits: np.ndarray
    """Coefficients x traits: 1 where one applies."""
    centres: np.ndarray
    values: np.ndarray

    def centred(self, records: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Records x coefficients. A column is missing only where no trait needs it."""
        return np.nan_to_num(np.column_stack([column.values[records] for column in self.columns]) - self.centres)

    def exponents(self, records: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Records x traits."""
        return self.centred(records) * self.values @ self.traits


def read_log_linear(model: Model, records: Records, residual: np.ndarray) -> tuple[LogLinear, np.ndarray]:
    """With the `residual` covariances, which are given where all columns are 0, moved to the average record."""
    columns, traits = [], np.zeros((len(model.log_linear), len(records.traits)))
    for coefficient, applies in zip(model.log_linear, traits, strict=True):
        applies[model.traits_under(coefficient)] = 1
        given, counts = records.numbers[coefficient.column], ~np.isnan(records.y[:, applies > 0]).all(axis=1)
        columns.append(Numbers(given.name, np.where(counts, given.values, np.nan)))
    centres = np.array([np.nanmean(column.values) for column in columns])
    found = LogLinear(columns, traits, centres, np.array([each.value or 0.0 for each in model.log_linear]))

    exponents = np.abs(found.exponents()).max(axis=1)
    if len(far := np.flatnonzero(exponents > LARGEST_EXPONENT)):

        def describe(record: int) -> str:
            cells = dict.fromkeys(f"{column.name} is {column.values[record]:.10g}" for column in columns)
            return f"line {records.line[record]}: {', '.join(cells)}"

        raise InputError(
            f"{records.file}: model.residual.log_linear puts some records' variances over exp({LARGEST_EXPONENT}) "
            "times from the average record's. Check the coefficients against their columns' units, and list any code "
            "for a missing value under phenotypes.missing." + examples(far[np.argsort(-exponents[far])], describe)
        )
    shift = centres * found.values @ traits
    if (np.abs(np.log10(np.einsum("ctt->ct", residual)) + shift / np.log(10)) > 30).any():
        raise InputError(
            f"{records.file}: model.residual.log_linear multiplies the average record's variance by "
            f"exp({shift[np.abs(shift).argmax()]:.4g}), since columns are not centred. Give the covariance that holds "
            "where they are all 0, or subtract a constant from a column such as the year."
        )
    return found, residual * np.exp((shift[:, None] + shift) / 2)
