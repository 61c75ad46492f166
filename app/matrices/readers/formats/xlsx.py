"""Excel workbooks, through fastexcel."""

import re
import zipfile
from collections.abc import Iterator
from pathlib import Path

import fastexcel
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.matrices.readers.context import Context
from app.matrices.readers.gathering.table import read_table
from app.matrices.readers.refusal import NOT_A_CELL, Refusal, damaged, listed, shown
from app.matrices.readers.result import Reading
from app.matrices.readers.text.cells import Record
from app.matrices.readers.text.numbers import flags

_CELL = re.compile(rb"""\sr=["']([A-Za-z]+)([0-9]+)["'][^<>]{0,200}(?<!/)>""")
# A sheet is held whole and dense, and one of its cells takes about as much memory as this many entries.
_ENTRIES_A_CELL = 2


def read_xlsx(path: Path, context: Context) -> Reading:
    return read_table(sheet_records(path, context), context)


def sheet_records(path: Path, context: Context) -> Iterator[Record]:
    _check_extent(path, context)
    try:
        # From a path, fastexcel would tell the format by the file's name.
        book = fastexcel.read_excel(path.read_bytes())
        name = _choose_sheet(book, context)
        texts, errors = _load(book, name, "string").to_arrow_with_errors()
        numbers = _load(book, name, "float").to_arrow()
    except fastexcel.FastExcelError as error:
        raise damaged("xlsx", error) from error
    except BaseException as error:
        # A panic in the Rust parser is no Exception, and its class cannot be imported.
        if type(error).__name__ != "PanicException":
            raise
        raise damaged("xlsx", error) from error
    context.read_as["sheet"] = name
    failed = {error.offset_position: error.detail for error in (errors.errors if errors else [])}
    return _records(texts, numbers, failed)


def _load(book: fastexcel.ExcelReader, name: str, kind: str) -> fastexcel.ExcelSheet:
    return book.load_sheet(name, header_row=None, skip_rows=0, dtypes=kind)  # type: ignore[call-overload]


def _check_extent(path: Path, context: Context) -> None:
    """One stray cell at XFD1048576 would make the parser ask for 500 GB, and abort."""
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            height = width = 0
            with archive.open(member) as file:
                tail = b""
                while block := file.read(1 << 20):
                    found = _CELL.findall(tail + block)
                    tail = block[-500:]
                    height = max([height, *(int(row[:20]) for row in {row for _, row in found})])
                    width = max([width, *map(_column_number, {letters for letters, _ in found})])
                    if height * width * _ENTRIES_A_CELL > context.limits.entries:
                        raise Refusal(
                            "too_many_entries",
                            f"A sheet spans {height} rows and {width} columns, more than memory holds "
                            "(A2BAS_MAX_MEMORY_BYTES). Remove any stray cell, or save it as CSV.",
                            status=413,
                        )


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters[:9].upper())))


def _choose_sheet(book: fastexcel.ExcelReader, context: Context) -> str:
    names, wanted = book.sheet_names, context.options.sheet
    if wanted is not None:
        by_position = {str(position): name for position, name in enumerate(names)}
        known = by_position | {name.casefold(): name for name in names}
        if wanted.casefold() not in known:
            raise Refusal("unknown_sheet", f"`sheet` is {shown(wanted)}, but the sheets are {listed(names)}.")
        return known[wanted.casefold()]
    if len(names) == 1:
        return names[0]
    filled, tables = [], []
    for name in names:
        sheet = _load(book, name, "float")
        if sheet.visible == "visible" and sheet.width:
            filled.append(name)
            # A cover or a page of notes has next to no numbers.
            numbers = sum(len(c) - c.null_count for c in sheet.to_arrow().columns)
            if (sheet.width > 2 and numbers > 1) if context.seeks_entries else sheet.width > 1:
                tables.append(name)
    ratings = [name for name in tables if name.casefold() == "ratings" and context.seeks_entries]
    choices = ratings or tables or filled
    if not choices:
        raise Refusal("empty_file", "The workbook is empty.")
    if len(choices) > 1:
        raise Refusal("ambiguous_sheet", f"The sheets {listed(choices)} hold data. Choose one with `sheet`.")
    return choices[0]


def _records(
    texts: pa.RecordBatch, numbers: pa.RecordBatch, failed: dict[tuple[int, int], str]
) -> Iterator[Record]:
    columns = [_exact(*pair) for pair in zip(texts.columns, numbers.columns, strict=True)]
    step = max(1, (1 << 17) // max(len(columns), 1))
    errors: dict[int, list[tuple[int, str]]] = {}
    for (row, column), detail in failed.items():
        # #N/A is Excel's word for unknown. Any other error is a bad value, not a blank.
        if "Error(NA)" not in detail:
            errors.setdefault(row, []).append((column, NOT_A_CELL + detail.rpartition(" ")[2].strip("'")))
    started = False
    for start in range(0, texts.num_rows, step):
        for row, found in enumerate(
            zip(*(c.slice(start, step).to_pylist() for c in columns), strict=True), start
        ):
            cells = list(found)
            for column, text in errors.get(row, ()):
                cells[column] = text
            # Empty rows above a table are a margin, as empty columns beside it are.
            if started := started or any(cells):
                yield Record(row + 1, cells)


def _exact(texts: pa.Array, numbers: pa.Array) -> pa.Array:
    """As text, fastexcel rounds a number to nine decimals; as numbers, it turns the id `007` into 7."""
    texts = texts.fill_null("")
    rounded = pc.if_else(pc.match_substring_regex(texts, r"^-?[0-9]+(\.[0-9]{1,9})?$"), texts, None)
    differs = flags(pc.not_equal(rounded.cast(pa.float64()), numbers))
    return pc.if_else(differs, numbers.cast(pa.string()), texts) if np.any(differs) else texts
