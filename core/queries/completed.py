"""A whole table, a few rows at a time: known entries as they are, and estimates in the blanks."""

from collections.abc import Iterator

import numpy as np

from core.entries import Entries, take
from core.model import Model, score

CELLS_AT_A_TIME = 1_000_000


def completed_rows(
    model: Model, rows: np.ndarray, columns: np.ndarray, known: Entries, clip: bool = True
) -> Iterator[np.ndarray]:
    """Yield the table in batches of rows.

    `rows` and `columns` have the model's position, or -1, for each row and column of the table. `known` is
    indexed by the table's rows and columns.
    """
    known = take(known, np.argsort(known.rows, kind="stable"))
    column_vectors = model.columns.vectors(columns)
    step = max(1, CELLS_AT_A_TIME // len(columns))
    for start in range(0, len(rows), step):
        scores = score(model.rows.vectors(rows[start : start + step]), column_vectors)
        table = model.likelihood.estimates(scores, columns, clip).astype(np.float32)
        span = slice(*np.searchsorted(known.rows, [start, start + step]))
        table[known.rows[span] - start, known.columns[span]] = known.values[span]
        yield table
