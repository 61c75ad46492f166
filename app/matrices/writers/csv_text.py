"""Ids and values as CSV fields."""

import re
from decimal import Decimal
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.matrices.readers.text.cells import is_number
from app.matrices.readers.text.id_text import ESCAPE_MARK, escape_id, looks_like_formula
from app.matrices.readers.text.numbers import flags

# Other delimiters are quoted too, for spreadsheets set to split at them.
_NEEDS_QUOTES = re.compile(r'[,;|"\r\n\t]|^[#%\ufeff]')


def id_fields(ids: list[str], escaped: bool) -> np.ndarray:
    texts = map(escape_id, ids) if escaped else ids
    fields = ['"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text for text in texts]
    return np.array(fields, object)


def value_fields(values: np.ndarray) -> np.ndarray:
    """The shortest text of each value that reads back as the same float32, with no exponent. NaN is empty."""
    distinct, codes = np.unique(np.asarray(values, np.float32).ravel(), return_inverse=True)
    texts = pa.array(distinct).cast(pa.string())
    fields = np.array(texts.to_pylist(), object)
    for at in np.flatnonzero(flags(pc.match_substring(texts, "e"))):
        fields[at] = without_exponent(fields[at])
    # Readers parse to float64 and then round, which for a very few values lands on the neighbour.
    for at in np.flatnonzero(texts.cast(pa.float64()).to_numpy().astype(np.float32) != distinct):
        exact = without_exponent(repr(float(distinct[at]))).removesuffix(".0")
        fields[at] = "" if np.isnan(distinct[at]) else exact
    return fields[codes].reshape(values.shape)


def without_exponent(number: str) -> str:
    return f"{Decimal(number):f}" if "e" in number else number


def csv_lines(columns: list[list[str]]) -> list[str]:
    """A negative number is no formula, and stays a number."""
    escaped = any(looks_like_formula(text) and not is_number(text) for text in chain.from_iterable(columns))
    if escaped:
        columns = [[text if is_number(text) else escape_id(text) for text in column] for column in columns]
        columns.append([ESCAPE_MARK] + [""] * (len(columns[0]) - 1))
    fields = [id_fields(column, escaped=False) for column in columns]
    return [",".join(cells) + "\n" for cells in zip(*fields, strict=True)]
