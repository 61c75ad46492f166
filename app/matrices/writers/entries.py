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
from app.matrices.revisions.blocks import BLOCKS, Block, Timed, joined, selected
from app.matrices.revisions.stored import StoredMatrix
from app.matrices.writers.csv_text import id_fields, value_fields
from app.settings import Settings
from app.storage.database import Database
from core.entries import NO_TIME, Entries

# Up to here, entries come out in the order of their ids' upload. Beyond, one block is held at a time.
MOST_ORDERED_ENTRIES = 2_000_000
BATCH_ENTRIES = 100_000
_INDEX = re.compile(r"[1-9][0-9]{0,8}")
_SCHEMA = pa.schema([("row", pa.string()), ("column", pa.string()), ("value", pa.float32())])
_TIME = pa.field("time", pa.timestamp("ms", "UTC"))
Batch = Entries | Timed


def write_entries(
    database: Database, settings: Settings, revision_id: int, format: str, path: Path, times: bool = False
) -> None:
    matrix = StoredMatrix.open(database, revision_id)
    row_order, column_order = matrix.layers.rows.upload_order(), matrix.layers.columns.upload_order()
    ids = matrix.rows.texts(row_order), matrix.columns.texts(column_order)
    batches = _batches(matrix, np.argsort(row_order), np.argsort(column_order), times)
    counts = matrix.revision.kind == "interactions"
    if format == "mtx":
        pieces = entries_mtx(*ids, batches, matrix.entry_count, counts)
    else:
        pieces = (entries_csv if format == "csv" else entries_parquet)(*ids, batches, counts, times)
    with path.open("wb") as file:
        file.writelines(pieces)


def _batches(
    matrix: StoredMatrix, row_ranks: np.ndarray, column_ranks: np.ndarray, times: bool
) -> Iterator[Batch]:
    def in_order(entries: Block) -> Iterator[Block]:
        entries = entries._replace(rows=row_ranks[entries.rows], columns=column_ranks[entries.columns])
        order = np.argsort(entries.rows << 32 | entries.columns)
        for start in range(0, len(order), BATCH_ENTRIES):
            yield selected(entries, order[start : start + BATCH_ENTRIES])

    groups = [BLOCKS] if matrix.entry_count <= MOST_ORDERED_ENTRIES else [(block,) for block in BLOCKS]
    for group in groups:
        if times:
            yield from in_order(joined([matrix.layers.timed_block(i, j) for i, j in group]))
        else:
            yield from in_order(joined([matrix.block(i, j) for i, j in group]))


def entries_csv(
    row_ids: list[str],
    column_ids: list[str],
    batches: Iterable[Batch],
    counts: bool = False,
    times: bool = False,
) -> Iterator[bytes]:
    escaped = any(map(looks_like_formula, chain(row_ids, column_ids)))
    row_fields, column_fields = id_fields(row_ids, escaped), id_fields(column_ids, escaped)
    # Each mark heads an empty field.
    marks = [COUNTS_MARK] * counts + [ESCAPE_MARK] * escaped
    end = "," * len(marks) + "\n"
    yield (",".join(["row", "column", "value", *["time"] * times, *marks]) + "\n").encode()
    for rows, columns, values, *own_times in batches:
        fields = [
            row_fields[rows],
            column_fields[columns],
            value_fields(values),
            *map(_time_fields, own_times),
        ]
        yield (end.join(map(",".join, zip(*(each.tolist() for each in fields), strict=True))) + end).encode()


def _time_fields(times: np.ndarray) -> np.ndarray:
    texts = np.datetime_as_string(times.view("datetime64[ms]"), timezone="UTC")
    texts[times == NO_TIME] = ""
    return texts


def entries_mtx(
    row_ids: list[str],
    column_ids: list[str],
    batches: Iterable[Batch],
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
    for rows, columns, values, *_ in batches:
        fields = (indices[0][rows].tolist(), indices[1][columns].tolist(), value_fields(values).tolist())
        yield ("\n".join(map(" ".join, zip(*fields, strict=True))) + "\n").encode()


def entries_parquet(
    row_ids: list[str],
    column_ids: list[str],
    batches: Iterable[Batch],
    counts: bool = False,
    times: bool = False,
) -> Iterator[bytes]:
    row_texts, column_texts = pa.array(row_ids, pa.string()), pa.array(column_ids, pa.string())
    # The writer counts its own position, so the buffer can be emptied under it.
    sink = io.BytesIO()
    schema = _SCHEMA.append(_TIME) if times else _SCHEMA
    schema = schema.with_metadata({COUNTS_MARK: "true"}) if counts else schema
    with parquet.ParquetWriter(sink, schema, compression="zstd") as writer:
        for rows, columns, values, *own_times in batches:
            fields = [row_texts.take(rows), column_texts.take(columns), pa.array(values, pa.float32())]
            fields += [pa.array(each, _TIME.type, mask=each == NO_TIME) for each in own_times]
            writer.write_batch(pa.record_batch(fields, schema=schema))
            yield sink.getvalue()
            sink.seek(0)
            sink.truncate()
    yield sink.getvalue()
