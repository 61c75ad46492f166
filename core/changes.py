"""Changes to a matrix, and the rules that decide what a pair holds when it has more than one entry.

Revisions, the compaction of events and the models that follow a matrix all use these rules, so they agree.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from core.entries import NO_TIME, Entries, concatenate, pair_keys, take
from core.ids import Ids, hash_id

# With "last", the entry that arrived last stays. With "latest", the one with the latest time stays, and a
# tie goes to the one that arrived last. With "sum", the values are counts and add up.
Rule = Literal["last", "latest", "sum"]
LARGEST_VALUE = np.finfo(np.float32).max


def action_code(name: str) -> int:
    """An action's code is from its name's hash, so it is the same in every matrix and model. 0 is none."""
    return hash_id(name) >> 32 | 1 if name else 0


class Changes(NamedTuple):
    """Entries with their times and actions, in order of arrival. A value of NaN removes its pair.

    A pair may occur several times, until `collapse` leaves one entry for each.
    """

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    times: np.ndarray
    # Each one's `action_code`, as uint32.
    actions: np.ndarray

    @property
    def entries(self) -> Entries:
        return Entries(self.rows, self.columns, self.values)

    @staticmethod
    def of(entries: Entries, times: np.ndarray | None = None, actions: np.ndarray | None = None) -> "Changes":
        count = len(entries.values)
        return Changes(
            *entries,
            np.full(count, NO_TIME) if times is None else times,
            np.zeros(count, np.uint32) if actions is None else actions,
        )

    @staticmethod
    def from_events(events: Sequence[tuple[str, str, float, int, str]]) -> "tuple[tuple[Ids, Ids], Changes]":
        """Return the events' row ids and column ids, and the events by their positions among those ids."""
        rows, columns, values, times, actions = zip(*events, strict=True)
        row_ids, column_ids = (Ids.of(list(set(texts)))[0] for texts in (rows, columns))
        positions = row_ids.lookup(rows), column_ids.lookup(columns)
        codes = np.fromiter(map(action_code, actions), np.uint32)
        changes = Changes(*positions, np.array(values, np.float32), np.array(times, np.int64), codes)
        return (row_ids, column_ids), changes


NO_ENTRIES = Entries(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0, np.float32))
NO_CHANGES = Changes.of(NO_ENTRIES)


# Entries with or without their times.
Block = TypeVar("Block", Entries, Changes)


def has_value(values: np.ndarray) -> np.ndarray:
    """Whether each value is that of an entry, as opposed to the NaN of a removed or missing one."""
    return ~np.isnan(values)


def collapse(parts: Sequence[Block], rule: Rule = "last") -> Block:
    """Return one entry for each pair, sorted by row and then by column. The parts are in order of arrival.

    Removals are kept. A sum takes the time of its last entry.
    """
    every = concatenate(parts)
    keys = pair_keys(every.rows, every.columns)
    if rule == "latest" and isinstance(every, Changes):
        order = np.lexsort((every.times, keys))
    else:
        # NumPy's stable sort merges runs that are already sorted, so sorted parts cost little.
        order = np.argsort(keys, kind="stable")
    keys = keys.take(order)
    repeated = keys[:-1] == keys[1:]
    if not repeated.any():
        return take(every, order)
    winners = take(every, order[np.append(~repeated, True)])
    if rule == "sum":
        sums = np.bincount(np.append(0, np.cumsum(~repeated)), every.values[order])
        return winners._replace(values=_as_counts(sums))
    return winners


def merge(old: Changes, new: Changes, rule: Rule) -> Changes:
    """Return what each pair holds once `new` is applied to `old`. Both list the same pairs, once each.

    `old` has NaN for a pair that had no entry. A new value with no time is a correction: it is never
    outdated, and it keeps the old entry's time. Removals are applied with the rule "last".
    """
    if rule == "last":
        is_correction = (new.times == NO_TIME) & has_value(new.values)
        return new._replace(times=np.where(is_correction, old.times, new.times))
    if rule == "sum":
        values = _as_counts(new.values.astype(np.float64) + np.where(has_value(old.values), old.values, 0))
    else:
        values = np.where(is_outdated(old, new), old.values, new.values)
    return new._replace(values=values, times=np.maximum(new.times, old.times))


def is_outdated(old: Changes, new: Changes) -> np.ndarray:
    """Whether each new entry loses to the old one under the rule "latest"."""
    return (new.times < old.times) & (new.times != NO_TIME)


def _as_counts(sums: np.ndarray) -> np.ndarray:
    return np.minimum(sums, LARGEST_VALUE).astype(np.float32)
