"""Errors of a pair of tables on entries. Only the first `width` lanes of a line are its vector."""

import numpy as np

from core.kernels.compiler import inline, kernel
from core.kernels.descent import AHEAD, dot, fetch
from core.kernels.vector import get, put


@inline
def _sum_errors(
    entries: tuple,
    first: int,
    end: int,
    rows: np.ndarray,
    columns: np.ndarray,
    limits: np.ndarray,
    width: int,
) -> tuple:
    stride, step = rows.shape[1], 3 * np.int64(len(limits) > 1)
    squared = absolute = scaled_squared = scaled_absolute = 0.0
    for k in range(first, end):
        fetch(rows, get(entries[0], k + AHEAD) * stride, width)
        fetch(columns, get(entries[1], k + AHEAD) * stride, width)
        u = get(entries[1], k)
        score = dot(rows, get(entries[0], k) * stride, columns, u * stride, width)
        clipped = min(max(score, get(limits, u * step)), get(limits, u * step + 1))
        # Clipping would hide a score that is not finite; score − score keeps it in sight.
        error = np.float64(abs(get(entries[2], k) - clipped) + (score - score))
        scaled_squared += error * error
        scaled_absolute += error
        error *= get(limits, u * step + 2)
        squared += error * error
        absolute += error
    return squared, absolute, scaled_squared, scaled_absolute


@kernel
def score_blocks(
    entries: tuple, spans: np.ndarray, rows: np.ndarray, columns: np.ndarray, width: int, limits: np.ndarray
) -> np.ndarray:
    """For each block: Σe² and Σ|e| in the values' units, the same in units of σ, and the count.

    A line of `limits` is the standardised low and high, then σ: one line, or one a column.
    """
    sums = np.empty((len(spans), 5))
    for span in range(len(spans)):
        first, end = spans[span, 0], spans[span, 1]
        if width == 24:
            found = _sum_errors(entries, first, end, rows, columns, limits, 24)
        else:
            found = _sum_errors(entries, first, end, rows, columns, limits, width)
        for k in range(4):
            sums[span, k] = found[k]
        sums[span, 4] = end - first
    return sums


@kernel
def add_squared_errors(
    entries: tuple, spans: np.ndarray, rows: np.ndarray, columns: np.ndarray, width: int
) -> None:
    """A pass that adds each squared error to the lane after the vector, in its row and its column."""
    stride = rows.shape[1]
    for span in range(len(spans)):
        for k in range(spans[span, 0], spans[span, 1]):
            fetch(rows, get(entries[0], k + AHEAD) * stride, stride)
            e, u = get(entries[0], k) * stride, get(entries[1], k) * stride
            error = get(entries[2], k) - dot(rows, e, columns, u, width)
            put(rows, e + width, get(rows, e + width) + error * error)
            put(columns, u + width, get(columns, u + width) + error * error)
