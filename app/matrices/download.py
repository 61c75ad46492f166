"""Writing a revision's entries to a file. It runs in a child process."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from app.matrices.revisions.blocks import BLOCKS
from app.matrices.revisions.stored import StoredMatrix
from app.matrices.writers.delimited import entries_csv
from app.matrices.writers.matrix_market import entries_mtx
from app.matrices.writers.parquet import entries_parquet
from app.settings import Settings
from app.storage.database import Database
from core.entries import concatenate

# Up to here, entries come out in the order of their ids' upload. Beyond, one block is held at a time.
MOST_ORDERED_ENTRIES = 2_000_000
BATCH_ENTRIES = 100_000


def write_entries(database: Database, settings: Settings, revision_id: int, format: str, path: Path) -> None:
    matrix = StoredMatrix.open(database, revision_id)
    row_order, column_order = matrix.layers.rows.upload_order(), matrix.layers.columns.upload_order()
    ids = matrix.rows.texts(row_order), matrix.columns.texts(column_order)
    batches = _batches(matrix, np.argsort(row_order), np.argsort(column_order))
    if format == "mtx":
        pieces = entries_mtx(*ids, batches, matrix.entry_count)
    else:
        pieces = (entries_csv if format == "csv" else entries_parquet)(*ids, batches)
    with path.open("wb") as file:
        file.writelines(pieces)


def _batches(
    matrix: StoredMatrix, row_ranks: np.ndarray, column_ranks: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    groups = [BLOCKS] if matrix.entry_count <= MOST_ORDERED_ENTRIES else [(block,) for block in BLOCKS]
    for group in groups:
        entries = concatenate([matrix.block(i, j) for i, j in group])
        rows, columns = row_ranks[entries.rows], column_ranks[entries.columns]
        order = np.argsort(rows << 32 | columns)
        for start in range(0, len(order), BATCH_ENTRIES):
            batch = order[start : start + BATCH_ENTRIES]
            yield rows[batch], columns[batch], entries.values[batch]
