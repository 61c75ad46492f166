"""Finding values that probably stand for unknown: 99 among answers of 1 to 5, or 0 where most are 0."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from app.matrices.readers.refusal import listed
from app.matrices.readers.result import ReadWarning, counted, warning
from app.matrices.revisions.layers import Layers
from app.matrices.revisions.levels import Levels
from app.matrices.revisions.sample import Sample
from app.matrices.revisions.summary import batches
from app.matrices.writers.csv_text import value_fields

CODE = "possible_missing_marker"
# Fewer are outliers.
LEAST_COUNT = 3
# At each end of the values.
MOST_MARKERS = 5
# What a column needs beside its markers to be judged by.
LEAST_OTHERS = 5
# The codes that surveys and instruments use, such as 9, 98, 777, -1 and -999.9.
_USUAL = re.compile(r"-[1-9]|[789]|-?(9+[4-9]|9+\.9+|8{2,}|7{2,}|6{2,})")


def marker_warnings(levels: Levels, layers: Layers, sample: Sample | None) -> Iterator[ReadWarning]:
    """Columns are also judged one by one if there is a `sample`."""
    counts = dict(zip(levels.values.tolist(), levels.counts.tolist(), strict=True))
    everywhere = _markers_of_all(levels.values, counts)
    within = _markers_within_columns(sample) if sample else {}
    within = {marker: columns for marker, columns in within.items() if marker not in everywhere}
    if within:
        yield _describe(_count(layers, [*everywhere, *within]), _places(layers, within))
    elif everywhere:
        yield _describe({marker: counts[marker] for marker in everywhere}, "far from all others")


def column_marker_warnings(layers: Layers, sample: Sample) -> Iterator[ReadWarning]:
    """For a matrix whose columns have nothing in common."""
    if within := _markers_within_columns(sample):
        yield _describe(_count(layers, list(within)), _places(layers, within))


def zero_warnings(levels: Levels, entry_count: int) -> Iterator[ReadWarning]:
    zeros = int(levels.counts[levels.values == 0].sum())
    is_right_or_wrong = set(levels.values.tolist()) == {0, 1}
    if zeros >= LEAST_COUNT and 2 * zeros > entry_count and not is_right_or_wrong:
        detail = (
            f"The value 0 is {zeros} of the {entry_count} entries. It was read as given; if it means unknown "
            "or unrated, upload again with `missing=0`."
        )
        yield warning(CODE, detail, zeros)


def _markers_of_all(values: np.ndarray, counts: dict[float, int]) -> list[float]:
    codes = _codes_apart(values, counts)
    markers = set(codes) if sum(map(counts.__getitem__, codes)) >= LEAST_COUNT else set()
    # Any value will do that recurs alone and very far out.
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


def _markers_within_columns(sample: Sample) -> dict[float, list[int]]:
    """Each with the columns in which it stands apart, which must hold most of it."""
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
    """The most usual codes, from either end of the ascending distinct `values`, that stand apart."""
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
    """`codes` run inwards."""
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
    return warning(CODE, detail, total)
