"""Dividing entries into parts, and the passes that describe a matrix before training."""

import numpy as np

from core.entries import Entries
from core.kernels.arguments import AHEAD, Grouped
from core.kernels.compiler import Array, kernel
from core.kernels.random import draw, mix
from core.kernels.vector import get, put

# Entries are shuffled within runs of this many, whose rows fit the first cache level or two.
WINDOW = 1024
# A column's moments. Its sums are of r − origin, its first value, which keeps their precision.
COUNT, ORIGIN, SUM, SQUARES, LOWEST, HIGHEST = MOMENTS = range(6)


@kernel
def lowest_hashes(entries: Entries, spans: Array, rows: Array, columns: Array) -> None:
    """Find the lowest pair hash of each id. A line of either buffer is [the id's key, that hash]."""
    for span in spans:
        for k in range(span.first, span.end):
            e, u = 2 * get(entries.rows, k), 2 * get(entries.columns, k)
            pair = mix(get(rows, e) + get(columns, u))
            put(rows, e + 1, min(get(rows, e + 1), pair))
            put(columns, u + 1, min(get(columns, u + 1), pair))


@kernel
def assign_parts(block: Entries, row_keys: Array, column_keys: Array, limits: Array, forced: Array) -> Array:
    """A pair whose hash is above `limits[0]` is for validation, and above `limits[1]` for the test.

    `forced` is an open-addressed table of hashes that stay in training all the same.
    """
    parts = np.empty(len(block.rows), np.uint16)
    mask = np.uint64(len(forced) - 1)
    for k in range(len(parts)):
        pair = mix(get(row_keys, get(block.rows, k)) + get(column_keys, get(block.columns, k)))
        slot = pair & mask
        while forced[slot] != 0 and forced[slot] != pair:
            slot = (slot + np.uint64(1)) & mask
        parts[k] = ((pair > limits[0]) + (pair > limits[1])) * (forced[slot] == 0)
    return parts


@kernel
def fill_table(hashes: Array, slots: Array) -> None:
    mask = np.uint64(len(slots) - 1)
    for pair in hashes:
        slot = pair & mask
        while slots[slot] != 0:
            slot = (slot + np.uint64(1)) & mask
        slots[slot] = pair


@kernel
def arrange(block: Entries, parts: Array, key: np.uint64, cuts: Array) -> None:
    """Group a block's entries by `parts`, in place, shuffled within windows. Part p starts at `cuts[p]`."""
    n = len(parts)
    cursors = np.zeros(len(cuts), np.int64)
    for k in range(n):
        cursors[parts[k] + 1] += 1
    for part in range(len(cuts) - 1):
        cursors[part + 1] += cursors[part]
    for part in range(len(cuts)):
        cuts[part] = cursors[part]
    order = np.empty(n, np.uint32)
    for k in range(n):
        part = parts[k]
        at = get(cursors, part)
        put(cursors, part, at + 1)
        # One step of an inside-out Fisher-Yates shuffle of the window.
        filled = (at - get(cuts, part)) & (WINDOW - 1)
        swap = at - np.int64((draw(key, k) >> np.uint64(32)) * np.uint64(filled + 1) >> np.uint64(32))
        put(order, at, get(order, swap))
        put(order, swap, k)
    rows, columns, values = block.rows.copy(), block.columns.copy(), block.values.copy()
    for k in range(n):
        source = get(order, k)
        put(block.rows, k, get(rows, source))
        put(block.columns, k, get(columns, source))
        put(block.values, k, get(values, source))


@kernel
def add_moments(entries: Entries, spans: Array, rows: Array, columns: Array) -> None:
    """Count each row's entries, and add up each column's `MOMENTS`."""
    stride = columns.shape[1]
    for span in spans:
        for k in range(span.first, span.end):
            e, u, value = (
                get(entries.rows, k),
                stride * get(entries.columns, k),
                np.float64(get(entries.values, k)),
            )
            put(rows, e, get(rows, e) + 1)
            if get(columns, u + COUNT) == 0:
                put(columns, u + ORIGIN, value)
                put(columns, u + LOWEST, value)
                put(columns, u + HIGHEST, value)
            offset = value - get(columns, u + ORIGIN)
            put(columns, u + COUNT, get(columns, u + COUNT) + 1)
            put(columns, u + SUM, get(columns, u + SUM) + offset)
            put(columns, u + SQUARES, get(columns, u + SQUARES) + offset * offset)
            put(columns, u + LOWEST, min(get(columns, u + LOWEST), value))
            put(columns, u + HIGHEST, max(get(columns, u + HIGHEST), value))


@kernel
def standardise(block: Entries, mean: Array, spread: Array) -> None:
    step = np.int64(len(mean) > 1)
    for k in range(len(block.values)):
        u = step * get(block.columns, k)
        # A held-out value far outside the training values must not overflow float32.
        put(block.values, k, max(-1e15, min(1e15, (get(block.values, k) - get(mean, u)) / get(spread, u))))


@kernel
def add_bias_residuals(entries: Entries, spans: Array, rows: Array, columns: Array) -> None:
    """Sum each id's residuals. A line of either buffer is [bias, Σ(value − the other side's bias)]."""
    for span in spans:
        for k in range(span.first, span.end):
            e, u, value = 2 * get(entries.rows, k), 2 * get(entries.columns, k), get(entries.values, k)
            put(rows, e + 1, get(rows, e + 1) + value - get(columns, u))
            put(columns, u + 1, get(columns, u + 1) + value - get(rows, e))


@kernel
def group_by_owner(
    owners: Array, others: Array, values: Array, spans: Array, first: int, size: int
) -> Grouped:
    """Group the entries of a subshard by id. It has `size` ids, from position `first`."""
    starts = np.zeros(size + 2, np.int64)
    for span in spans:
        for k in range(span.first, span.end):
            slot = get(owners, k) - first + 2
            put(starts, slot, get(starts, slot) + 1)
    for k in range(size + 1):
        starts[k + 1] += starts[k]
    out_others, out_values = np.zeros(starts[-1] + AHEAD, np.int32), np.empty(starts[-1], np.float32)
    for span in spans:
        for k in range(span.first, span.end):
            slot = get(owners, k) - first + 1
            at = get(starts, slot)
            put(starts, slot, at + 1)
            put(out_others, at, get(others, k))
            put(out_values, at, get(values, k))
    return Grouped(starts[:-1], out_others, out_values)
