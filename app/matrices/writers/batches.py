"""Entries on their way out."""

from collections.abc import Iterable, Iterator

import numpy as np

# Rows and columns as positions in the lists of ids, and values.
Batch = tuple[np.ndarray, np.ndarray, np.ndarray]


def in_steps(batches: Iterable[Batch], step: int) -> Iterator[Batch]:
    for rows, columns, values in batches:
        for start in range(0, len(values), step):
            yield rows[start : start + step], columns[start : start + step], values[start : start + step]
