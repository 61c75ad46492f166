"""Dividing entries into parts, and the passes that describe a matrix before training.

A *pass* is a kernel that the executor runs over entries as `kernel(entries, spans, rows, columns, ...)`.
Each line of `spans` is a block: its first and end entry, then the first and end row and the first and end
column that the pass meets there for the first time. `rows` and `columns` are the tables that it may change.
"""

import numpy as np

from core.kernels.compiler import kernel
from core.kernels.random import draw, mix
from core.kernels.vector import get, put

TRAINING, VALIDATION, TEST, WITHHELD = range(4)
# Entries are shuffled within runs of this many, whose rows fit the first cache level or two.
WINDOW = 1024


@kernel
def lowest_hashes(entries: tuple, spans: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
    """Tables are [key, lowest hash of a pair]."""
    for span in range(len(spans)):
        for k in range(spans[span, 0], spans[span, 1]):
            e, u = 2 * get(entries[0], k), 2 * get(entries[1], k)
            pair = mix(get(rows, e) + get(columns, u))
            put(rows, e + 1, min(get(rows, e + 1), pair))
            put(columns, u + 1, min(get(columns, u + 1), pair))


@kernel
def assign_parts(
    block: tuple, row_keys: np.ndarray, column_keys: np.ndarray, limits: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """A pair whose hash is above `limits[0]` is for validation, and above `limits[1]` for the test.

    `kept` is an open-addressed table of hashes that stay in training all the same.
    """
    parts = np.empty(len(block[0]), np.uint8)
    mask = np.uint64(len(kept) - 1)
    for k in range(len(parts)):
        pair = mix(get(row_keys, get(block[0], k)) + get(column_keys, get(block[1], k)))
        slot = pair & mask
        while kept[slot] != 0 and kept[slot] != pair:
            slot = (slot + np.uint64(1)) & mask
        parts[k] = ((pair > limits[0]) + (pair > limits[1])) * (kept[slot] == 0)
    return parts


@kernel
def fill_table(hashes: np.ndarray, table: np.ndarray) -> None:
    mask = np.uint64(len(table) - 1)
    for pair in hashes:
        slot = pair & mask
        while table[slot] != 0:
            slot = (slot + np.uint64(1)) & mask
        table[slot] = pair


@kernel
def arrange(block: tuple, parts: np.ndarray, key: np.uint64, cuts: np.ndarray) -> None:
    """Group a block's entries by part, in place, shuffled within windows. Part p starts at `cuts[p]`."""
    n = len(parts)
    cursors = np.zeros(5, np.int64)
    for k in range(n):
        cursors[parts[k] + 1] += 1
    for part in range(4):
        cursors[part + 1] += cursors[part]
    for part in range(5):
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
    rows, columns, values = block[0].copy(), block[1].copy(), block[2].copy()
    for k in range(n):
        source = get(order, k)
        put(block[0], k, get(rows, source))
        put(block[1], k, get(columns, source))
        put(block[2], k, get(values, source))


@kernel
def add_moments(entries: tuple, spans: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
    """Rows are [count]. Columns are [count, first value, Σ(r − first), Σ(r − first)², low, high]."""
    for span in range(len(spans)):
        for k in range(spans[span, 0], spans[span, 1]):
            e, u, value = get(entries[0], k), 6 * get(entries[1], k), np.float64(get(entries[2], k))
            put(rows, e, get(rows, e) + 1)
            if get(columns, u) == 0:
                put(columns, u + 1, value)
                put(columns, u + 4, value)
                put(columns, u + 5, value)
            offset = value - get(columns, u + 1)
            put(columns, u, get(columns, u) + 1)
            put(columns, u + 2, get(columns, u + 2) + offset)
            put(columns, u + 3, get(columns, u + 3) + offset * offset)
            put(columns, u + 4, min(get(columns, u + 4), value))
            put(columns, u + 5, max(get(columns, u + 5), value))


@kernel
def standardise(block: tuple, mean: np.ndarray, spread: np.ndarray) -> None:
    step = np.int64(len(mean) > 1)
    for k in range(len(block[2])):
        u = step * get(block[1], k)
        # A held-out value far outside the training values must not overflow float32.
        put(block[2], k, max(-1e15, min(1e15, (get(block[2], k) - get(mean, u)) / get(spread, u))))


@kernel
def add_bias_residuals(entries: tuple, spans: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
    """Tables are [bias, Σ(z − the other side's bias)]."""
    for span in range(len(spans)):
        for k in range(spans[span, 0], spans[span, 1]):
            e, u, value = 2 * get(entries[0], k), 2 * get(entries[1], k), get(entries[2], k)
            put(rows, e + 1, get(rows, e + 1) + value - get(columns, u))
            put(columns, u + 1, get(columns, u + 1) + value - get(rows, e))


@kernel
def group_by_owner(owners: np.ndarray, others: np.ndarray, values: np.ndarray, spans: np.ndarray) -> tuple:
    """A stripe's entries by row or by column: owner k has `starts[k]` up to `starts[k + 1]`.

    Lines of `spans` are the first and end entry, then the stripe's first and end position.
    """
    first, size = spans[0, 2], spans[0, 3] - spans[0, 2]
    starts = np.zeros(size + 2, np.int64)
    for span in range(len(spans)):
        for k in range(spans[span, 0], spans[span, 1]):
            slot = get(owners, k) - first + 2
            put(starts, slot, get(starts, slot) + 1)
    for k in range(size + 1):
        starts[k + 1] += starts[k]
    # The spare elements let a kernel look ahead to prefetch.
    out_others, out_values = np.zeros(starts[-1] + 32, np.int32), np.empty(starts[-1], np.float32)
    for span in range(len(spans)):
        for k in range(spans[span, 0], spans[span, 1]):
            slot = get(owners, k) - first + 1
            at = get(starts, slot)
            put(starts, slot, at + 1)
            put(out_others, at, get(others, k))
            put(out_values, at, get(values, k))
    return starts[:-1], out_others, out_values
