"""Writing a table as CSV, Parquet, xlsx or JSON lines. Every download of a table uses `write_table`."""

import codecs
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

from app.matrices.readers.cells import ESCAPE_MARK, escape_id, is_number, looks_like_formula
from app.matrices.readers.numbers import flags
from app.matrices.readers.refusal import Refusal
from core.entries import NO_TIME

TEXT, VALUE, TIME = pa.string(), pa.float32(), pa.timestamp("ms", "UTC")
SHEET_ROWS, SHEET_COLUMNS = 1_048_576, 16_384
# The background of a cell that `fill` has filled.
FILL_COLOUR = "FFF2CC"
# Other delimiters are quoted too, for spreadsheets set to split at them.
_NEEDS_QUOTES = re.compile(r'[,;|"\r\n\t]|^[#%\ufeff]')


class OutputColumn(NamedTuple):
    """A column's name and type. If it has `cells`, a batch gives positions in that list instead of values."""

    name: str
    # None lets Parquet infer the type from `cells`.
    type: pa.DataType | None
    cells: list[Any] | None = None


@dataclass(frozen=True)
class OutputTable:
    """A table that is written one batch of lines at a time. A batch has an array for each column.

    For CSV and xlsx, a batch's last array may be a matrix of values that covers all remaining columns.
    """

    columns: Sequence[OutputColumn]
    batches: Iterable[Sequence[np.ndarray]]
    # Notes for our own reader. In CSV each heads an empty column, and in Parquet each is a metadata key.
    marks: Sequence[str] = ()
    # The rest is for CSV, in which text that a spreadsheet would run as a formula is escaped.
    # Whether `ESCAPE_MARK` is then added, so that an upload of the file undoes the escaping.
    marks_escaping: bool = True
    # Whether text such as "-5" is a number, which needs no escaping, and not an id.
    has_numbers_as_text: bool = False
    # Whether text beyond ASCII calls for a byte order mark, without which Excel misreads UTF-8.
    for_excel: bool = False


def write_table(table: OutputTable, format: str, path: Path) -> None:
    """Write the table to a file. `format` is "csv", "parquet", "xlsx" or "jsonl"."""
    writers = {"csv": _write_csv, "parquet": _write_parquet, "xlsx": _write_xlsx, "jsonl": _write_jsonl}
    writers[format](table, path)


def csv_lines(columns: list[list[str]]) -> list[str]:
    """Return the CSV lines of columns of text, each of which starts with its name. Numbers stay numbers."""
    fields, escaped = _text_fields(columns, has_numbers=True)
    if escaped:
        fields.append(np.array([ESCAPE_MARK] + [""] * (len(columns[0]) - 1), object))
    return [",".join(cells) + "\n" for cells in zip(*fields, strict=True)]


def value_fields(values: np.ndarray) -> np.ndarray:
    """The shortest text of each value that reads back as the same float32, with no exponent. NaN is empty."""
    distinct, codes = np.unique(np.asarray(values, np.float32).ravel(), return_inverse=True)
    texts = pa.array(distinct).cast(pa.string())
    fields = np.array(texts.to_pylist(), object)
    for at in np.flatnonzero(flags(pc.match_substring(texts, "e"))):
        fields[at] = without_exponent(fields[at])
    # Readers parse to float64 and then round, which for a very few values lands on the neighbour.
    for at in np.flatnonzero(texts.cast(pa.float64()).to_numpy().astype(np.float32) != distinct):
        exact = without_exponent(repr(float(distinct[at]))).removesuffix(".0")
        fields[at] = "" if np.isnan(distinct[at]) else exact
    return fields[codes].reshape(values.shape)


def without_exponent(number: str) -> str:
    return f"{Decimal(number):f}" if "e" in number else number


def _write_csv(table: OutputTable, path: Path) -> None:
    names = [column.name for column in table.columns]
    listed = {k: column.cells for k, column in enumerate(table.columns) if column.cells is not None}
    (header, *fields), escaped = _text_fields([names, *listed.values()], table.has_numbers_as_text)
    texts = dict(zip(listed, fields, strict=True))
    marks = [*table.marks, *[ESCAPE_MARK] * (escaped and table.marks_escaping)]
    end = "," * len(marks) + "\n"
    with path.open("wb") as file:
        if table.for_excel and not all(map(str.isascii, chain(names, *listed.values()))):
            file.write(codecs.BOM_UTF8)
        file.write((",".join([*header, *marks]) + "\n").encode())
        for batch in table.batches:
            parts = [
                texts[k][array].tolist() if k in texts else _number_fields(array, table.columns[k].type)
                for k, array in enumerate(batch)
            ]
            if len(batch[0]):
                file.write((end.join(map(",".join, zip(*parts, strict=True))) + end).encode())


def _text_fields(lists: list[list[str]], has_numbers: bool) -> tuple[list[np.ndarray], bool]:
    """Return each list as quoted CSV fields, and whether they were escaped, which one formula does to all."""
    formulas = filter(looks_like_formula, chain.from_iterable(lists))
    if escaped := any(not (has_numbers and is_number(text)) for text in formulas):
        lists = [
            [text if has_numbers and is_number(text) else escape_id(text) for text in own] for own in lists
        ]
    quoted = (
        ['"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text for text in own]
        for own in lists
    )
    return [np.array(own, object) for own in quoted], escaped


def _number_fields(array: np.ndarray, type: pa.DataType) -> list[str]:
    """Return one CSV field for each line or, for a matrix of values, each line's fields already joined."""
    if type == VALUE:
        fields = value_fields(array).tolist()
        return fields if array.ndim == 1 else list(map(",".join, fields))
    if type == TIME:
        texts = np.datetime_as_string(array.view("datetime64[ms]"), timezone="UTC")
        texts[array == NO_TIME] = ""
        return texts.tolist()
    return list(map(str, array.tolist()))


def _write_parquet(table: OutputTable, path: Path) -> None:
    cells = [pa.array(column.cells or [], column.type) for column in table.columns]
    schema = pa.schema(
        [(column.name, own.type) for column, own in zip(table.columns, cells, strict=True)],
        dict.fromkeys(table.marks, "true") or None,
    )
    with parquet.ParquetWriter(path, schema, compression="zstd") as writer:
        for batch in table.batches:
            arrays = [
                own.take(array)
                if column.cells is not None
                else pa.array(array, column.type, mask=array == NO_TIME if column.type == TIME else None)
                for column, own, array in zip(table.columns, cells, batch, strict=True)
            ]
            writer.write_table(pa.table(arrays, schema=schema))


def _write_jsonl(table: OutputTable, path: Path) -> None:
    names = [column.name for column in table.columns]
    with path.open("w", encoding="utf-8", newline="") as file:
        for batch in table.batches:
            parts = [
                array.tolist() if column.cells is None else [column.cells[k] for k in array.tolist()]
                for column, array in zip(table.columns, batch, strict=True)
            ]
            records = (dict(zip(names, line, strict=True)) for line in zip(*parts, strict=True))
            file.writelines(json.dumps(record, ensure_ascii=False) + "\n" for record in records)


def _write_xlsx(table: OutputTable, path: Path) -> None:
    """Write a table that has one column of text and then a matrix of values, as the completed table does."""
    labels = table.columns[0].cells or []
    check_sheet_size(len(labels), len(table.columns) - 1)
    with new_workbook(path) as (_, sheet):
        for k, column in enumerate(table.columns):
            write_text(sheet, 0, k, column.name)
        lines = chain.from_iterable(
            zip(positions.tolist(), value_fields(values).tolist(), strict=True)
            for positions, values in table.batches
        )
        for row, (position, fields) in enumerate(lines, 1):
            write_text(sheet, row, 0, labels[position])
            for k, field in enumerate(fields, 1):
                if field:
                    sheet.write_number(row, k, float(field))


def check_sheet_size(rows: int, columns: int, option: str = "format") -> None:
    """Refuse a table that does not fit in a sheet. `option` is the parameter that chose xlsx."""
    if rows >= SHEET_ROWS or columns >= SHEET_COLUMNS:
        raise Refusal(
            "too_large_for_xlsx",
            f"The table has {rows} rows and {columns} columns, and a sheet holds "
            f"{SHEET_ROWS - 1} and {SHEET_COLUMNS - 1}. Ask for `{option}=csv`.",
            status=413,
        )


@contextmanager
def new_workbook(path: Path) -> Iterator[tuple[Any, Any]]:
    """An XlsxWriter workbook and its one sheet, whose rows must be written in order."""
    import xlsxwriter

    with xlsxwriter.Workbook(
        path, {"constant_memory": True, "tmpdir": path.parent, "use_zip64": True}
    ) as book:
        sheet = book.add_worksheet("completed")
        sheet.freeze_panes(1, 1)
        yield book, sheet


def write_text(sheet: Any, row: int, column: int, text: str, *style: Any) -> None:
    # A cell typed as text is never a formula. But XlsxWriter takes <r>…</r> for its own markup.
    if text.startswith("<r>") and text.endswith("</r>"):
        sheet.write_rich_string(row, column, text[:1], text[1:2], text[2:], *style)
    elif text:
        sheet.write_string(row, column, text, *style)
