"""Parquet and Arrow, which differ only in how their record batches are opened."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.matrices.readers.context import Context, Locate
from app.matrices.readers.detection.header import Head
from app.matrices.readers.detection.layout import GridLayout, choose_layout
from app.matrices.readers.formats.pandas_index import index_fields, shown_fields, with_range_index
from app.matrices.readers.formats.typed_ids import as_usual_text
from app.matrices.readers.gathering.grid import GridCollector
from app.matrices.readers.gathering.id_codes import as_texts
from app.matrices.readers.gathering.table import SAMPLE_RECORDS
from app.matrices.readers.gathering.triples import TripleCollector
from app.matrices.readers.refusal import NOT_A_CELL, Refusal, damaged, unpacked_too_large
from app.matrices.readers.result import COUNTS_MARK, Reading
from app.matrices.readers.unwrap import head_of

_BATCH_CELLS = 1 << 20
_ARROW_ERRORS = (pa.ArrowException, OSError, UnicodeDecodeError)


Result = TypeVar("Result")
Reader = Callable[[pa.Schema, Iterator[pa.RecordBatch], Context], Result]


def read_parquet(path: Path, context: Context) -> Reading:
    return with_parquet(_read, path, context)


def read_arrow(path: Path, context: Context) -> Reading:
    return with_arrow(_read, path, context)


def with_parquet(read: Reader[Result], path: Path, context: Context) -> Result:
    from pyarrow import parquet

    try:
        metadata = parquet.read_metadata(path)
        context.check_entries(metadata.num_rows)
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        if sum(group.total_byte_size for group in groups) > context.limits.unpacked_bytes:
            raise unpacked_too_large(context.limits.unpacked_bytes)
        # Text stays coded: one long string, repeated, is small on disk and would be huge in memory.
        schema = metadata.schema.to_arrow_schema()
        texts = [field.name for field in schema if _is_text(field.type)]
        with parquet.ParquetFile(path, read_dictionary=texts, pre_buffer=False) as file:
            stored = as_usual_text(file.schema_arrow, file.iter_batches(_batch_rows(schema)))
            return read(*with_range_index(*stored, context.options, lambda: metadata.num_rows), context)
    except MemoryError:
        raise
    except _ARROW_ERRORS as error:
        raise damaged("Parquet", error) from error


def with_arrow(read: Reader[Result], path: Path, context: Context) -> Result:
    def count_rows() -> int:
        with _opened_arrow(path, context) as (_, batches):
            return sum(batch.num_rows for batch in batches)

    try:
        with _opened_arrow(path, context) as stored:
            return read(*with_range_index(*as_usual_text(*stored), context.options, count_rows), context)
    except MemoryError:
        raise
    except _ARROW_ERRORS as error:
        raise damaged("Arrow", error) from error


@contextmanager
def _opened_arrow(path: Path, context: Context) -> Iterator[tuple[pa.Schema, Iterator[pa.RecordBatch]]]:
    with pa.memory_map(str(path)) as source:
        if head_of(path, 6) == b"ARROW1":
            reader = pa.ipc.open_file(source)
            batches = map(reader.get_batch, range(reader.num_record_batches))
        else:
            reader = batches = pa.ipc.open_stream(source)
        yield reader.schema, _checked(batches, context)


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())


def _batch_rows(schema: pa.Schema) -> int:
    return max(64, _BATCH_CELLS // max(len(schema), 1))


def _checked(batches: Iterator[pa.RecordBatch], context: Context) -> Iterator[pa.RecordBatch]:
    size = count = 0
    for batch in batches:
        size, count = size + batch.get_total_buffer_size(), count + batch.num_rows
        context.check_entries(count)
        if size > context.limits.unpacked_bytes:
            raise unpacked_too_large(context.limits.unpacked_bytes)
        step = _batch_rows(batch.schema)
        batch.validate(full=True)
        yield from (batch.slice(start, step) for start in range(0, batch.num_rows, step))


def _usable(cells: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(cells.type):
        cells.dictionary.validate(full=True)
        return pa.DictionaryArray.from_arrays(cells.indices, _usable(cells.dictionary))
    if pa.types.is_float16(cells.type):
        return cells.cast(pa.float32())
    if pa.types.is_nested(cells.type):
        return pa.repeat(NOT_A_CELL + str(cells.type)[:40], len(cells))
    return cells.cast(pa.string()) if pa.types.is_string_view(cells.type) else cells


def _texts(cells: pa.Array) -> list[str]:
    if pa.types.is_dictionary(cells.type):
        cells = pa.DictionaryArray.from_arrays(cells.indices, _clipped(cells.dictionary))
    try:
        if pa.types.is_decimal(cells.type):
            cells = as_texts(cells)
        return [(text or "").strip() for text in cells.cast(pa.string()).to_pylist()]
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        # Arrow may not know a timestamp's zone, but the numbers are in UTC.
        if getattr(cells.type, "tz", None):
            return _texts(cells.view(pa.timestamp(cells.type.unit)))
        return [str(cells.type)] * len(cells)


def _clipped(cells: pa.Array) -> pa.Array:
    return pc.utf8_slice_codeunits(cells, 0, 300) if pa.types.is_string(cells.type) else cells


def _locator(fields: list[pa.Array], before: int) -> Locate:
    return lambda at: (before + at + 1, ", ".join(_texts(cells.slice(at, 1))[0] for cells in fields[:20]))


def _read(schema: pa.Schema, batches: Iterator[pa.RecordBatch], context: Context) -> Reading:
    names = shown_fields(schema)
    order = list(names)
    tables = ([_usable(batch.column(at)) for at in order] for batch in batches if batch.num_rows)
    first = next(tables, None)
    if not first:
        raise Refusal("header_only", "The file has a schema and no entries.")
    rows = max(8, min(SAMPLE_RECORDS, 50_000 // len(first)))
    body = [list(cells) for cells in zip(*(_texts(field.slice(0, rows)) for field in first), strict=True)]
    head = Head(list(names.values()), body, indexed=len(index_fields(schema)) == 1)
    layout = choose_layout(head, context)
    if COUNTS_MARK.encode() in (schema.metadata or {}):
        context.kind = "interactions"
    before = 0
    if isinstance(layout, GridLayout):
        grid = GridCollector(head, layout, context)
        for fields in chain([first], tables):
            _add_rows(grid, layout, fields, _locator(fields, before))
            before += len(fields[0])
        return grid.finish()
    triples = TripleCollector(context, time=layout.time)
    for fields in chain([first], tables):
        triples.add([fields[at] for at in layout.wanted], _locator(fields, before), ordered=False)
        before += len(fields[0])
    return triples.finish()


def _add_rows(collector: GridCollector, grid: GridLayout, fields: list[pa.Array], locate: Locate) -> None:
    collector.add(
        None if grid.id_field is None else fields[grid.id_field],
        np.column_stack([collector.numbers.parse(fields[at]) for at in grid.value_fields]),
        lambda row, column: _texts(fields[grid.value_fields[column]].slice(row, 1))[0],
        locate,
    )
