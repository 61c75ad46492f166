"""The one compiled pass of a summary. In NumPy it would cost a fifth of a whole upload."""

import numpy as np

from core.kernels.compiler import kernel
from core.kernels.random import mix


@kernel
def count_entries(
    rows: np.ndarray,
    columns: np.ndarray,
    value_bits: np.ndarray,
    row_hashes: np.ndarray,
    column_hashes: np.ndarray,
    row_counts: np.ndarray,
    column_counts: np.ndarray,
) -> np.uint64:
    """Count each entry for its row and its column, and return their `hashing.fingerprint`."""
    total = np.uint64(0)
    for k in range(len(rows)):
        row, column = np.uint32(rows[k]), np.uint32(columns[k])
        row_counts[row] += 1
        column_counts[column] += 1
        # -0.0 is the sign bit alone, and counts as 0.0.
        bits = np.uint64(0 if value_bits[k] == 0x80000000 else value_bits[k])
        total += mix(mix(mix(row_hashes[row]) + column_hashes[column]) + bits)
    return total
