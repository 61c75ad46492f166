"""Ids and values as CSV fields."""

import re
from decimal import Decimal

import numpy as np

from app.matrices.readers.text.id_text import escape_id

# Other delimiters are quoted too, for spreadsheets set to split at them.
_NEEDS_QUOTES = re.compile(r'[,;|"\r\n\t]|^[#%\ufeff]')


def id_fields(ids: list[str], escaped: bool) -> np.ndarray:
    texts = map(escape_id, ids) if escaped else ids
    fields = ['"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text for text in texts]
    return np.array(fields, object)


def value_fields(values: np.ndarray) -> np.ndarray:
    """The shortest text of each value that reads back as the same float32, with no exponent. NaN is empty."""
    distinct, codes = np.unique(np.asarray(values, np.float32).ravel(), return_inverse=True)
    texts = list(map(str, distinct))
    # Readers parse to float64 and then round, which for a very few values lands on the neighbour.
    for at in np.flatnonzero(np.array(list(map(float, texts))).astype(np.float32) != distinct):
        texts[at] = "" if np.isnan(distinct[at]) else repr(float(distinct[at]))
    fields = [without_exponent(text).removesuffix(".0") for text in texts]
    return np.array(fields, object)[codes].reshape(values.shape)


def without_exponent(number: str) -> str:
    return f"{Decimal(number):f}" if "e" in number else number
