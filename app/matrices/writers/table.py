"""The completed table, as CSV and xlsx. `blocks` are consecutive rows of it, with every column."""

import codecs
from collections.abc import Iterable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from app.matrices.readers.refusal import Refusal
from app.matrices.readers.text.id_text import ESCAPE_MARK, looks_like_formula
from app.matrices.writers.csv_text import id_fields, value_fields

SHEET_ROWS, SHEET_COLUMNS = 1_048_576, 16_384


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
    if len(row_ids) >= SHEET_ROWS or len(column_ids) >= SHEET_COLUMNS:
        raise Refusal(
            "too_large_for_xlsx",
            f"The table has {len(row_ids)} rows and {len(column_ids)} columns, and a sheet holds "
            f"{SHEET_ROWS - 1} and {SHEET_COLUMNS - 1}. Ask for `format=csv`.",
            status=413,
        )
    return _workbook([corner or "", *column_ids], row_ids, blocks)


def _rows(blocks: Iterable[np.ndarray]) -> Iterator[list[list[str]]]:
    for block in blocks:
        step = max(1, (1 << 15) // max(block.shape[1], 1))
        for start in range(0, len(block), step):
            yield value_fields(block[start : start + step]).tolist()


def _workbook(top: list[str], row_ids: list[str], blocks: Iterable[np.ndarray]) -> Iterator[bytes]:
    import xlsxwriter

    with TemporaryDirectory(prefix="a2bas-table-") as folder:
        path = Path(folder) / "completed.xlsx"
        with xlsxwriter.Workbook(
            path, {"constant_memory": True, "tmpdir": folder, "use_zip64": True}
        ) as book:
            sheet = book.add_worksheet("completed")
            sheet.freeze_panes(1, 1)

            def write_id(row: int, column: int, text: str) -> None:
                # A cell typed as text is never a formula. But XlsxWriter takes <r>…</r> for its own markup.
                if text.startswith("<r>") and text.endswith("</r>"):
                    sheet.write_rich_string(row, column, text[:1], text[1:2], text[2:])
                elif text:
                    sheet.write_string(row, column, text)

            for column, text in enumerate(top):
                write_id(0, column, text)
            for row, fields in enumerate((fields for rows in _rows(blocks) for fields in rows), 1):
                write_id(row, 0, row_ids[row - 1])
                for column, field in enumerate(fields, 1):
                    if field:
                        sheet.write_number(row, column, float(field))
        with path.open("rb") as file:
            yield from iter(lambda: file.read(1 << 20), b"")
