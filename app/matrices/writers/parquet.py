"""Entries as Parquet, a row group at a time."""

import io
from collections.abc import Iterable, Iterator

import pyarrow as pa
from pyarrow import parquet

from app.matrices.writers.batches import Batch, in_steps

_SCHEMA = pa.schema([("row", pa.string()), ("column", pa.string()), ("value", pa.float32())])


def entries_parquet(row_ids: list[str], column_ids: list[str], batches: Iterable[Batch]) -> Iterator[bytes]:
    row_texts, column_texts = pa.array(row_ids, pa.string()), pa.array(column_ids, pa.string())
    # The writer counts its own position, so the buffer can be emptied under it.
    sink = io.BytesIO()
    with parquet.ParquetWriter(sink, _SCHEMA, compression="zstd") as writer:
        for rows, columns, values in in_steps(batches, 1 << 19):
            fields = [row_texts.take(rows), column_texts.take(columns), pa.array(values, pa.float32())]
            writer.write_batch(pa.record_batch(fields, schema=_SCHEMA))
            yield sink.getvalue()
            sink.seek(0)
            sink.truncate()
    yield sink.getvalue()
