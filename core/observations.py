"""Observations: the times that a pair occurred or was measured, each with its value, time and action.

A matrix with times or actions keeps them all, and a pair's entry is the one value that they combine to. They
are `Changes`, sorted by row, column and time, with equal times in order of arrival. Most pairs have only one,
which is the entry itself, so a matrix holds its entries and, apart, the *repeats*: all observations of the
other pairs. `observations` reads them from any `Source`.
"""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from core.changes import Changes, has_value
from core.entries import NO_TIME, Entries, Source, concatenate, contains, pair_keys, take
from core.errors import EngineError

# The engine itself combines repeated measurements by their median.
Duplicates = Literal["last", "first", "mean", "sum", "error", "latest", "median"]


def observations(source: Source, i: int, j: int) -> Changes:
    """Read a block's observations. They have the same pairs as the block, in the same order.

    A source that keeps any has the method `observations`, and the attributes that the next three functions
    read. In any other, each entry is one observation with no time.
    """
    read = getattr(source, "observations", None)
    return read(i, j) if read else Changes.of(source.block(i, j))


def observation_count(source: Source) -> int:
    return getattr(source, "observation_count", source.entry_count)


def action_counts(source: Source) -> Mapping[str, int]:
    """Return the name of each action, and how many observations have it."""
    return getattr(source, "action_counts", {})


def duplicates_rule(source: Source) -> Duplicates:
    """Return the rule by which a pair's observations combine to its value."""
    return getattr(source, "rule", "latest")


def keys_of(entries: Entries | Changes) -> np.ndarray:
    return pair_keys(entries.rows, entries.columns)


def runs(*arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first index and the length of each run of elements that are equal in all the arrays."""
    begins = np.ones(len(arrays[0]), bool)
    begins[1:] = np.logical_or.reduce([array[1:] != array[:-1] for array in arrays])
    firsts = np.flatnonzero(begins)
    return firsts, np.diff(firsts, append=len(begins))


def ranges(firsts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the indices of some runs, one after another."""
    return np.repeat(firsts - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())


def in_order(observed: Changes) -> Changes:
    return take(observed, np.lexsort((observed.times, keys_of(observed))))


def combine(observed: Changes, rule: Duplicates) -> Changes:
    """Return one entry for each pair, whose observations are adjacent. A sum or mean has the newest time."""
    firsts, sizes = runs(observed.rows, observed.columns)
    if len(firsts) == len(observed.values):
        return observed
    if rule in ("first", "last"):
        return take(observed, firsts if rule == "first" else firsts + sizes - 1)
    is_newest = observed.times == np.maximum.reduceat(observed.times, firsts).repeat(sizes)
    newest = take(observed, np.maximum.reduceat(np.arange(len(is_newest)) * is_newest, firsts))
    if rule == "median":
        ordered = observed.values[np.lexsort((observed.values, firsts.repeat(sizes)))]
        return newest._replace(
            values=ordered[firsts + (sizes - 1) // 2] / 2 + ordered[firsts + sizes // 2] / 2
        )
    if rule not in ("sum", "mean"):
        return newest
    sums = np.add.reduceat(observed.values.astype(np.float64), firsts)
    with np.errstate(over="ignore"):
        values = (sums if rule == "sum" else sums / sizes).astype(np.float32)
    if not np.isfinite(values).all():
        raise EngineError("invalid_value", "The sum of a repeated pair is too large for a 32-bit number.")
    return newest._replace(values=values)


def repeats_among(observed: Changes) -> Changes:
    """Return the observations of the pairs that have several, which are adjacent."""
    sizes = runs(observed.rows, observed.columns)[1]
    return in_order(take(observed, (sizes > 1).repeat(sizes)))


def with_repeats(entries: Changes, repeats: Changes) -> Changes:
    """Return all observations: the repeats, and the entries of the other pairs."""
    if not len(repeats.values):
        return entries
    every = concatenate([take(entries, ~contains(keys_of(repeats), keys_of(entries))), repeats])
    return take(every, np.argsort(keys_of(every), kind="stable"))


def removals(entries: Entries | Changes) -> Changes:
    """Return a change for each of these pairs that removes all its earlier observations."""
    return Changes.of(Entries(entries.rows, entries.columns, np.full(len(entries.rows), np.nan, np.float32)))


def since_removal(parts: Sequence[Changes]) -> Changes:
    """Join observations that are in order of arrival, and drop what a later removal undoes.

    A pair's last removal is kept, and comes first among its observations.
    """
    every = concatenate(parts)
    every = take(every, np.argsort(keys_of(every), kind="stable"))
    (firsts, sizes), places = runs(every.rows, every.columns), np.arange(len(every.values))
    every.times[is_removal := ~has_value(every.values)] = NO_TIME
    return in_order(take(every, places >= np.maximum.reduceat(places * is_removal, firsts).repeat(sizes)))
