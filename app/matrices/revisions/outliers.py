"""Finding a few values that lie beyond a gap which the tail of the rest cannot explain.

Size alone will not do: the greatest of some play counts is a thousand times the usual one, but there are
others all the way up to it.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from app.matrices.readers.refusal import shown
from app.matrices.readers.result import ReadWarning, counted, warning
from app.matrices.revisions.layers import Layers
from app.matrices.revisions.summary import Summary, batches
from core.entries import concatenate, take

# An outlier is this many times as far as any of the rest from their other end: above 17 for 1 to 5 stars.
LEAST_RATIO = 4
# So many of the rest's outermost values show how heavy its tail is.
TAIL_ENTRIES = 50
# The chance that such a tail leaves so wide a gap by itself must be below this.
CHANCE = 1e-4
NAMED_ENTRIES = 5


class Appended(NamedTuple):
    """How many entries an append brought, and the range of the matrix that they joined."""

    entries: int
    low: float
    high: float


def outlier_warnings(
    layers: Layers, found: Summary, is_grid: bool, appended: Appended | None
) -> Iterator[ReadWarning]:
    few = max(found.entries // 50, min(20, found.entries // 10))
    most = few
    if appended and _leaves_range(found, appended):
        # However many they are, appended values may be far from a matrix large enough to judge them by.
        most = max(few, min(appended.entries, found.entries - 20))
    if not most or (most == few and _is_spread_out(found, few)):
        return
    lowest, highest = _tails(layers, most + TAIL_ENTRIES + 1)
    old_low, old_high = (appended.low, appended.high) if appended else (-math.inf, math.inf)
    # The low side is the high side of the negated values.
    high = _edge_of_rest(highest, float(lowest[few]), few, old_high, found.entries)
    low = -_edge_of_rest(-lowest, float(-highest[few]), few, -old_low, found.entries)
    if low > lowest[0] or high < highest[0]:
        yield from _describe(layers, found, is_grid, low, high)


def _leaves_range(found: Summary, appended: Appended) -> bool:
    margin = appended.high - appended.low
    return found.levels.values[0] < appended.low - margin or found.levels.values[-1] > appended.high + margin


def _is_spread_out(found: Summary, few: int) -> bool:
    """Outliers squeeze the rest into a small part of the histogram, so most matrices need no second look."""
    counts = found.fields["distribution"]["values"]["counts"]
    span = math.ceil(len(counts) / LEAST_RATIO) + 1
    return bool(np.convolve(counts, np.ones(span, np.int64)).max() < found.entries - 2 * few)


def _tails(layers: Layers, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The `size` lowest values and the `size` highest, each from the outermost in."""
    kept: list[np.ndarray] = []
    count, low, high = 0, math.inf, -math.inf
    for entries in batches(layers):
        kept.append(entries.values[(entries.values < low) | (entries.values > high)])
        if (count := count + len(kept[-1])) > 4 * size:
            ordered = np.sort(np.concatenate(kept))
            kept, count = [ordered[:size], ordered[-size:]], 2 * size
            low, high = ordered[size - 1], ordered[-size]
    ordered = np.sort(np.concatenate(kept)).astype(np.float64)
    return ordered[:size], ordered[::-1][:size]


def _edge_of_rest(descending: np.ndarray, origin: float, few: int, old_high: float, entries: int) -> float:
    """The greatest value that is no outlier. More than `few` can be so only if they all exceed `old_high`."""
    distances = np.maximum(descending - origin, 0)
    gaps = np.flatnonzero(distances[:-1] > LEAST_RATIO * distances[1:]) + 1
    for count in reversed(gaps.tolist()):
        if count > few and not descending[count - 1] > np.float32(old_high):
            continue
        size = min(TAIL_ENTRIES, (entries - count) // 4)
        tail = distances[count - 1 : count + size + 1]
        if size < 2 or len(tail) < size + 2:
            continue
        if not tail[-1]:
            # The rest are nearly all equal, so their size has to stand in for their spread.
            tail = tail + 25 * max(abs(origin), 1)
        logs = np.log(tail)
        gap = logs[0] - logs[1]
        # Hill's estimate. In a power law, the gap below the k-th value is exponential with mean 1/k of it.
        heaviness = np.mean(logs[1:-1] - logs[-1])
        if gap > math.log(LEAST_RATIO) and count * gap > heaviness * size * (CHANCE ** (-1 / size) - 1):
            return float(descending[count])
    return float(descending[0])


def _describe(
    layers: Layers, found: Summary, is_grid: bool, low: float, high: float
) -> Iterator[ReadWarning]:
    far = concatenate([take(each, (each.values < low) | (each.values > high)) for each in batches(layers)])
    # A field of a table whose values are mostly far has a unit of its own.
    is_field = is_grid | (2 * found.column_counts > np.count_nonzero(found.row_counts))
    own_unit = is_field & (2 * np.bincount(far.columns, minlength=len(is_field)) > found.column_counts)
    far = take(far, ~own_unit[far.columns])
    if not (count := len(far.values)):
        return
    farthest = np.argsort(-np.abs(far.values.astype(np.float64) - (low + high) / 2), kind="stable")
    rows, columns, values = take(far, farthest[:NAMED_ENTRIES])
    named = ", ".join(
        f"({shown(row)}, {shown(column)}, {value:.8g})"
        for row, column, value in zip(
            layers.rows.ids.texts(rows), layers.columns.ids.texts(columns), values, strict=True
        )
    )
    more = f" and {count - NAMED_ENTRIES} more" if count > NAMED_ENTRIES else ""
    yield warning(
        "outlying_values",
        f"{counted(count, 'value lies', 'values lie')} far from the rest, which run from {low:g} to "
        f"{high:g}, and can ruin a model. As (row, column, value): {named}{more}. If they are mistakes, "
        "overwrite or remove them.",
        count,
    )
