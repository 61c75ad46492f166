"""Finding a grid's field that counts its line's entries, as the first of the Jester data does."""

import numpy as np

SAMPLE_ROWS, SAMPLE_CELLS = 200, 1 << 18
# Fewer different counts could agree with their lines by chance.
LEAST_ROWS, LEAST_COUNTS = 6, 3
# Fields that the count may leave out, such as an age beside the ratings.
MOST_UNCOUNTED = 3


def find_count_field(lengths: np.ndarray, columns: np.ndarray, values: np.ndarray, width: int) -> int | None:
    """`lengths` has each line's number of entries, which lie line after line in `columns` and `values`."""
    grid = _sample(lengths, columns, values, width)
    known = ~np.isnan(grid)
    if len(grid) < LEAST_ROWS:
        return None
    least = np.maximum(0.9 * known.sum(axis=0), max(LEAST_ROWS, len(grid) / 2))
    levels, counts = np.unique(grid[known], return_counts=True)
    # The count may pass over a marker that has not been named as one.
    for marker in (np.nan, *{levels[0], levels[-1], levels[counts.argmax()]}):
        is_entry = known & (grid != marker)
        uncounted = is_entry.sum(axis=1, keepdims=True) - is_entry - grid
        for fields in range(MOST_UNCOUNTED + 1):
            agrees = uncounted == fields
            for at in np.flatnonzero(agrees.sum(axis=0) >= least):
                if len(np.unique(grid[agrees[:, at], at])) >= LEAST_COUNTS:
                    return int(at)
    return None


def _sample(lengths: np.ndarray, columns: np.ndarray, values: np.ndarray, width: int) -> np.ndarray:
    """Lines from all over the file, with NaN for their blanks."""
    lines, ends = np.flatnonzero(lengths), np.cumsum(lengths)
    most = max(LEAST_ROWS, min(SAMPLE_ROWS, SAMPLE_CELLS // width))
    lines = lines[:: -(-len(lines) // most)]
    grid = np.full((len(lines), width), np.nan, np.float32)
    for cells, line in zip(grid, lines, strict=True):
        own = slice(ends[line] - lengths[line], ends[line])
        cells[columns[own]] = values[own]
    return grid
