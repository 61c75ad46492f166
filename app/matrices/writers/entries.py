"""A revision's entries as CSV, Matrix Market or Parquet. It runs in a child process."""

import io
import json
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from app.matrices.readers.result import COUNTS_MARK
from app.matrices.readers.text.id_text import ESCAPE_MARK, looks_like_formula
from app.matrices.revisions.blocks import BLOCKS
from app.matrices.revisions.stored import StoredMatrix
from app.matrices.writers.csv_text import id_fields, value_fields
from app.settings import Settings
from app.storage.database import Database
from core.entries import Entries, concatenate

# Up to here, entries come out in the order of their ids' upload. Beyond, one block is held at a time.
MOST_ORDERED_ENTRIES = 2_000_000
BATCH_ENTRIES = 100_000
_INDEX = re.compile(r"[1-9][0-9]{0,8}")
_SCHEMA = pa.schema([("row", pa.string()), ("column", pa.string()), ("value", pa.float32())])


def write_entries(database: Database, settings: Settings, revision_id: int, format: str, path: Path) -> None:
    matrix = StoredMatrix.open(database, revision_id)
    row_order, column_order = matrix.layers.rows.upload_order(), matrix.layers.columns.upload_order()
    ids = matrix.rows.texts(row_order), matrix.columns.texts(column_order)
    batches = _batches(matrix, np.argsort(row_order), np.argsort(column_order))
    counts = matrix.revision.kind == "interactions"
    if format == "mtx":
        pieces = entries_mtx(*ids, batches, matrix.entry_count, counts)
    else:
        pieces = (entries_csv if format == "csv" else entries_parquet)(*ids, batches, counts)
    with path.open("wb") as file:
        file.writelines(pieces)


def _batches(matrix: StoredMatrix, row_ranks: np.ndarray, column_ranks: np.ndarray) -> Iterator[Entries]:
    groups = [BLOCKS] if matrix.entry_count <= MOST_ORDERED_ENTRIES else [(block,) for block in BLOCKS]
    for group in groups:
        entries = concatenate([matrix.block(i, j) for i, j in group])
        rows, columns = row_ranks[entries.rows], column_ranks[entries.columns]
        order = np.argsort(rows << 32 | columns)
        for start in range(0, len(order), BATCH_ENTRIES):
            batch = order[start : start + BATCH_ENTRIES]
            yield Entries(rows[batch], columns[batch], entries.values[batch])


def entries_csv(
    row_ids: list[str], column_ids: list[str], batches: Iterable[Entries], counts: bool = False
) -> Iterator[bytes]:
    escaped = any(map(looks_like_formula, chain(row_ids, column_ids)))
    row_fields, column_fields = id_fields(row_ids, escaped), id_fields(column_ids, escaped)
    # Each mark heads an empty field.
    marks = [COUNTS_MARK] * counts + [ESCAPE_MARK] * escaped
    end = "," * len(marks) + "\n"
    yield (",".join(["row", "column", "value", *marks]) + "\n").encode()
    for rows, columns, values in batches:
        fields = (row_fields[rows].tolist(), column_fields[columns].tolist(), value_fields(values).tolist())
        yield (end.join(map(",".join, zip(*fields, strict=True))) + end).encode()


def entries_mtx(
    row_ids: list[str],
    column_ids: list[str],
    batches: Iterable[Entries],
    entry_count: int,
    counts: bool = False,
) -> Iterator[bytes]:
    """Ids that are all positive integers are their own indices. Others are listed in comments."""
    yield b"%%MatrixMarket matrix coordinate real general\n"
    if counts:
        yield f"% {COUNTS_MARK}\n".encode()
    indices = []
    for side, ids in (("row", row_ids), ("column", column_ids)):
        if all(map(_INDEX.fullmatch, ids)):
            indices.append(np.array(ids, object))
            continue
        indices.append(np.array(list(map(str, range(1, len(ids) + 1))), object))
        for start in range(0, len(ids), 1 << 14):
            part = enumerate(ids[start : start + (1 << 14)], start + 1)
            yield "".join(f"% {side} {index} {json.dumps(text)}\n" for index, text in part).encode()
    height, width = (max(map(int, each), default=0) for each in indices)
    yield f"{height} {width} {entry_count}\n".encode()
    for rows, columns, values in batches:
        fields = (indices[0][rows].tolist(), indices[1][columns].tolist(), value_fields(values).tolist())
        yield ("\n".join(map(" ".join, zip(*fields, strict=True))) + "\n").encode()


def entries_parquet(
    row_ids: list[str], column_ids: list[str], batches: Iterable[Entries], counts: bool = False
) -> Iterator[bytes]:
    row_texts, column_texts = pa.array(row_ids, pa.string()), pa.array(column_ids, pa.string())
    # The writer counts its own position, so the buffer can be emptied under it.
    sink = io.BytesIO()
    schema = _SCHEMA.with_metadata({COUNTS_MARK: "true"}) if counts else _SCHEMA
    with parquet.ParquetWriter(sink, schema, compression="zstd") as writer:
        for rows, columns, values in batches:
            fields = [row_texts.take(rows), column_texts.take(columns), pa.array(values, pa.float32())]
            writer.write_batch(pa.record_batch(fields, schema=schema))
            yield sink.getvalue()
            sink.seek(0)
            sink.truncate()
    yield sink.getvalue()
