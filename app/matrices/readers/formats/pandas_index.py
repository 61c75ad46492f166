"""A pandas frame's index. One that counts in even steps is stored in the file's metadata alone."""

import json
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from app.matrices.readers.detection.names import find_roles, names_ids
from app.matrices.readers.options import ReadOptions

_UNNAMED = "__index_level_"
_BAD_METADATA = (ValueError, TypeError, KeyError, RecursionError)
# Triples with a time.
_WIDEST_ENTRIES = 4


def index_fields(schema: pa.Schema) -> list[int]:
    """pandas stores a frame's index last, and shows it first."""
    stored = _index_columns(schema)
    return [at for at, name in enumerate(schema.names) if name in stored]


def shown_fields(schema: pa.Schema) -> dict[int, str]:
    """Each field's position and name, in the order that pandas shows them."""
    names = ["" if name.startswith(_UNNAMED) else name.strip() for name in schema.names]
    return {at: names[at] for at in (*index_fields(schema), *range(len(schema)))}


def with_range_index(
    schema: pa.Schema, batches: Iterator[pa.RecordBatch], options: ReadOptions, count_rows: Callable[[], int]
) -> tuple[pa.Schema, Iterator[pa.RecordBatch]]:
    """With such an index as a field, stored like any other, if it holds the frame's ids."""
    name, ids = _range_index(schema)
    # A table that was cut in Arrow keeps the metadata of the whole.
    if not ids or not _holds_ids(name, ids, schema, options) or len(ids) != count_rows():
        return schema, batches
    field = pa.field(f"{_UNNAMED}0__" if name is None else name, pa.int64())
    described = json.dumps(schema.pandas_metadata | {"index_columns": [field.name]})
    indexed = schema.append(field).with_metadata(schema.metadata | {b"pandas": described})

    def each_batch() -> Iterator[pa.RecordBatch]:
        before = 0
        for batch in batches:
            own = ids.start + ids.step * np.arange(before, before + batch.num_rows)
            before += batch.num_rows
            yield pa.RecordBatch.from_arrays([*batch.columns, pa.array(own)], schema=indexed)

    return indexed, each_batch()


def _index_columns(schema: pa.Schema) -> list[Any]:
    try:
        return list(schema.pandas_metadata["index_columns"])
    except _BAD_METADATA:
        return []


def _range_index(schema: pa.Schema) -> tuple[str | None, range]:
    try:
        (index,) = _index_columns(schema)
        ids = range(index["start"], index["stop"], index["step"])
        if max(map(abs, (ids.start, ids.stop, ids.step))) < 2**62:
            return None if index["name"] is None else str(index["name"]), ids
    except _BAD_METADATA:
        pass
    return None, range(0)


def _holds_ids(name: str | None, ids: range, schema: pa.Schema, options: ReadOptions) -> bool:
    roles = (options.row_field, options.column_field, options.value_field)
    if not len(schema) or name in schema.names or all(role and role.isdigit() for role in roles[:2]):
        return False
    if name is not None:
        return True
    # With no name it may be what is left of the default index, as after `frame[100:]` or `frame[::2]`.
    first = schema.field(0)
    has_own_ids = names_ids(first.name) or {"row", "column"} & set(find_roles(schema.names))
    if ids == range(len(ids)) or has_own_ids or options.asks_triples or not _is_numeric(first.type):
        return False
    could_be_entries = len(schema) <= _WIDEST_ENTRIES and not any(map(pa.types.is_floating, schema.types[:2]))
    return options.asks_grid or options.layout == "table" or not could_be_entries


def _is_numeric(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind)
