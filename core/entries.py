"""Entries as arrays, and the one way in which the engine reads a matrix."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from core.ids import Ids


class Entries(NamedTuple):
    """Row positions and column positions (int32), and values (float32)."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class Source(Protocol):
    """A matrix that can be read one block at a time, from several threads at once."""

    @property
    def rows(self) -> Ids: ...

    @property
    def columns(self) -> Ids: ...

    @property
    def entry_count(self) -> int: ...

    def block(self, row_stripe: int, column_stripe: int, /) -> Entries:
        """The block's entries, sorted by row and then by column, with no pair twice."""
        ...


def concatenate(parts: Sequence[Entries]) -> Entries:
    return Entries(
        np.concatenate([part.rows for part in parts]),
        np.concatenate([part.columns for part in parts]),
        np.concatenate([part.values for part in parts]),
    )


def take(entries: Entries, chosen: np.ndarray | slice) -> Entries:
    return Entries(*(array[chosen] for array in entries))


def pair_keys(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """One integer per pair of positions, ascending wherever the pairs are."""
    return (rows.astype(np.int64) << 32) | columns.astype(np.int64)


def contains(sorted_keys: np.ndarray, keys: np.ndarray) -> np.ndarray:
    if not len(sorted_keys):
        return np.zeros(len(keys), bool)
    return sorted_keys[np.minimum(np.searchsorted(sorted_keys, keys), len(sorted_keys) - 1)] == keys
