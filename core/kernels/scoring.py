"""Errors of a pair of buffers on entries. Only the first `width` lanes of a line are its vector."""

from typing import Any

import numpy as np

from core.entries import Entries
from core.kernels.arguments import AHEAD
from core.kernels.compiler import Array, inline, kernel
from core.kernels.descent import dot, fetch
from core.kernels.vector import get, put

# A line of limits: the standardised range, σ, and the most that an error counts for in units of σ.
LOW, HIGH, SPREAD, CAP = range(4)


@inline
def _sum_errors(entries: Entries, span: Any, rows: Array, columns: Array, limits: Array, width: int) -> tuple:
    stride, step = rows.shape[1], limits.shape[1] * np.int64(len(limits) > 1)
    squared = absolute = scaled_squared = scaled_absolute = 0.0
    for k in range(span.first, span.end):
        fetch(rows, get(entries.rows, k + AHEAD) * stride, width)
        fetch(columns, get(entries.columns, k + AHEAD) * stride, width)
        u = get(entries.columns, k)
        score = dot(rows, get(entries.rows, k) * stride, columns, u * stride, width)
        clipped = min(max(score, get(limits, u * step + LOW)), get(limits, u * step + HIGH))
        # Clipping would hide a score that is not finite; score − score keeps it in sight.
        error = np.float64(abs(get(entries.values, k) - clipped) + (score - score))
        capped = min(error, get(limits, CAP))
        scaled_squared += capped * capped
        scaled_absolute += capped
        error *= get(limits, u * step + SPREAD)
        squared += error * error
        absolute += error
    return squared, absolute, scaled_squared, scaled_absolute, np.float64(span.end - span.first)


@kernel
def score_blocks(
    entries: Entries, spans: Array, rows: Array, columns: Array, width: int, limits: Array
) -> Array:
    """For each cell: Σe² and Σ|e| in the values' units, the same capped in units of σ, and the count.

    `limits` has one line, or one a column.
    """
    sums = np.empty((len(spans), 5))
    for block, span in enumerate(spans):
        if width == 24:
            found = _sum_errors(entries, span, rows, columns, limits, 24)
        else:
            found = _sum_errors(entries, span, rows, columns, limits, width)
        for k, value in enumerate(found):
            sums[block, k] = value
    return sums


@kernel
def add_squared_errors(entries: Entries, spans: Array, rows: Array, columns: Array, width: int) -> None:
    """A pass that adds each squared error to the lane after the vector, in its row and its column."""
    stride = rows.shape[1]
    for span in spans:
        for k in range(span.first, span.end):
            fetch(rows, get(entries.rows, k + AHEAD) * stride, stride)
            e, u = get(entries.rows, k) * stride, get(entries.columns, k) * stride
            error = get(entries.values, k) - dot(rows, e, columns, u, width)
            put(rows, e + width, get(rows, e + width) + error * error)
            put(columns, u + width, get(columns, u + width) + error * error)
