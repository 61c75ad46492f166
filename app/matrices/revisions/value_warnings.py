"""Warnings about values that were read correctly, yet are unlikely to be what the user wants.

They are worked out from a revision's own entries, and only a small change carries them over. So they last as
long as they hold, and never name an id that has been removed.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from app.matrices.readers.result import ReadWarning, warning
from app.matrices.revisions.heavy_tail import heavy_tail_warnings
from app.matrices.revisions.layers import Layers
from app.matrices.revisions.markers import column_marker_warnings, marker_warnings, zero_warnings
from app.matrices.revisions.sample import Sample
from app.matrices.revisions.summary import Summary, batches

# Triples with no more columns than this, of which each row has most, are a table in long form.
MOST_FIELDS = 100
LEAST_RECORDS = 10
UNIT_RATIO = 10


def value_warnings(layers: Layers, found: Summary, origin: dict[str, Any]) -> list[ReadWarning]:
    """`origin` has the matrix's `kind`, and the `read_as` of the file that began it."""
    sample = Sample(layers, found.entries)
    if origin.get("kind") == "interactions":
        return []
    if origin.get("kind") == "table":
        return list(column_marker_warnings(layers, sample))
    if len(found.levels.values) == 1:
        detail = (
            f"Every value is {found.levels.values[0]:g}, so there is nothing to learn from them. If the "
            "entries are clicks or purchases, upload them with `value_field=none`."
        )
        return [warning("all_values_equal", detail, found.entries)]
    is_grid = origin["read_as"].get("layout") == "grid"
    has_fields = is_grid or _is_long_table(found)
    ranges = list(_column_ranges(layers, None if is_grid else sample)) if has_fields else []
    return [
        *zero_warnings(found.levels, found.entries),
        *marker_warnings(found.levels, layers, sample if has_fields else None),
        *ranges,
        *heavy_tail_warnings(sample, found, is_grid and bool(ranges)),
    ]


def _is_long_table(found: Summary) -> bool:
    rows, columns = np.count_nonzero(found.row_counts), np.count_nonzero(found.column_counts)
    return bool(columns <= MOST_FIELDS and rows >= LEAST_RECORDS and 2 * found.entries > rows * columns)


def _column_ranges(layers: Layers, sample: Sample | None) -> Iterator[ReadWarning]:
    """A grid's columns are compared by their greatest sizes.

    Triples, which come with a `sample`, mostly share one unit. So nearly all of one column must dwarf nearly
    all of another, which slow and fast services' response times do not.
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
