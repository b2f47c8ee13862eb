"""A Parquet file as columns of text."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ssnpblup.errors import InputError
from ssnpblup.inputs.spec.files import TableFile
from ssnpblup.inputs.tables.layout import MAX_COLUMNS
from ssnpblup.inputs.tables.texts import as_text, is_text, joined, tidied


def read_parquet(source: TableFile) -> tuple[list[str], list[pa.Array]]:
    """The columns' names and values. Null and NaN are empty."""
    from pyarrow.parquet import ParquetFile  # slow to load

    try:
        with ParquetFile(source.file) as file:
            if file.metadata.num_columns > MAX_COLUMNS:
                raise InputError(f"{source.file}: more than the limit of {MAX_COLUMNS:,} columns")
            table = file.read()
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(f"{source.file}: the Parquet file is damaged ({error}); copy it again") from None
    columns = []
    for name, column in zip(table.column_names, table.columns, strict=True):
        try:
            columns.append(
                _texts(joined([column]) if is_text(column.type) else column.combine_chunks(), source.decimal).fill_null(
                    ""
                )
            )
        except pa.ArrowException:
            raise InputError(
                f"{source.file}: column {name!r} holds {column.type}, not numbers, text or dates; "
                "write the file without it"
            ) from None
    return tidied(pa.array(table.column_names, pa.string())).to_pylist(), columns


def _texts(values: pa.Array, decimal: str | None) -> pa.Array:
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    if pa.types.is_floating(values.type):
        texts = _floats(values)
    elif pa.types.is_decimal(values.type):
        texts = pc.replace_substring_regex(values.cast(pa.string()), r"\.0*$", "")
    else:
        return tidied(as_text(values).fill_null(""))
    return pc.replace_substring(texts, ".", ",") if decimal == "comma" else texts


def _floats(values: pa.Array) -> pa.Array:
    """Data frames keep whole-number IDs as floats once one is missing."""
    numbers = values.to_numpy(zero_copy_only=False)
    exact = np.abs(numbers) < 2.0 ** (np.finfo(numbers.dtype).nmant + 1)
    whole = exact & (numbers == np.floor(numbers))
    digits = pa.array(np.where(whole, numbers, 0).astype(np.int64)).cast(pa.string())
    texts = pc.if_else(whole, digits, pa.array(numbers, from_pandas=True).cast(pa.string()))
    if (rounded := ~exact & np.isfinite(numbers)).any():  # as IDs they have lost digits, and are refused in this form
        texts = pc.replace_with_mask(texts, rounded, pa.array(np.char.mod("%.16E", numbers[rounded]), pa.string()))
    return texts
