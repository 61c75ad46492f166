"""Warnings that fields taken in their order may be something else, judged on all the entries."""

import numpy as np

from app.matrices.readers.context import Context
from app.matrices.readers.detection.names import ROLES, find_roles, names_any_ids, names_ids
from app.matrices.readers.result import Reading
from app.matrices.readers.text.cells import rough_number

# A scale of 0 to 100 has this many points.
_MOST_POINTS = 101
_MOST_JUDGED = 100_000


def warn_of_other_readings(reading: Reading, context: Context) -> None:
    read_as = context.read_as
    if "value_field" not in read_as or context.options.asks_triples or "rewritten_from" in read_as:
        return
    labels = [read_as[f"{role}_field"] for role in ROLES]
    named = find_roles(list(map(str, labels)))
    if {"row", "column"} <= set(named) or read_as["format"] == "json":
        return
    if _may_be_a_grid(reading, labels[1]):
        context.warn(
            "possible_grid",
            f"The file was read as triples, but its column ids, in field {labels[1]!r}, are numbers and no "
            "row comes twice. If each line is a row and its two values, set `layout=grid`.",
        )
    elif "value" not in named and (side := _side_like_values(reading)) is not None:
        context.warn(
            "possible_field_order",
            f"The field {labels[2]!r} was read as the values, but looks like ids, and the field "
            f"{labels[side]!r} looks like values. If so, set `value_field={labels[side]}`.",
        )


def _points(ids: list[str]) -> list[float]:
    """The ids as numbers, if they all are."""
    numbers = [number for number in map(rough_number, ids) if number is not None]
    return numbers if len(numbers) == len(ids) else []


def _may_be_a_grid(reading: Reading, label: str | int) -> bool:
    if len(reading.row_ids) < max(len(reading.values), 3) or not (points := _points(reading.column_ids)):
        return False
    if isinstance(label, str):
        return not (names_ids(label) or names_any_ids(label))
    is_one_scale = 1 < len(points) < len(reading.values) and max(points) <= max(10, reading.values.max())
    return is_one_scale and not _points(reading.row_ids[:10])


def _side_like_values(reading: Reading) -> int | None:
    """0 or 1: the side with so few ids that it is a scale, where the values would make better ids."""
    sides = [(reading.row_ids, reading.rows), (reading.column_ids, reading.columns)]
    for side in sorted(range(2), key=lambda side: len(sides[side][0])):
        ids, codes = sides[side]
        points = _points(ids) if 1 < len(ids) <= _MOST_POINTS else []
        values = reading.values[:_MOST_JUDGED]
        if not points or len(values) < 8 or (values != np.floor(values)).any():
            continue
        others = sides[1 - side][1][:_MOST_JUDGED].astype(np.int64) << 32
        distinct, value_codes = np.unique(values, return_inverse=True)
        as_read, swapped = (
            len(values) - len(np.unique(others | each)) for each in (codes[:_MOST_JUDGED], value_codes)
        )
        # Entries seldom repeat a pair. Where the other ids never recur, only the look of the scale can tell.
        is_untested = len(np.unique(others)) > 0.9 * len(values) and len(distinct) > 4 * len(points)
        has_fractions = any(not point.is_integer() for point in points)
        if as_read > max(4 * swapped, len(values) // 20):
            return side
        if swapped <= as_read and (has_fractions or (is_untested and max(points) <= 10)):
            return side
    return None
