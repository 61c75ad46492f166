"""Warnings about values that were read correctly, yet are unlikely to be what the user wants."""

from collections.abc import Iterator

import numpy as np

from app.matrices.readers.context import Context
from app.matrices.readers.result import Reading

_STEP = 1 << 17


def check_values(reading: Reading, context: Context) -> None:
    values = reading.values
    low, high = float(values.min()), float(values.max())
    if low == high:
        context.warn(
            "all_values_equal",
            f"Every value is {low:g}, so there is nothing to learn from them. If the entries are clicks or "
            "purchases, upload them with `value_field=none`.",
            len(values),
        )
        return
    for extreme in (low, high):
        if not _stands_apart(values, extreme):
            continue
        count = sum(int(np.count_nonzero(part == extreme)) for part in _parts(values))
        if count >= 3:
            context.warn(
                "possible_missing_marker",
                f"The value {extreme:g} occurs {count} times, far from all others. It was read as given; "
                f"if it means unknown, upload again with `missing={extreme:g}`.",
                count,
            )
    if context.read_as.get("layout") == "grid":
        _check_column_ranges(reading, context)


def _parts(values: np.ndarray) -> Iterator[np.ndarray]:
    return (values[start : start + _STEP] for start in range(0, len(values), _STEP))


def _stands_apart(values: np.ndarray, extreme: float) -> bool:
    low, high = np.inf, -np.inf
    for part in _parts(values):
        rest = part[part != extreme]
        if len(rest):
            low, high = min(low, float(rest.min())), max(high, float(rest.max()))
        # More values only narrow the gap and widen the rest, so most files are cleared by one part.
        if low < high and not _apart(extreme, low, high):
            return False
    return low < high or abs(extreme - low) > 20 * max(abs(low), 1)


def _apart(extreme: float, low: float, high: float) -> bool:
    gap = max(low - extreme, extreme - high)
    # The only negative value, as -1 among response times; but -1, 0, 1 is a scale.
    lone_negative = extreme < 0 <= low and high > -extreme
    return lone_negative or gap > 3 * (high - low)


def _check_column_ranges(reading: Reading, context: Context) -> None:
    sizes = np.zeros(len(reading.column_ids), np.float32)
    np.maximum.at(sizes, reading.columns, np.abs(reading.values))
    order = np.argsort(sizes)
    order = order[sizes[order] > 0]
    # Among many columns a few are always odd.
    small, large = order[len(order) // 20], order[-1 - len(order) // 20]
    if float(sizes[large]) > 10 * float(sizes[small]):
        context.warn(
            "column_ranges_differ",
            f"Column {reading.column_ids[large]!r} reaches {sizes[large]:g} and column "
            f"{reading.column_ids[small]!r} only {sizes[small]:g}. If their units differ, train with "
            '`scale` set to "column".',
        )
