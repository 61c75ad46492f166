"""A filled table in another format than its own, or its draws in any."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

from app.matrices.readers.records import distinct_names
from app.matrices.readers.refusal import NOT_A_CELL
from app.matrices.table_writer import FILL_COLOUR, check_sheet_size, csv_lines, new_workbook, write_text
from app.models.filling.fills import Cells, Filled

_NUMBER = r"^-?[0-9]+(\.[0-9]+)?$"


def write_converted(filled: Filled, format: str, target: Path) -> None:
    names = [name.replace(NOT_A_CELL, "") for name in (*filled.table.names, *filled.added)]
    fields = [_merged(filled, at, format != "delimited") for at in range(len(filled.table.names))]
    fills = {at: own.texts for at, own in filled.fills.items()}
    _write(names, any(filled.table.names), [*fields, *filled.added.values()], fills, format, target)


def write_draws(copies: Sequence[Filled], format: str, target: Path) -> None:
    """Write the copies one below another, numbered from 1 in a first field."""
    table = copies[0].table
    numbers = np.arange(1, len(copies) + 1).repeat(len(table.lines))
    fields, fills = [Cells(pa.array(numbers).cast(pa.string()), True)], {}
    for at in range(len(table.names)):
        parts = [_merged(copy, at, True) for copy in copies]
        fields.append(Cells(pa.concat_arrays([own.texts for own in parts]), parts[0].are_numbers))
        if at in copies[0].fills:
            fills[at + 1] = pa.concat_arrays([copy.fills[at].texts for copy in copies])
    names = [name.replace(NOT_A_CELL, "") for name in table.names]
    names = names if any(names) else list(map(str, range(len(names))))
    _write(["draw", *names], True, fields, fills, format, target)


def _write(
    names: list[str],
    has_header: bool,
    fields: list[Cells],
    fills: dict[int, pa.Array],
    format: str,
    target: Path,
) -> None:
    header = names if has_header else []
    if format == "xlsx":
        _write_sheet(header, fields, fills, target)
    elif format == "delimited":
        columns = [header[at : at + 1] + own.texts.fill_null("").to_pylist() for at, own in enumerate(fields)]
        text = "".join(csv_lines(columns))
        # Without the mark, Excel takes UTF-8 for the local code page.
        target.write_text(text, "utf-8" if text.isascii() else "utf-8-sig", newline="")
    else:
        labels = distinct_names([name or str(at) for at, name in enumerate(names)])
        _write_typed(pa.table(list(map(_typed, fields)), labels), format, target)


def _write_typed(table: pa.Table, format: str, target: Path) -> None:
    if format == "json":
        target.write_bytes(orjson.dumps(table.to_pylist()))
    elif format == "jsonl":
        target.write_bytes(b"".join(orjson.dumps(record) + b"\n" for record in table.to_pylist()))
    elif format == "arrow":
        with pa.ipc.new_file(str(target), table.schema) as writer:
            writer.write_table(table)
    else:
        parquet.write_table(table, target)


def _merged(filled: Filled, at: int, respell: bool) -> Cells:
    """A field with its fills. With `respell`, its known numbers are spelled as those are."""
    texts = pc.replace_substring(filled.table.columns[at], NOT_A_CELL, "")
    if (fills := filled.fills.get(at)) is None:
        return Cells(texts, False)
    if fills.are_numbers and respell and not filled.columns[at].field.levels:
        texts = pc.coalesce(filled.columns[at].spelled, texts)
    return Cells(pc.coalesce(fills.texts, texts), fills.are_numbers)


def _typed(cells: Cells) -> pa.Array:
    if cells.are_numbers and pc.all(pc.match_substring_regex(cells.texts, _NUMBER)).as_py():
        is_whole = pc.all(pc.match_substring_regex(cells.texts, r"^-?[0-9]{1,18}$")).as_py()
        return cells.texts.cast(pa.int64() if is_whole else pa.float64())
    return pc.if_else(pc.equal(cells.texts, ""), None, cells.texts)


def _write_sheet(header: list[str], fields: list[Cells], fills: dict[int, pa.Array], target: Path) -> None:
    check_sheet_size(len(fields[0].texts), len(fields) - 1, "to")
    numbers = [
        pc.and_(pc.match_substring_regex(own.texts, _NUMBER), own.are_numbers).to_pylist() for own in fields
    ]
    marks = {at: own.is_valid().to_pylist() for at, own in fills.items()}
    with new_workbook(target) as (book, sheet):
        marked = book.add_format({"bg_color": f"#{FILL_COLOUR}"})
        for at, name in enumerate(header):
            write_text(sheet, 0, at, name)
        for record, texts in enumerate(zip(*(own.texts.to_pylist() for own in fields), strict=True)):
            for at, text in enumerate(texts):
                row, style = record + bool(header), [marked] if at in marks and marks[at][record] else []
                if numbers[at][record]:
                    sheet.write_number(row, at, float(text), *style)
                else:
                    write_text(sheet, row, at, text or "", *style)
