"""What an executor hands to a kernel. Kernels check no bounds, so every part has a name.

A *pass* is run over cells as `kernel(entries, spans, rows, columns, ...)`, and may change the two buffers
`rows` and `columns`. A *side kernel* is run over a band as `kernel(grouped, ...)`.
"""

from typing import NamedTuple

import numpy as np

# How many entries ahead vectors are fetched into the cache. Arrays of positions have this many to spare.
AHEAD = 16
# A cell's entries, then the rows and the columns that a pass meets there for the first time.
SPAN = np.dtype(
    [(name, np.int64) for name in ("first", "end", "first_row", "end_row", "first_column", "end_column")]
)


class Grouped(NamedTuple):
    """A band's entries by row, or by column: its id k has those from `starts[k]` up to `starts[k + 1]`."""

    starts: np.ndarray
    others: np.ndarray
    values: np.ndarray
