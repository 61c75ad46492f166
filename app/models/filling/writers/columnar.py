"""Fills in Parquet and Arrow, whose fields keep their types."""

from contextlib import suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

from app.matrices.readers.formats.columnar import ColumnarSource
from app.matrices.readers.unpack import head_of
from app.models.filling.fills import Cells, Filled
from app.models.filling.writers.original import Original


def write_columnar(filled: Filled, original: Original, target: Path) -> None:
    plain, context = original.plain, original.context
    if context.read_as["format"] == "parquet":
        # Spark's times reach beyond what nanoseconds hold, and it reads only its own type back as they were.
        with parquet.ParquetFile(plain, coerce_int96_timestamp_unit="us") as file:
            table, has_int96 = file.read(), any(own.physical_type == "INT96" for own in file.schema)
        parquet.write_table(_with_fills(table, filled), target, use_deprecated_int96_timestamps=has_int96)
        return
    is_file = head_of(plain, 6) == b"ARROW1"
    with pa.OSFile(str(plain)) as source:
        table = _with_fills((pa.ipc.open_file if is_file else pa.ipc.open_stream)(source).read_all(), filled)
    with (pa.ipc.new_file if is_file else pa.ipc.new_stream)(str(target), table.schema) as writer:
        writer.write_table(table.unify_dictionaries())


def _with_fills(table: pa.Table, filled: Filled) -> pa.Table:
    source = filled.table.source
    assert isinstance(source, ColumnarSource)
    # Records that were not read, such as a last line of totals, stay as they are.
    records = pc.index_in(pa.array(range(1, table.num_rows + 1)), pa.array(filled.table.lines, pa.int64()))
    for position, cells in filled.fills.items():
        if cells.texts.null_count < len(cells.texts):
            at = source.stored[position]
            column = _merged(
                table.column(at).combine_chunks(), Cells(cells.texts.take(records), cells.are_numbers)
            )
            table = table.set_column(at, table.field(at).with_type(column.type), column)
    for name, cells in filled.added.items():
        table = table.append_column(name, cells.texts.take(records).cast(pa.float64()))
    return table


def _merged(column: pa.Array, cells: Cells) -> pa.Array:
    kind = column.type
    if pa.types.is_dictionary(kind):
        plain = _merged(column.dictionary.take(column.indices), cells)
        levels = pc.unique(pa.concat_arrays([column.dictionary.cast(plain.type), plain.drop_null()]))
        codes = pc.index_in(plain, levels, skip_nulls=True)
        fits = len(levels) < 2 ** (kind.index_type.bit_width - 1)
        return pa.DictionaryArray.from_arrays(
            codes.cast(kind.index_type) if fits else codes, levels, ordered=kind.ordered
        )
    fills = cells.texts.cast(pa.float64()) if cells.are_numbers else cells.texts
    for given in (cells.texts, pc.round(fills) if cells.are_numbers else fills):
        with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return _chosen(given.cast(kind), column)
    # A field whose type cannot hold the fills, such as one of nulls alone, takes theirs.
    return _chosen(fills, column.cast(fills.type))


def _chosen(fills: pa.Array, column: pa.Array) -> pa.Array:
    if pa.types.is_string_view(column.type):
        return _chosen(fills.cast(pa.string()), column.cast(pa.string())).cast(column.type)
    return pc.if_else(fills.is_valid(), fills, column)
