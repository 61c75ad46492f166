"""Warnings about values that were read correctly, yet are unlikely to be what the user wants.

They are worked out afresh for each revision, from its own entries. So they last as long as they hold,
and never name an id that has been removed.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from app.matrices.readers.result import ReadWarning, warning
from app.matrices.revisions.heavy_tail import heavy_tail_warnings
from app.matrices.revisions.layers import Layers
from app.matrices.revisions.outliers import Appended, outlier_warnings
from app.matrices.revisions.summary import Summary, batches


def value_warnings(
    layers: Layers, found: Summary, origin: dict[str, Any], appended: Appended | None = None
) -> list[ReadWarning]:
    """`origin` has the matrix's `kind`, and the `read_as` of the file that began it."""
    if origin.get("kind") == "interactions":
        return []
    if len(found.ends) == 1:
        detail = (
            f"Every value is {min(found.ends):g}, so there is nothing to learn from them. If the entries are "
            "clicks or purchases, upload them with `value_field=none`."
        )
        return [warning("all_values_equal", detail, found.entries)]
    is_grid = origin["read_as"].get("layout") == "grid"
    ranges = list(_column_ranges(layers)) if is_grid else []
    return [
        *_missing_markers(found.ends),
        *ranges,
        *outlier_warnings(layers, found, is_grid, appended),
        *heavy_tail_warnings(layers, found, bool(ranges)),
    ]


def _missing_markers(ends: dict[float, int]) -> Iterator[ReadWarning]:
    for extreme in (min(ends), max(ends)):
        rest = ends.keys() - {extreme}
        if ends[extreme] >= 3 and _stands_apart(extreme, min(rest), max(rest)):
            yield warning(
                "possible_missing_marker",
                f"The value {extreme:g} occurs {ends[extreme]} times, far from all others. It was read as "
                f"given; if it means unknown, upload again with `missing={extreme:g}`.",
                ends[extreme],
            )


def _stands_apart(extreme: float, low: float, high: float) -> bool:
    if low == high:
        return abs(extreme - low) > 20 * max(abs(low), 1)
    gap = max(low - extreme, extreme - high)
    # The only negative value, as -1 among response times; but -1, 0, 1 is a scale.
    lone_negative = extreme < 0 <= low and high > -extreme
    return lone_negative or gap > 3 * (high - low)


def _column_ranges(layers: Layers) -> Iterator[ReadWarning]:
    sizes = np.zeros(len(layers.columns.ids), np.float32)
    for entries in batches(layers):
        np.maximum.at(sizes, entries.columns, np.abs(entries.values))
    order = np.argsort(sizes)
    order = order[sizes[order] > 0]
    # Among many columns a few are always odd.
    small, large = order[len(order) // 20], order[-1 - len(order) // 20]
    if float(sizes[large]) > 10 * float(sizes[small]):
        small_id, large_id = layers.columns.ids.texts([small, large])
        yield warning(
            "column_ranges_differ",
            f"Column {large_id!r} reaches {sizes[large]:g} and column {small_id!r} only {sizes[small]:g}. "
            'If their units differ, train with `scale` set to "column".',
        )
