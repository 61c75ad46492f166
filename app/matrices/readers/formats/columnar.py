"""Parquet and Arrow, and what pandas and Arrow store in a form of their own: an index, UUIDs and periods."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any
from uuid import UUID

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

from app.matrices.readers.cells import LIST_MARK, MARKS
from app.matrices.readers.context import Context
from app.matrices.readers.ids import as_texts
from app.matrices.readers.names import find_roles, names_ids
from app.matrices.readers.refusal import damaged, unpacked_too_large
from app.matrices.readers.table import (
    CELLS_TO_AN_ENTRY,
    SAMPLE_CELLS,
    SAMPLE_RECORDS,
    Column,
    Head,
    Reading,
    Record,
    Source,
    Table,
)
from app.matrices.readers.unpack import head_of

_UNNAMED = "__index_level_"
_BAD_METADATA = (ValueError, TypeError, KeyError, RecursionError)
_TEXTS = (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())
# NumPy's unit for each of pandas' frequencies, under its present names and its older ones.
_UNITS = dict(zip("Y A M D h H min T s S ms L".split(), "Y Y M D h h m m s s ms ms".split(), strict=True))  # noqa: SIM905
_WEEKDAYS = ["SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT"]


class ColumnarSource(Source):
    is_handwritten = False

    def __init__(self, path: Path, context: Context) -> None:
        super().__init__(context)
        self._path, self._is_parquet = path, context.read_as["format"] == "parquet"
        with self._reading():
            self._file = self._open_parquet() if self._is_parquet else self._open_arrow()
            schema = self._file.schema_arrow if self._is_parquet else self._file.schema
            self._count = self._file.metadata.num_rows if self._is_parquet else len(self._file)
            # For each field, its position in the file. pandas stores a frame's index last, and shows it
            # first.
            index = _index_columns(schema)
            self.stored: list[int | None] = [
                *sorted(range(len(schema)), key=lambda at: schema.names[at] not in index)
            ]
            self.names = [_shown_name(schema.names[at]) for at in self.stored]
            name, self._range = _range_index(schema)
            # A table that was cut in Arrow keeps the metadata of the whole.
            if 0 < len(self._range) == self._count and _holds_ids(name, self._range, schema, context):
                self.stored, self.names = [None, *self.stored], [name or "", *self.names]
        self._schema = schema
        self.has_index = len(index) == 1 and (index[0] in schema.names or self.stored[:1] == [None])
        self.marks = {mark for mark in MARKS if mark.encode() in (schema.metadata or {})}
        self.lists = {k for k, at in enumerate(self.stored) if at is not None and _is_list(schema.types[at])}

    def records(self) -> Iterator[Record]:
        count = min(self._count, max(12, SAMPLE_CELLS // max(len(self.stored), 1)), SAMPLE_RECORDS)
        columns = self._columns(list(range(len(self.stored))), count) if count else {}
        texts = (as_texts(column, most_characters=300).to_pylist() for column in columns.values())
        return (Record(number, list(cells)) for number, cells in enumerate(zip(*texts, strict=True), 1))

    def load(self, head: Head, reading: Reading) -> Table:
        self.context.check_size(self._count * len(reading.fields), "cells", CELLS_TO_AN_ENTRY)
        return Table(self._columns(reading.fields, self._count), [range(1, self._count + 1)])

    def _columns(self, fields: list[int], count: int) -> dict[int, Column]:
        places = [at for k in fields if (at := self.stored[k]) is not None]
        with self._reading():
            if not self._is_parquet:
                table = self._file.select(places)
            elif count < self._count:
                table = pa.Table.from_batches(islice(self._file.iter_batches(count), 1)).select(places)
            elif len(set(self._schema.names)) < len(self._schema) or any(
                "." in name for name in self._schema.names
            ):
                table = self._file.read().select(places)
            else:
                names = [self._schema.names[at] for at in places]
                table = self._file.read(names).select(names)
            (table := table.slice(0, count)).validate(full=True)
            columns = [
                _usable(column, field) for column, field in zip(table.columns, table.schema, strict=True)
            ]
        if len(places) < len(fields):
            own = self._range[: len(table) if places else count]
            columns.insert(0, pa.chunked_array([np.arange(own.start, own.stop, own.step)]))
        return dict(zip(fields, columns, strict=True))

    def _open_parquet(self) -> parquet.ParquetFile:
        metadata = parquet.read_metadata(self._path)
        sizes = (metadata.row_group(k).total_byte_size for k in range(metadata.num_row_groups))
        self._check(metadata.num_rows, sum(sizes))
        # Text stays coded: one long string, repeated, is small on disk and would be huge in memory.
        texts = [field.name for field in metadata.schema.to_arrow_schema() if field.type in _TEXTS]
        return parquet.ParquetFile(self._source(), read_dictionary=texts, coerce_int96_timestamp_unit="us")

    def _open_arrow(self) -> pa.Table:
        is_file = head_of(self._path, 6) == b"ARROW1"
        reader = (pa.ipc.open_file if is_file else pa.ipc.open_stream)(self._source())
        batches, count, size = [], 0, 0
        for batch in map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader:
            self._check(count := count + len(batch), size := size + batch.get_total_buffer_size())
            batches.append(batch)
        return pa.Table.from_batches(batches, reader.schema)

    def _source(self) -> pa.BufferReader:
        # In memory, since Windows cannot delete a file that is still open or mapped.
        return pa.BufferReader(self._path.read_bytes())

    def _check(self, records: int, size: int) -> None:
        self.context.check_size(records, "records")
        if size > self.context.limits.unpacked_bytes:
            raise unpacked_too_large(self.context.limits.unpacked_bytes)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise
        except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
            raise damaged("Parquet" if self._is_parquet else "Arrow", error) from error


def _shown_name(name: str) -> str:
    return "" if name.startswith(_UNNAMED) else name.strip()


def _index_columns(schema: pa.Schema) -> list[Any]:
    with suppress(*_BAD_METADATA):
        return list(schema.pandas_metadata["index_columns"])
    return []


def _range_index(schema: pa.Schema) -> tuple[str | None, range]:
    """An index that counts in even steps is stored in the metadata alone."""
    with suppress(*_BAD_METADATA):
        (index,) = _index_columns(schema)
        ids = range(index["start"], index["stop"], index["step"])
        if max(map(abs, (ids.start, ids.stop, ids.step))) < 2**62:
            return None if index["name"] is None else str(index["name"]), ids
    return None, range(0)


def _holds_ids(name: str | None, ids: range, schema: pa.Schema, context: Context) -> bool:
    options = context.options
    by_position = (options.row_field or "").isdigit() and (options.column_field or "").isdigit()
    if name is not None or not len(schema):
        return bool(len(schema)) and name not in schema.names and not by_position
    # With no name it may be what is left of the default index, as after `frame[100:]` or `frame[::2]`.
    has_own_ids = names_ids(schema.names[0]) or find_roles(schema.names) - {"value"}
    is_numeric = pa.types.is_primitive(schema.types[0]) and not pa.types.is_temporal(schema.types[0])
    if ids == range(len(ids)) or has_own_ids or options.asks_triples or not is_numeric:
        return False
    could_be_entries = len(schema) <= 4 and not any(map(pa.types.is_floating, schema.types[:2]))
    return options.asks_grid or options.layout == "table" or not could_be_entries


def _is_list(kind: pa.DataType) -> bool:
    is_list = pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)
    return is_list and not pa.types.is_nested(kind.value_type)


def _usable(column: Column, field: pa.Field) -> Column:
    """Numbers and times as they are, and anything else as the text that people know it by."""
    kind, marks = getattr(field.type, "storage_type", field.type), field.metadata or {}
    frequency = getattr(field.type, "freq", None)
    # Where pandas is not loaded, its type is known only by the field's metadata.
    if marks.get(b"ARROW:extension:name") == b"pandas.period":
        with suppress(*_BAD_METADATA):
            frequency = json.loads(marks[b"ARROW:extension:metadata"])["freq"]
    column = pa.chunked_array([getattr(chunk, "storage", chunk) for chunk in column.chunks], kind)
    if kind == pa.binary(16) or (isinstance(frequency, str) and kind == pa.int64()):
        coded = column.combine_chunks().dictionary_encode()
        texts = _periods(frequency, coded.dictionary) if frequency else _uuids(coded.dictionary)
        return pa.chunked_array([pa.array(texts, pa.string()).take(coded.indices)])
    if _is_list(kind):
        items, sizes = iter(as_texts(pc.list_flatten(column)).to_pylist()), pc.list_value_length(column)
        return pa.chunked_array(
            [[LIST_MARK.join(islice(items, n or 0)) for n in sizes.to_pylist()]], pa.string()
        )
    if pa.types.is_nested(kind):
        texts = ["" if cell is None else json.dumps(cell, default=str) for cell in column.to_pylist()]
        return pa.chunked_array([texts], pa.string())
    if pa.types.is_dictionary(kind):
        coded = [(chunk.indices.cast(pa.int32()), as_texts(chunk.dictionary)) for chunk in column.chunks]
        return pa.chunked_array([pa.DictionaryArray.from_arrays(*own) for own in coded])
    if pa.types.is_integer(kind) or pa.types.is_timestamp(kind) or kind in (pa.float32(), pa.float64()):
        return column
    return column.cast(pa.float32()) if kind == pa.float16() else pa.chunked_array([as_texts(column)])


def _uuids(cells: pa.Array) -> list[str]:
    # Sixteen bytes may also be text of a fixed width, which UUIDs next to never pass for.
    with suppress(pa.ArrowInvalid):
        if b"\0" not in b"".join(cells.to_pylist()):
            return cells.cast(pa.string()).to_pylist()
    return [str(UUID(bytes=cell)) for cell in cells.to_pylist()]


def _periods(frequency: str, cells: pa.Array) -> list[str]:
    """As pandas prints them. Each is stored as the number of periods since 1970."""
    numbers = cells.to_numpy()
    name, _, anchor = frequency.lstrip("0123456789").partition("-")
    if name == "Q":
        return [f"{1970 + number // 4}Q{number % 4 + 1}" for number in numbers.tolist()]
    if name == "W" and anchor in _WEEKDAYS:
        return [f"{end - 6}/{end}" for end in (7 * numbers + _WEEKDAYS.index(anchor) - 4).astype("M8[D]")]
    if name == "B":
        weeks, days = np.divmod(numbers + 3, 5)
        return list(map(str, (7 * weeks + days - 3).astype("M8[D]")))
    times = np.datetime_as_string(numbers.astype(f"M8[{_UNITS[name]}]")) if name in _UNITS else numbers
    return [str(time).replace("T", " ") + ":00" * (_UNITS.get(name) == "h") for time in times]
