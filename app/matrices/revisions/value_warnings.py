"""Warnings about values that were read correctly, yet are unlikely to be what the user wants.

They cover markers of missing values (99 among answers of 1 to 5, or 0 where most values are 0), columns in
different units, and heavy tails. They are computed from a revision's own entries, and only a small change
carries them over. So they last as long as they hold, and never name an id that has been removed.
"""

import re
from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from app.matrices.readers.refusal import listed
from app.matrices.readers.result import ReadWarning, counted, warning
from app.matrices.revisions.layers import Layers
from app.matrices.revisions.statistics import DistinctCounts
from app.matrices.revisions.summary import RevisionSummary, batches
from app.matrices.table_writer import value_fields
from core.entries import Entries, concatenate, take

SAMPLE_SIZE = 100_000
# Triples with no more columns than this, of which each row has most, are a table in long form.
MOST_FIELDS = 100
LEAST_RECORDS = 10
UNIT_RATIO = 10
# From the median, the 95th percentile is this many times as far as the 5th, and the 75th as the 25th.
# An exponential tail has 3.6 and 1.7, and a log-normal one with σ = 1.1 has 6 and 2.1.
FAR_RATIO, NEAR_RATIO = 6, 1.5
# Distinct values in the top quarter. A rating scale has fewer, however its ratings crowd at the bottom.
LEAST_LEVELS = 20
MARKER_WARNING = "possible_missing_marker"
# A marker of missing values occurs at least this often. Rarer values are taken for outliers.
LEAST_COUNT = 3
# How many markers are looked for at each end of the values.
MOST_MARKERS = 5
# A column is checked by itself only if it has this many values that are not markers.
LEAST_OTHERS = 5
# The codes that surveys and instruments use, such as 9, 98, 777, -1 and -999.9.
_USUAL = re.compile(r"-[1-9]|[789]|-?(9+[4-9]|9+\.9+|8{2,}|7{2,}|6{2,})")


class EntrySample:
    """An even sample of a matrix's entries. It is drawn on first use, which for most matrices is never."""

    def __init__(self, layers: Layers, entry_count: int) -> None:
        self._layers, self._step = layers, -(-entry_count // SAMPLE_SIZE)

    @cached_property
    def entries(self) -> Entries:
        draw, parts = np.random.default_rng(0), []
        for each in batches(self._layers):
            # A fixed stride would keep missing the same columns of a full table.
            places = np.arange(0, len(each.values), self._step)
            places += draw.integers(self._step, size=len(places))
            parts.append(take(each, places[places < len(each.values)]))
        return concatenate(parts)

    @cached_property
    def by_column(self) -> dict[int, np.ndarray]:
        """Each column's values, ascending."""
        _, columns, values = self.entries
        order = np.lexsort((values, columns))
        present, starts = np.unique(columns[order], return_index=True)
        return dict(zip(present.tolist(), np.split(values[order], starts[1:]), strict=True))


def value_warnings(layers: Layers, found: RevisionSummary, provenance: dict[str, Any]) -> list[ReadWarning]:
    """Return all the warnings. `provenance` has the matrix's `kind` and the `read_as` of its first file."""
    sample = EntrySample(layers, found.entries)
    if provenance.get("kind") == "interactions":
        return []
    if provenance.get("kind") == "table":
        return list(column_marker_warnings(layers, sample))
    if len(found.levels.values) == 1:
        detail = (
            f"Every value is {found.levels.values[0]:g}, so there is nothing to learn from them. If the "
            "entries are clicks or purchases, upload them with `value_field=none`."
        )
        return [warning("all_values_equal", detail, found.entries)]
    is_grid = provenance["read_as"].get("layout") == "grid"
    has_fields = is_grid or _is_long_table(found)
    ranges = list(_column_ranges(layers, None if is_grid else sample)) if has_fields else []
    return [
        *zero_warnings(found.levels, found.entries),
        *marker_warnings(found.levels, layers, sample if has_fields else None),
        *ranges,
        *heavy_tail_warnings(sample, found, is_grid and bool(ranges)),
    ]


def _is_long_table(found: RevisionSummary) -> bool:
    rows, columns = np.count_nonzero(found.row_counts), np.count_nonzero(found.column_counts)
    return bool(columns <= MOST_FIELDS and rows >= LEAST_RECORDS and 2 * found.entries > rows * columns)


def _column_ranges(layers: Layers, sample: EntrySample | None) -> Iterator[ReadWarning]:
    """Warn if columns seem to have different units. A grid's are compared by their largest absolute values.

    Triples, for which a `sample` is given, mostly share one unit. So nearly all of one column must dwarf
    nearly all of another, which is not so for the response times of slow and fast services.
    """
    lows, highs = np.zeros((2, len(layers.columns.ids)), np.float32)
    if sample:
        for column, values in sample.by_column.items():
            if len(values) >= LEAST_RECORDS // 2:
                lows[column], highs[column] = np.quantile(np.abs(values), [0.1, 0.9])
    else:
        for entries in batches(layers):
            np.maximum.at(highs, entries.columns, np.abs(entries.values))
        lows = highs
    order = np.argsort(highs)
    if not len(order := order[highs[order] > 0]):
        return
    # Among many columns a few are always odd.
    small, large = order[len(order) // 20], order[-1 - len(order) // 20]
    if float(lows[large]) > UNIT_RATIO * float(highs[small]):
        small_id, large_id = layers.columns.ids.texts([small, large])
        yield warning(
            "column_ranges_differ",
            f"Column {large_id!r} reaches {highs[large]:g} and column {small_id!r} only {highs[small]:g}. "
            'If their units differ, train with `scale` set to "column".',
        )


def heavy_tail_warnings(
    sample: EntrySample, found: RevisionSummary, own_units: bool
) -> Iterator[ReadWarning]:
    """Warn if the values are mostly small and often large.

    It goes by quantiles, so a few outliers are no tail. With `own_units`, each column is scaled first, since
    columns that differ in size do not make a tail.
    """
    counts = found.fields["distribution"]["values"]["counts"]
    if sum(counts[: len(counts) // 3]) < found.entries / 2:
        return
    _, columns, values = sample.entries
    judged = values = values.astype(np.float64)
    if own_units:
        sizes = np.bincount(columns, np.abs(values)) / np.maximum(np.bincount(columns), 1)
        judged = values / np.where(sizes, sizes, 1)[columns]
    lowest, low, middle, high, highest = np.quantile(judged, [0.05, 0.25, 0.5, 0.75, 0.95])
    is_skewed = highest - middle > FAR_RATIO * (middle - lowest) and high - middle >= NEAR_RATIO * (
        middle - low
    )
    if is_skewed and len(np.unique(values[judged >= high])) >= LEAST_LEVELS:
        median, tail = np.quantile(values, [0.5, 0.95])
        yield warning(
            "heavy_tail",
            f"The values have a heavy tail: half are at most {median:.3g}, and one in twenty is at least "
            f"{tail:.3g}. The large ones will swamp the estimates of the small. Train with `transform` set "
            'to "auto", and refine with `metric` set to "mae" or, for positive values, "relative".',
        )


def marker_warnings(
    levels: DistinctCounts, layers: Layers, sample: EntrySample | None
) -> Iterator[ReadWarning]:
    """Warn of values that probably stand for unknown.

    With a `sample`, each column is also checked by itself.
    """
    counts = dict(zip(levels.values.tolist(), levels.counts.tolist(), strict=True))
    everywhere = _markers_of_all(levels.values, counts)
    within = _markers_within_columns(sample) if sample else {}
    within = {marker: columns for marker, columns in within.items() if marker not in everywhere}
    if within:
        yield _describe(_count(layers, [*everywhere, *within]), _places(layers, within))
    elif everywhere:
        yield _describe({marker: counts[marker] for marker in everywhere}, "far from all others")


def column_marker_warnings(layers: Layers, sample: EntrySample) -> Iterator[ReadWarning]:
    """Like `marker_warnings`, for a table, whose columns can only be checked one by one."""
    if within := _markers_within_columns(sample):
        yield _describe(_count(layers, list(within)), _places(layers, within))


def zero_warnings(levels: DistinctCounts, entry_count: int) -> Iterator[ReadWarning]:
    zeros = int(levels.counts[levels.values == 0].sum())
    is_right_or_wrong = set(levels.values.tolist()) == {0, 1}
    if zeros >= LEAST_COUNT and 2 * zeros > entry_count and not is_right_or_wrong:
        detail = (
            f"The value 0 is {zeros} of the {entry_count} entries. It was read as given; if it means unknown "
            "or unrated, upload again with `missing=0`."
        )
        yield warning(MARKER_WARNING, detail, zeros)


def _markers_of_all(values: np.ndarray, counts: dict[float, int]) -> list[float]:
    """Return the markers that stand apart from all the other values of the matrix."""
    codes = _codes_apart(values, counts)
    markers = set(codes) if sum(map(counts.__getitem__, codes)) >= LEAST_COUNT else set()
    # A value that is no usual code counts too, if it recurs and is very far from the rest.
    rest = values[~np.isin(values, list(markers))].tolist()
    for extreme, others in ((rest[0], rest[1:]), (rest[-1], rest[:-1])):
        if others and counts[extreme] >= LEAST_COUNT and _is_alone(extreme, others[0], others[-1]):
            markers.add(extreme)
    return sorted(markers)


def _is_alone(extreme: float, low: float, high: float) -> bool:
    if low == high:
        return abs(extreme - low) > 20 * max(abs(low), 1)
    # The only negative value, as -1 among response times; but -1, 0, 1 is a scale.
    lone_negative = extreme < 0 <= low and high > -extreme
    return lone_negative or max(low - extreme, extreme - high) > 3 * (high - low)


def _markers_within_columns(sample: EntrySample) -> dict[float, list[int]]:
    """Return each marker with the columns in which it stands apart.

    Those must hold most of its occurrences.
    """
    places: dict[float, list[int]] = {}
    apart: Counter[float] = Counter()
    for column, ordered in sample.by_column.items():
        if len(ordered) <= LEAST_OTHERS or not (_is_usual(ordered[0]) or _is_usual(ordered[-1])):
            continue
        values, tally = np.unique(ordered, return_counts=True)
        counts = dict(zip(values.tolist(), tally.tolist(), strict=True))
        codes = _codes_apart(values, counts)
        if len(ordered) - sum(map(counts.__getitem__, codes)) >= LEAST_OTHERS:
            for code in codes:
                places.setdefault(code, []).append(column)
                apart[code] += counts[code]
    found = [code for code in sorted(places) if 2 * apart[code] > (sample.entries.values == code).sum()]
    return {code: places[code] for code in found} if sum(map(apart.__getitem__, found)) >= LEAST_COUNT else {}


def _is_usual(value: float) -> bool:
    return _USUAL.fullmatch(f"{value:.8g}" if value % 1 == 0 else str(np.float32(value))) is not None


def _codes_apart(values: np.ndarray, counts: dict[float, int]) -> list[float]:
    """Return the largest set of usual codes that stands apart at the ends of the sorted `values`."""
    lows, highs = (
        _outer_codes(values[:MOST_MARKERS].tolist()),
        _outer_codes(values[::-1][:MOST_MARKERS].tolist()),
    )
    lows, highs = [code for code in lows if code < 0], [code for code in highs if code > 0]
    choices = [(lows[:a], highs[:b]) for a in range(len(lows) + 1) for b in range(len(highs) + 1)]
    for below, above in sorted(choices, key=lambda choice: -len(choice[0]) - len(choice[1])):
        rest = values[len(below) : len(values) - len(above)]
        if len(rest) > 1 and _are_below(below, rest) and _are_above(above, rest, counts):
            return below + above
    return []


def _outer_codes(inwards: list[float]) -> list[float]:
    return inwards[: next((at for at, value in enumerate(inwards) if not _is_usual(value)), None)]


def _are_below(codes: list[float], rest: np.ndarray) -> bool:
    """Whether the `codes`, lowest first, stand apart below the `rest` of the values."""
    if not codes:
        return True
    low, high = float(rest[0]), float(rest[-1])
    if low - codes[-1] > high - low and codes[0] != -high:
        return True
    # Under amounts, codes count up from -9 or down from -1. But -1 to 10 is a scale, and so is -2 to 2.
    is_series = codes[0] == -len(codes) and (low > 0 or 0 < rest[1] < 1)
    is_broken_off = codes[0] <= -9 and low - codes[0] > len(codes)
    return low >= 0 and codes[0] != -high and (is_series or is_broken_off)


def _are_above(codes: list[float], rest: np.ndarray, counts: dict[float, int]) -> bool:
    """Whether the `codes`, highest first, stand apart above the `rest` of the values."""
    if not codes:
        return True
    low, high = float(rest[0]), float(rest[-1])
    if codes[-1] >= 10:
        return codes[-1] - high > high - low
    # 8 and 9 are near any scale, so it must be a full one that ends well short of them.
    is_scale = low in (0, 1) and rest.tolist() == list(range(int(low), int(low) + len(rest)))
    is_full = min(counts[high], counts[codes[0]]) >= LEAST_COUNT
    return is_scale and is_full and codes[0] == 9 and codes[-1] - high >= 3


def _count(layers: Layers, markers: list[float]) -> dict[float, int]:
    counts = dict.fromkeys(sorted(markers), 0)
    for entries in batches(layers):
        for marker in counts:
            counts[marker] += int(np.count_nonzero(entries.values == marker))
    return counts


def _places(layers: Layers, within: dict[float, list[int]]) -> str:
    columns = sorted(set().union(*within.values()), key=layers.columns.order.__getitem__)
    return f"far from the others in {listed(layers.columns.ids.texts(columns), 5)}"


def _describe(counts: dict[float, int], where: str) -> ReadWarning:
    texts, total = value_fields(np.array(list(counts))).tolist(), sum(counts.values())
    option = "&".join(f"missing={text}" for text in texts)
    if len(texts) == 1:
        start, end = f"The value {texts[0]} occurs", "It was read as given; if it means"
    else:
        start, end = f"The values {', '.join(texts)} occur", "They were read as given; if they mean"
    detail = f"{start} {counted(total, 'time')}, {where}. {end} unknown, upload again with `{option}`."
    return warning(MARKER_WARNING, detail, total)
