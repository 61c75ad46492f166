"""Writing a matrix as the table that it stands for, with a line for each row. It runs in a child process."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from app.matrices.downloads import BATCH_CELLS
from app.matrices.revisions.blocks import BLOCKS
from app.matrices.revisions.layers import Layers
from app.matrices.revisions.stored import StoredMatrix, table_fields
from app.matrices.table_writer import TEXT, VALUE, OutputColumn, OutputTable, write_table
from app.settings import Settings
from app.storage.database import Database
from core.entries import concatenate
from core.table import columns_of, fields_of, spans_of


def write_wide(database: Database, settings: Settings, revision_id: int, format: str, path: Path) -> None:
    """A category is one field again, and an unknown cell is blank."""
    matrix = StoredMatrix.open(database, revision_id)
    rows, columns, corner = matrix.all_rows, matrix.all_columns, matrix.revision.summary["corner"]
    height, width = len(rows.ids), len(columns.ids)
    if height * width > settings.max_completed_cells:
        size = f"The table has {height} rows and {width} columns, so {height * width} cells"
        raise settings.over_limit("max_completed_cells", size)
    fields = table_fields(matrix) or fields_of(columns.ids.texts(columns.upload_order()))
    order, layers = rows.upload_order(), Layers(matrix.segments, rows, columns)
    entries = concatenate([layers.block(i, j) for i, j in BLOCKS])
    lines = np.argsort(order)[entries.rows]
    by_line = np.argsort(lines)
    lines, places = lines[by_line], columns.ids.lookup(columns_of(fields))
    # A table whose lines had no ids was numbered on upload, and those numbers are no part of it.
    has_ids = corner is not None or matrix.revision.kind != "table"

    def batches() -> Iterator[list[np.ndarray]]:
        step = max(64, BATCH_CELLS // width)
        for first in range(0, height, step):
            start, end = lines.searchsorted([first, first + step])
            cells, own = np.full((min(step, height - first), width), np.nan, np.float32), by_line[start:end]
            cells[lines[start:end] - first, entries.columns[own]] = entries.values[own]
            parts = (cells[:, places[span]] for span in spans_of(fields))
            yield [first + np.arange(len(cells))] * has_ids + [
                _level_codes(part) if field.levels else part[:, 0]
                for field, part in zip(fields, parts, strict=True)
            ]

    blank = "" if format == "csv" else None
    header = [OutputColumn(corner or "", TEXT, rows.ids.texts(order))] * has_ids + [
        OutputColumn(own.name, TEXT, [blank, *own.levels]) if own.levels else OutputColumn(own.name, VALUE)
        for own in fields
    ]
    write_table(OutputTable(header, batches(), has_numbers_as_text=True, for_excel=True), format, path)


def _level_codes(flags: np.ndarray) -> np.ndarray:
    """Each line's level, counted from 1, or 0 if it has none."""
    is_set = flags > 0.5
    return (is_set.argmax(axis=1) + 1) * is_set.any(axis=1)
