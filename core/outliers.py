"""Finding a few values that lie beyond a gap which the tail of the rest cannot explain, and leaving them out.

Size alone will not do: the greatest of some play counts is a thousand times the usual one, but there are
others all the way up to it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from core.entries import Entries, Source, concatenate, contains, take
from core.ids import SHARDS, Ids
from core.likelihood import Likelihood
from core.subset import BLOCKS, Subset

LARGEST = float(np.finfo(np.float32).max)
# An outlier is at least this many times as far as any other value from the opposite end of their range.
# For ratings from 1 to 5, that is above 17 or below −11.
LEAST_RATIO = 4
# Within one column the ratio is higher, since a lone 0 among 9s and 10s is still a real answer.
COLUMN_RATIO = 10
# Fewer values than this have no outliers.
FEWEST_VALUES = 10
# The heaviness of the tail is estimated from this many of the outermost values that are not outliers.
TAIL_ENTRIES = 50
# The chance that such a tail leaves so wide a gap by itself must be below this.
CHANCE = 1e-4
NAMED_ENTRIES = 10


@dataclass(frozen=True, eq=False)
class Fences:
    """The limits beyond which a value is an outlier."""

    # The ascending hashes of the columns that have limits of their own.
    columns: np.ndarray
    # A line of lower limits and a line of upper ones, as float32: one for each of those columns, and a last
    # for all others. A value at a limit is inside.
    limits: np.ndarray

    @staticmethod
    def of(low: np.ndarray | float, high: np.ndarray | float, columns: np.ndarray | None = None) -> "Fences":
        limits = np.clip(np.vstack([low, high]), -LARGEST, LARGEST).astype(np.float32)
        return Fences(np.empty(0, np.uint64) if columns is None else columns, limits)

    @staticmethod
    def around(likelihood: Likelihood, columns: Ids, counts: np.ndarray) -> "Fences":
        """Return the narrowest fences that a model's ranges allow, for a version stored without any."""
        if not likelihood.per_column:
            margin = (LEAST_RATIO - 1) * (likelihood.high - likelihood.low).item() or np.inf
            return Fences.of(likelihood.low - margin, likelihood.high + margin)
        is_judged = (np.append(counts, 0) >= FEWEST_VALUES) & (likelihood.high > likelihood.low)
        margins = np.where(is_judged, (COLUMN_RATIO - 1) * (likelihood.high - likelihood.low), np.inf)
        return Fences.of(likelihood.low - margins, likelihood.high + margins, columns.hashes)

    def admit(self, values: np.ndarray, ids: Ids, columns: np.ndarray | int) -> np.ndarray:
        """Whether each value is inside. `columns` are positions among `ids`, where -1 is a new column."""
        places: np.ndarray | int = -1
        if len(self.columns):
            hashes = ids.hashes[columns]
            has_own = contains(self.columns, hashes) & np.greater_equal(columns, 0)
            places = np.where(has_own, np.searchsorted(self.columns, hashes), -1)
        low, high = self.limits[:, places]
        return (values >= low) & (values <= high)

    def admit_range(self, low: float, high: float) -> bool:
        """Whether every value of this range is inside, in any column."""
        return bool(self.limits[0].max() <= low and high <= self.limits[1].min())


NO_FENCES = Fences.of(-LARGEST, LARGEST)


def inliers(source: Source, fences: Fences) -> tuple[Source, dict[str, Any]]:
    """Return the entries inside the fences, and the `count` and farthest `entries` of the rest."""
    if fences.admit_range(*getattr(source, "value_range", (-LARGEST, LARGEST))):
        return source, {"count": 0, "entries": []}
    far = _outside(source, fences)
    rows, columns, values = take(far, np.argsort(-np.abs(far.values), kind="stable")[:NAMED_ENTRIES])
    # By way of text, a float32 becomes 4.1 and not 4.099999904632568.
    numbers = [float(str(value)) for value in values]
    named = zip(source.rows.texts(rows), source.columns.texts(columns), numbers, strict=True)
    report = {"count": len(far.values), "entries": list(named)}
    return (Subset.of(source, partial(_inside, source, fences)) if len(far.values) else source), report


def find_fences(source: Source, scale: str) -> Fences:
    """Find a matrix's fences. With the scale `column`, each column has its own unit and is also judged alone.

    With `auto`, they suit the trials of both scales: they leave out only what both would.
    """
    per_column = scale == "column"
    if source.entry_count < FEWEST_VALUES:
        return NO_FENCES
    extremes = _extremes(source, _most_outliers(source.entry_count) + TAIL_ENTRIES + 1)
    low, high = _limits(extremes, source.entry_count, LEAST_RATIO)
    if low <= extremes[0] and extremes[-1] <= high and not per_column:
        return Fences.of(low, high)
    sizes = sum(np.bincount(source.block(*place).columns, minlength=len(source.columns)) for place in BLOCKS)
    far = np.bincount(_outside(source, Fences.of(low, high)).columns, minlength=len(source.columns))
    # A field that most rows have, and whose values are mostly far, is in a unit of its own.
    is_common = (2 * sizes > len(source.rows)) | ((sizes >= FEWEST_VALUES) & (scale == "auto"))
    has_own_unit = (2 * far > sizes) & (per_column | is_common)
    judged = has_own_unit | per_column
    limits = np.where(has_own_unit[:, None], (-math.inf, math.inf), (low, high))

    def judge(column: int, values: np.ndarray) -> None:
        own = _limits(values, len(values), COLUMN_RATIO)
        limits[column] = max(limits[column, 0], own[0]), min(limits[column, 1], own[1])

    _for_each_column(source, judged & (sizes >= FEWEST_VALUES), judge)
    others = (-math.inf, math.inf) if per_column else (low, high)
    lows, highs = np.vstack([limits[judged], others]).T
    return Fences.of(lows, highs, source.columns.hashes[judged])


def _outside(source: Source, fences: Fences) -> Entries:
    blocks = (_inside(source, fences, *place) for place in BLOCKS)
    return concatenate([take(block, ~is_inside) for block, is_inside in blocks])


def _inside(source: Source, fences: Fences, i: int, j: int) -> tuple[Entries, np.ndarray]:
    block = source.block(i, j)
    return block, fences.admit(block.values, source.columns, block.columns)


def _for_each_column(source: Source, chosen: np.ndarray, work: Callable[[int, np.ndarray], None]) -> None:
    """Calls `work` with each chosen column's position and ascending values. One shard is held at a time."""
    for j in range(SHARDS) if chosen.any() else ():
        _, columns, values = concatenate([source.block(i, j) for i in range(SHARDS)])
        columns, values = columns[chosen[columns]], values[chosen[columns]]
        order = np.argsort(columns, kind="stable")
        positions, starts = np.unique(columns[order], return_index=True)
        for position, own in zip(positions.tolist(), np.split(values[order], starts[1:]), strict=False):
            work(position, np.sort(own))


def _most_outliers(entries: int) -> int:
    """Any more than 2% of the entries, or 10% of a few, are part of the data."""
    return max(entries // 50, min(20, entries // 10))


def _extremes(source: Source, size: int) -> np.ndarray:
    """Return ascending values that begin with the `size` lowest and end with the `size` highest."""
    # A stored matrix with few distinct values, such as ratings, has counted them already.
    if counted := getattr(source, "value_counts", None):
        return np.repeat(counted[0], np.minimum(counted[1], size))
    kept = np.empty(0, np.float32)
    for i in range(SHARDS):
        kept = np.sort(np.concatenate([kept, *(source.block(i, j).values for j in range(SHARDS))]))
        kept = np.delete(kept, slice(size, -size))
    return kept


def _limits(ascending: np.ndarray, entries: int, least_ratio: float) -> tuple[float, float]:
    """The fences of some values, from their extremes. The low side is the high side of their negatives."""
    most, size = _most_outliers(entries), _most_outliers(entries) + TAIL_ENTRIES + 1
    highest, negated = ascending[::-1][:size].astype(np.float64), -ascending[:size].astype(np.float64)
    sides = (negated, -highest[most]), (highest, -negated[most])
    counts = [_count_outliers(own - origin, most, entries, least_ratio) for own, origin in sides]
    span, limits = negated[counts[0]] + highest[counts[1]], []
    for (own, origin), count in zip(sides, counts, strict=True):
        ratio = max(least_ratio, _widest_gap(own[count:] - origin, entries - count))
        limit = own[count] + (ratio - 1) * span if span else math.inf
        limits.append(min(limit, np.nextafter(np.float32(own[count - 1]), -np.inf)) if count else limit)
    return -float(limits[0]), float(limits[1])


def _count_outliers(distances: np.ndarray, most: int, entries: int, least_ratio: float) -> int:
    """Count the outliers among descending `distances`.

    In a power law, the logarithm of the gap below the k-th value is 1/k of that below the first.
    """
    gaps = np.flatnonzero(distances[:most] > least_ratio * distances[1 : most + 1]) + 1
    for count in reversed(gaps[distances[gaps] > 0].tolist()):
        gap = distances[count - 1] / distances[count]
        if gap > _widest_gap(distances[count:], entries - count) ** (1 / count):
            return count
    return 0


def _widest_gap(distances: np.ndarray, entries: int) -> float:
    """The greatest ratio by which one more value may plausibly pass the first of these (Hill 1975)."""
    tail = distances[: min(TAIL_ENTRIES, entries // 4) + 1]
    logs = np.log(tail[tail > 0])
    if (size := len(logs) - 1) < 2:
        return math.inf if len(logs) else 1.0
    heaviness = float(np.mean(logs[:-1] - logs[-1]))
    return math.exp(min(heaviness * size * (CHANCE ** (-1 / size) - 1), math.log(LARGEST)))
