"""One block's entries as bytes: row offsets, column offsets, then values, each as narrow as is exact."""

from itertools import product
from typing import NamedTuple

import numpy as np

from core.entries import Entries, pair_keys
from core.ids import STRIPES

BLOCKS = tuple(product(range(STRIPES), repeat=2))
NO_ENTRIES = Entries(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0, np.float32))


class Widths(NamedTuple):
    """Bytes for each row offset, column offset and value of a block."""

    row: int
    column: int
    value: int


def encode_block(entries: Entries, first_row: int, first_column: int) -> tuple[bytes, Widths]:
    """Positions are stored relative to the first of their stripe, so most fit in 16 bits."""
    rows = _narrow(entries.rows - first_row)
    columns = _narrow(entries.columns - first_column)
    bits = np.ascontiguousarray(entries.values, dtype="<f4").view("<u4")
    # Ratings and small counts leave the low half of a float32 empty.
    if not np.bitwise_or.reduce(bits) & 0xFFFF:
        bits = (bits >> 16).astype("<u2")
    data = b"".join((rows.data, columns.data, bits.data))
    return data, Widths(rows.itemsize, columns.itemsize, bits.itemsize)


def decode_block(data: np.ndarray, count: int, widths: Widths, first_row: int, first_column: int) -> Entries:
    rows = np.frombuffer(data, f"<u{widths.row}", count).astype(np.int32)
    rows += first_row
    columns = np.frombuffer(data, f"<u{widths.column}", count, count * widths.row).astype(np.int32)
    columns += first_column
    start = count * (widths.row + widths.column)
    bits = np.frombuffer(data, f"<u{widths.value}", count, start).astype(np.uint32)
    if widths.value == 2:
        bits <<= 16
    return Entries(rows, columns, bits.view(np.float32))


def select(entries: Entries, chosen: np.ndarray) -> Entries:
    return Entries(entries.rows[chosen], entries.columns[chosen], entries.values[chosen])


def concatenate(parts: list[Entries]) -> Entries:
    return Entries(
        np.concatenate([part.rows for part in parts]),
        np.concatenate([part.columns for part in parts]),
        np.concatenate([part.values for part in parts]),
    )


def overlay(older: Entries, newer: Entries) -> Entries:
    """The entries of both sorted blocks, still sorted. Where both have a pair, the newer value wins."""
    if not len(older.values) or not len(newer.values):
        return older if len(older.values) else newer
    old_keys, new_keys = pair_keys(older.rows, older.columns), pair_keys(newer.rows, newer.columns)
    at = np.searchsorted(old_keys, new_keys)
    found = old_keys[np.minimum(at, len(old_keys) - 1)] == new_keys
    values = older.values.copy()
    values[at[found]] = newer.values[found]
    added, at = select(newer, ~found), at[~found]
    return Entries(
        np.insert(older.rows, at, added.rows),
        np.insert(older.columns, at, added.columns),
        np.insert(values, at, added.values),
    )


def _narrow(offsets: np.ndarray) -> np.ndarray:
    return offsets.astype(np.min_scalar_type(int(offsets.max())).newbyteorder("<"))
