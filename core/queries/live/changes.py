"""The pairs that a matrix has gained, lost or overwritten since some revision."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from core.entries import contains
from core.ids import Ids

LOW_HALF = (1 << 32) - 1


class Incoming(NamedTuple):
    """Entries in order of arrival, by their positions among these ids. A value of NaN removes its pair."""

    row_ids: Ids
    column_ids: Ids
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    times: np.ndarray

    @staticmethod
    def of(
        rows: Sequence[str], columns: Sequence[str], values: Sequence[float], times: Sequence[int]
    ) -> "Incoming":
        row_ids, column_ids = (Ids.of(list(set(texts)))[0] for texts in (rows, columns))
        positions = row_ids.lookup(rows), column_ids.lookup(columns)
        return Incoming(
            row_ids, column_ids, *positions, np.array(values, np.float32), np.array(times, np.int64)
        )


class Changes(NamedTuple):
    """Ascending `pair_keys`, each pair's value then and now (NaN for none), and the time of the new one."""

    keys: np.ndarray
    old: np.ndarray
    new: np.ndarray
    times: np.ndarray

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self)

    def positions(self, side: int) -> np.ndarray:
        return self.keys & LOW_HALF if side else self.keys >> 32

    def take(self, chosen: np.ndarray | slice) -> "Changes":
        return Changes(*(array[chosen] for array in self))

    def of(self, side: int, position: int) -> "Changes":
        """Those of one row or column."""
        if side:
            return self.take(np.flatnonzero(self.positions(1) == position))
        return self.take(slice(*np.searchsorted(self.keys, [position << 32, (position + 1) << 32])))

    def of_each(self, side: int, positions: np.ndarray) -> Iterator["Changes"]:
        """The same for several, with one pass over the pairs."""
        if not side or len(positions) < 8:
            return (self.of(side, position) for position in positions.tolist())
        own = self.positions(1)
        chosen = np.flatnonzero(np.isin(own, positions))
        chosen = chosen[np.argsort(own[chosen], kind="stable")]
        ends = (np.searchsorted(own[chosen], positions, end) for end in ("left", "right"))
        return (self.take(chosen[start:end]) for start, end in zip(*ends, strict=True))

    def values_now(self, keys: np.ndarray, old: np.ndarray) -> np.ndarray:
        """For pairs that had the values `old`."""
        values, found = old.copy(), contains(self.keys, keys)
        values[found] = self.new[np.searchsorted(self.keys, keys[found])]
        return values

    def then(self, later: "Changes") -> "Changes":
        """Without the pairs that are back to what they were."""
        again = np.searchsorted(self.keys, later.keys[contains(self.keys, later.keys)])
        kept = Changes(*(np.delete(array, again) for array in self)) if len(again) else self
        later = later.take(differ(later.old, later.new))
        places = np.searchsorted(kept.keys, later.keys)
        return Changes(*(np.insert(own, places, more) for own, more in zip(kept, later, strict=True)))


NO_CHANGES = Changes(*(np.empty(0, dtype) for dtype in (np.int64, np.float32, np.float32, np.int64)))


def exist(values: np.ndarray) -> np.ndarray:
    return ~np.isnan(values)


def differ(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first != second) & (exist(first) | exist(second))
