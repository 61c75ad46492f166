"""The completed table, as CSV and xlsx. `blocks` are consecutive rows of it, with every column."""

import codecs
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from app.matrices.readers.refusal import Refusal
from app.matrices.readers.text.id_text import ESCAPE_MARK, looks_like_formula
from app.matrices.writers.csv_text import id_fields, value_fields

SHEET_ROWS, SHEET_COLUMNS = 1_048_576, 16_384
# The background of a cell that `fill` has filled.
FILL_COLOUR = "FFF2CC"


def table_csv(
    corner: str | None, row_ids: list[str], column_ids: list[str], blocks: Iterable[np.ndarray]
) -> Iterator[bytes]:
    top = [corner or "", *column_ids]
    escaped = any(map(looks_like_formula, top + row_ids))
    # Without the mark, Excel takes UTF-8 for the local code page.
    start = b"" if all(map(str.isascii, top + row_ids)) else codecs.BOM_UTF8
    yield start + (",".join([*id_fields(top, escaped), *[ESCAPE_MARK] * escaped]) + "\n").encode()
    end = ",\n" if escaped else "\n"
    side = iter(id_fields(row_ids, escaped))
    for rows in _rows(blocks):
        yield "".join(f"{next(side)},{','.join(fields)}{end}" for fields in rows).encode()


def table_xlsx(
    corner: str | None, row_ids: list[str], column_ids: list[str], blocks: Iterable[np.ndarray]
) -> Iterator[bytes]:
    """Refuses a table too large for a sheet when called, before any byte is sent."""
    check_sheet_size(len(row_ids), len(column_ids))
    return _workbook([corner or "", *column_ids], row_ids, blocks)


def check_sheet_size(rows: int, columns: int, option: str = "format") -> None:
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


def _rows(blocks: Iterable[np.ndarray]) -> Iterator[list[list[str]]]:
    for block in blocks:
        step = max(1, (1 << 15) // max(block.shape[1], 1))
        for start in range(0, len(block), step):
            yield value_fields(block[start : start + step]).tolist()


def _workbook(top: list[str], row_ids: list[str], blocks: Iterable[np.ndarray]) -> Iterator[bytes]:
    with TemporaryDirectory(prefix="a2bas-table-") as folder:
        path = Path(folder) / "completed.xlsx"
        with new_workbook(path) as (_, sheet):
            for column, text in enumerate(top):
                write_text(sheet, 0, column, text)
            for row, fields in enumerate((fields for rows in _rows(blocks) for fields in rows), 1):
                write_text(sheet, row, 0, row_ids[row - 1])
                for column, field in enumerate(fields, 1):
                    if field:
                        sheet.write_number(row, column, float(field))
        with path.open("rb") as file:
            yield from iter(lambda: file.read(1 << 20), b"")
