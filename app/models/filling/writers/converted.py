"""A filled table in another format than its own."""

from pathlib import Path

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
    fields = [*(_merged(filled, at, format) for at in range(len(filled.table.names))), *filled.added.values()]
    header = names if any(filled.table.names) else []
    if format == "xlsx":
        _write_sheet(header, fields, filled, target)
    elif format in ("parquet", "json"):
        labels = distinct_names([name or str(at) for at, name in enumerate(names)])
        table = pa.table(list(map(_typed, fields)), labels)
        if format == "json":
            target.write_bytes(orjson.dumps(table.to_pylist()))
        else:
            parquet.write_table(table, target)
    else:
        columns = [header[at : at + 1] + own.texts.fill_null("").to_pylist() for at, own in enumerate(fields)]
        text = "".join(csv_lines(columns))
        # Without the mark, Excel takes UTF-8 for the local code page.
        target.write_text(text, "utf-8" if text.isascii() else "utf-8-sig", newline="")


def _merged(filled: Filled, at: int, format: str) -> Cells:
    texts = pc.replace_substring(filled.table.columns[at], NOT_A_CELL, "")
    if (fills := filled.fills.get(at)) is None:
        return Cells(texts, False)
    if fills.are_numbers and format != "delimited" and not filled.columns[at].field.levels:
        texts = pc.coalesce(filled.columns[at].spelled(), texts)
    return Cells(pc.coalesce(fills.texts, texts), fills.are_numbers)


def _typed(cells: Cells) -> pa.Array:
    if cells.are_numbers and pc.all(pc.match_substring_regex(cells.texts, _NUMBER)).as_py():
        is_whole = pc.all(pc.match_substring_regex(cells.texts, r"^-?[0-9]{1,18}$")).as_py()
        return cells.texts.cast(pa.int64() if is_whole else pa.float64())
    return pc.if_else(pc.equal(cells.texts, ""), None, cells.texts)


def _write_sheet(header: list[str], fields: list[Cells], filled: Filled, target: Path) -> None:
    check_sheet_size(len(filled.table.lines), len(fields) - 1, "to")
    numbers = [
        pc.and_(pc.match_substring_regex(own.texts, _NUMBER), own.are_numbers).to_pylist() for own in fields
    ]
    marks = {at: own.texts.is_valid().to_pylist() for at, own in filled.fills.items()}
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
