"""The arguments that an executor passes to kernels. This module does not import numba.

There are two kinds of kernel. A *pass* runs over subblocks as `kernel(entries, spans, rows, columns, ...)`,
and may change the two buffers `rows` and `columns`. A *side kernel* runs over one subshard as
`kernel(grouped, ...)`. Neither checks array bounds.
"""

from typing import NamedTuple

import numpy as np

# Kernels prefetch the vectors of the entry this far ahead, so arrays of positions are padded by as much.
AHEAD = 16
# The parts of a split. An entry is withheld if a separate validation or test matrix has its pair too.
PARTS = 4
TRAINING, VALIDATION, TEST, WITHHELD = range(PARTS)
# The range of a subblock's entries, and the ranges of rows and columns that a pass first visits there.
SPAN = np.dtype(
    [(name, np.int64) for name in ("first", "end", "first_row", "end_row", "first_column", "end_column")]
)


class Grouped(NamedTuple):
    """A subshard's entries in CSR or CSC form: id k has those from `starts[k]` up to `starts[k + 1]`."""

    starts: np.ndarray
    others: np.ndarray
    values: np.ndarray
