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
from app.matrices.readers.read import opened
from app.matrices.readers.refusal import NOT_A_CELL, Refusal
from app.matrices.readers.tables.heading import Clues, table_of_records
from app.matrices.readers.tables.json_table import as_text, json_table
from app.matrices.readers.tables.text_table import LIST_MARK, TextTable, check_size


def read_text_table(path: Path, context: Context, clues: Clues, scratch: Path | None = None) -> TextTable:
    """Or raise a Refusal. Unpacked copies go under `scratch`, and are removed."""
    with opened(path, context, scratch) as plain:
        match context.read_as["format"]:
            case "delimited":
                limit = context.limits.line_bytes
                dialect = sniff_table_dialect(start_of(plain, limit), context.options)
                context.read_as["delimiter"] = dialect.delimiter
                return table_of_records(file_records(plain, dialect, limit), context, clues)
            case "xlsx":
                return table_of_records(sheet_records(plain, context), context, clues)
            case "json" | "jsonl":
                return json_table(plain, context, clues)
            case "parquet":
                return with_parquet(_table_of_batches, plain, context)
            case "arrow":
                return with_arrow(_table_of_batches, plain, context)
    detail = f"The file holds a matrix, not a table. Send {context.formats}."
    raise Refusal("unsupported_format", detail)


def _table_of_batches(schema: pa.Schema, batches: Iterator[pa.RecordBatch], context: Context) -> TextTable:
    names = shown_fields(schema)
    lists = {place for place, at in enumerate(names) if _is_plain_list(schema.types[at])}
    table = TextTable(list(names.values()), [[] for _ in names], [], lists)
    for batch in batches:
        before = len(table.lines)
        check_size(before + batch.num_rows, len(names), context)
        table.lines += range(before + 1, before + batch.num_rows + 1)
        for column, at in zip(table.columns, names, strict=True):
            column += _texts(batch.column(at))
    return table


def _is_plain_list(kind: pa.DataType) -> bool:
    is_list = pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)
    return is_list and not pa.types.is_nested(kind.value_type)


def _texts(cells: pa.Array) -> list[str]:
    if pa.types.is_dictionary(cells.type):
        distinct = [*_texts(cells.dictionary), ""]
        return [distinct[code] for code in cells.indices.cast(pa.int64()).fill_null(-1).to_pylist()]
    if _is_plain_list(cells.type):
        items, sizes = iter(_texts(cells.flatten())), pc.list_value_length(cells).fill_null(0).to_pylist()
        return [LIST_MARK.join(islice(items, size)) for size in sizes]
    if pa.types.is_nested(cells.type):
        return list(map(as_text, cells.to_pylist()))
    try:
        return [text.strip() for text in as_texts(cells).to_pylist()]
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        # Such as the bytes of an image.
        return [NOT_A_CELL + str(cells.type)] * len(cells)
