"""From a file in any format that has fields, to a table of text."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from app.matrices.readers.context import Context
from app.matrices.readers.detection.dialect import sniff_table_dialect
from app.matrices.readers.formats.columnar import shown_fields, with_arrow, with_parquet
from app.matrices.readers.formats.delimited import file_records, start_of
from app.matrices.readers.formats.xlsx import sheet_records
from app.matrices.readers.gathering.id_codes import as_texts
from app.matrices.readers.refusal import NOT_A_CELL, Refusal
from app.matrices.readers.tables.heading import Clues, table_of_records
from app.matrices.readers.tables.json_table import as_text, json_table
from app.matrices.readers.tables.text_table import LIST_MARK, TextTable, check_size, text_column
from app.matrices.readers.text.lines import Dialect
from app.matrices.readers.text.numbers import WHITESPACE


def read_text_table(plain: Path, context: Context, clues: Clues) -> TextTable:
    """From a file that has been `opened`."""
    match context.read_as["format"]:
        case "delimited":
            dialect = table_dialect(plain, context)
            context.read_as["delimiter"] = dialect.delimiter
            return table_of_records(file_records(plain, dialect, context.limits.line_bytes), context, clues)
        case "xlsx":
            return table_of_records(sheet_records(plain, context), context, clues)
        case "json" | "jsonl":
            return json_table(plain, context, clues)
        case "parquet":
            return with_parquet(_table_of_batches, plain, context)
        case "arrow":
            return with_arrow(_table_of_batches, plain, context)
    detail = "The file holds a matrix, not a table. Send delimited text, JSON, Parquet, Arrow or xlsx."
    raise Refusal("unsupported_format", detail)


def table_dialect(plain: Path, context: Context) -> Dialect:
    return sniff_table_dialect(start_of(plain, context.limits.line_bytes), context.options)


def _table_of_batches(schema: pa.Schema, batches: Iterator[pa.RecordBatch], context: Context) -> TextTable:
    names = shown_fields(schema)
    parts, count = [[text_column([])] for _ in names], 0
    for batch in batches:
        check_size(count := count + batch.num_rows, len(names), context)
        for own, at in zip(parts, names, strict=True):
            own.append(_texts(batch.column(at)))
    lists = {place for place, at in enumerate(names) if _is_plain_list(schema.types[at])}
    return TextTable(list(names.values()), list(map(pa.concat_arrays, parts)), [*range(1, count + 1)], lists)


def _is_plain_list(kind: pa.DataType) -> bool:
    is_list = pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)
    return is_list and not pa.types.is_nested(kind.value_type)


def _texts(cells: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(cells.type):
        return _texts(cells.dictionary).take(cells.indices).fill_null("")
    if _is_plain_list(cells.type):
        items, sizes = iter(_texts(cells.flatten()).to_pylist()), pc.list_value_length(cells).fill_null(0)
        return text_column([LIST_MARK.join(islice(items, size)) for size in sizes.to_pylist()])
    if pa.types.is_nested(cells.type):
        return text_column(list(map(as_text, cells.to_pylist())))
    try:
        return pc.utf8_trim(_spelled(cells), WHITESPACE)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        # Such as the bytes of an image.
        return text_column([NOT_A_CELL + str(cells.type)] * len(cells))


def _spelled(cells: pa.Array) -> pa.Array:
    """Arrow spells floats many times as fast, but gives large whole ones an exponent, as no id has."""
    if cells.type in (pa.float32(), pa.float64()) and (pc.max(pc.abs(cells)).as_py() or 0) < 1e9:
        return pc.if_else(pc.is_nan(cells), "", cells.cast(pa.string())).fill_null("")
    return as_texts(cells)
