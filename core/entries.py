"""Entries as arrays, and `Source`, the interface through which the engine reads a matrix."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from core.ids import Ids

# Times are int64 milliseconds since 1970 UTC. This marks an entry with none, which counts as the oldest.
NO_TIME = int(np.iinfo(np.int64).min)
# `Entries`, or another named tuple of arrays that have one element for each entry.
Arrays = TypeVar("Arrays", bound=tuple[np.ndarray, ...])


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

    def block(self, row_shard: int, column_shard: int, /) -> Entries:
        """The block's entries, sorted by row and then by column, with no pair twice."""
        ...


def time_range(source: Source) -> tuple[int, int] | None:
    """The first time and the last, or None if the source has none. `core.observations` reads them all."""
    return getattr(source, "time_range", None)


def is_symmetric(source: Source) -> bool:
    """Whether (a, b) and (b, a) are one entry. The source then has both, and the same ids on both sides."""
    return getattr(source, "symmetric", False)


def range_of_times(parts: Iterable[np.ndarray]) -> tuple[int, int] | None:
    """Return the first and the last of all the times, or None if every one is `NO_TIME`."""
    first, last = -NO_TIME - 1, NO_TIME
    for times in parts:
        first = int(times.min(initial=first, where=times != NO_TIME))
        last = int(times.max(initial=last))
    return None if last == NO_TIME else (first, last)


def concatenate(parts: Sequence[Arrays]) -> Arrays:
    """Join the parts end to end, in new arrays."""
    return type(parts[0])(*map(np.concatenate, zip(*parts, strict=True)))


def take(entries: Arrays, chosen: np.ndarray | slice) -> Arrays:
    """Select entries by a mask, by indices or by a slice."""
    return type(entries)(*(array[chosen] for array in entries))


def pair_keys(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return one integer for each pair of positions. Sorting these sorts by row and then by column."""
    return (rows.astype(np.int64) << 32) | columns.astype(np.int64)


def contains(sorted_keys: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Whether each of `keys` is among `sorted_keys`."""
    if not len(sorted_keys):
        return np.zeros(len(keys), bool)
    return sorted_keys[np.minimum(np.searchsorted(sorted_keys, keys), len(sorted_keys) - 1)] == keys


def values_at(
    sorted_keys: np.ndarray, values: np.ndarray, keys: np.ndarray, default: np.ndarray | float = np.nan
) -> np.ndarray:
    """Look up the value of each of `keys`. One that is not among `sorted_keys` gets its `default`."""
    result, found = np.full(len(keys), default, np.float32), contains(sorted_keys, keys)
    result[found] = values[np.searchsorted(sorted_keys, keys[found])]
    return result
