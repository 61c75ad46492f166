"""Counting sorts that put entries into blocks, and blocks into order."""

import numpy as np

from core.kernels.compiler import Array, kernel


@kernel
def count_blocks(
    row_codes: Array, column_codes: Array, row_shards: Array, column_shards: Array, counts: Array
) -> None:
    for k in range(len(row_codes)):
        counts[row_shards[np.uint32(row_codes[k])], column_shards[np.uint32(column_codes[k])]] += 1


@kernel
def mark_used(codes: Array, used: Array) -> bool:
    """False if a code is out of range."""
    for k in range(len(codes)):
        code = np.uint32(codes[k])
        if code >= len(used):
            return False
        used[code] = True
    return True


@kernel
def scatter_blocks(
    given: tuple,
    row_positions: Array,
    column_positions: Array,
    row_shards: Array,
    column_shards: Array,
    cursors: Array,
    out: tuple,
) -> None:
    """Write each entry, as positions, at its block's cursor. Entries of a block keep their order."""
    row_codes, column_codes, values = given
    rows, columns, out_values = out
    for k in range(len(values)):
        row, column = np.uint32(row_codes[k]), np.uint32(column_codes[k])
        i, j = row_shards[row], column_shards[column]
        at = np.uint64(cursors[i, j])
        cursors[i, j] += 1
        rows[at] = row_positions[row]
        columns[at] = column_positions[column]
        out_values[at] = values[k] + np.float32(0)


@kernel
def _sort_by(keys: Array, others: Array, values: Array, out: tuple) -> None:
    out_keys, out_others, out_values = out
    low, high = keys[0], keys[0]
    for key in keys:
        low, high = min(low, key), max(high, key)
    cursors = np.zeros(high - low + 2, np.uint32)
    for key in keys:
        cursors[np.uint32(key - low + 1)] += 1
    for k in range(1, len(cursors)):
        cursors[k] += cursors[k - 1]
    for k in range(len(keys)):
        slot = np.uint32(keys[k] - low)
        at = cursors[slot]
        cursors[slot] += 1
        out_keys[at], out_others[at], out_values[at] = keys[k], others[k], values[k]


@kernel
def sort_block(rows: Array, columns: Array, values: Array) -> int:
    """Stable sort by row, then column, in place. Returns how many entries repeat the pair before them."""
    n = len(rows)
    spare_rows, spare_columns, spare_values = np.empty_like(rows), np.empty_like(rows), np.empty_like(values)
    _sort_by(columns, rows, values, (spare_columns, spare_rows, spare_values))
    _sort_by(spare_rows, spare_columns, spare_values, (rows, columns, values))
    repeats = 0
    for k in range(1, n):
        repeats += (rows[k] == rows[k - 1]) & (columns[k] == columns[k - 1])
    return repeats
