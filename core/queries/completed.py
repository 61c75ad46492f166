"""A whole table, a few rows at a time: known entries as they are, and r̂ in the blanks."""

from collections.abc import Iterator

import numpy as np

from core.entries import Entries
from core.model import Model, Side

CELLS_AT_A_TIME = 1_000_000


def completed_rows(
    model: Model, rows: np.ndarray, columns: np.ndarray, known: Entries, clip: bool = True
) -> Iterator[np.ndarray]:
    """`rows` and `columns` give each line's position in the model, or -1. `known` is placed by line."""
    order = np.argsort(known.rows, kind="stable")
    known = Entries(*(array[order] for array in known))
    column_factors, column_biases = _vectors(model.columns, columns)
    step = max(1, CELLS_AT_A_TIME // len(columns))
    for start in range(0, len(rows), step):
        factors, biases = _vectors(model.rows, rows[start : start + step])
        scores = factors @ column_factors.T + biases[:, None] + column_biases
        table = model.scale.restore(scores, columns, clip).astype(np.float32)
        span = slice(*np.searchsorted(known.rows, [start, start + step]))
        table[known.rows[span] - start, known.columns[span]] = known.values[span]
        yield table


def _vectors(side: Side, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    known = positions >= 0
    return side.factors[positions] * known[:, None], (side.biases[positions] * known).astype(np.float64)
