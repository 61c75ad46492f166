"""Excel workbooks, through fastexcel, and the formulas and merged cells that it does not report."""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import fastexcel
import pyarrow as pa
import pyarrow.compute as pc
from lxml import etree
from xlsxwriter.utility import xl_cell_to_rowcol

from app.matrices.readers.context import Context
from app.matrices.readers.refusal import NOT_A_CELL, Refusal, damaged, listed, shown
from app.matrices.readers.table import Formula, Head, Record, Source

XML_ERRORS = (
    etree.XMLSyntaxError,
    KeyError,
    IndexError,
    ValueError,
    AttributeError,
    TypeError,
    StopIteration,
)
_PARSER = etree.XMLParser(resolve_entities=False, no_network=True, huge_tree=True)
_CELL = re.compile(rb"""\sr=["']([A-Za-z]+)([0-9]+)["'][^<>]{0,200}(?<!/)>""")
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]{1,3}\d{1,7}:[A-Z]{1,3}\d{1,7})""")
_RANGE = re.compile(r"(?<![\w!.])\$?[A-Z]{1,3}\$?\d{1,7}(?::\$?[A-Z]{1,3}\$?\d{1,7})?(?![\w(])")
_OWN_FIELD = re.compile(r"\w*\[(?:\[#This Row\],|@)\[?([^\]]+)\]\]?")


class WorkbookSource(Source):
    def __init__(self, path: Path, context: Context) -> None:
        super().__init__(context)
        try:
            _check_extent(path, context)
            # From a path, fastexcel would tell the format by the file's name.
            book = fastexcel.read_excel(path.read_bytes())
            name = context.read_as["sheet"] = _choose_sheet(book, context)
            texts, errors = (sheet := _load(book, name, "string")).to_arrow_with_errors()
            self._columns = list(map(_exact, texts.columns, _load(book, name, "float").to_arrow().columns))
            # fastexcel leaves out the empty columns before the table.
            self.margin = sheet.selected_columns[0].absolute_index if sheet.width else 0
            with zipfile.ZipFile(path) as archive:
                self._xml = archive.read(part_paths(archive, name)[0])
        except BaseException as error:
            # A panic in the Rust parser is no Exception, and its class cannot be imported.
            if isinstance(error, (fastexcel.FastExcelError, *XML_ERRORS)) or "Panic" in type(error).__name__:
                raise damaged("xlsx", error) from error
            raise
        # By line and field. #N/A is Excel's word for unknown, and any other error is a bad value.
        self._changed: dict[int, dict[int, str]] = {}
        for failed in errors.errors if errors else []:
            if "Error(NA)" not in failed.detail:
                row, at = failed.offset_position
                self._changed.setdefault(row + 1, {})[at] = NOT_A_CELL + failed.detail.rpartition(" ")[
                    2
                ].strip("'")
        self._hidden: list[tuple[int, int]] = []
        for lines, fields in (self._span(ref.decode()) for ref in _MERGED.findall(self._xml)):
            context.check_size(len(self._hidden) + len(lines) * len(fields), "merged cells")
            self._hidden += list(product(lines, fields))[1:]
            # A cell that is merged downwards belongs to each of its lines.
            for line in lines[1:] if fields else ():
                self._changed.setdefault(line, {})[fields[0]] = self._columns[fields[0]][lines[0] - 1].as_py()

    def records(self) -> Iterator[Record]:
        started, step = False, max(1, (1 << 17) // max(len(self._columns), 1))
        for start in range(0, len(self._columns[0]) if self._columns else 0, step):
            rows = zip(*(column.slice(start, step).to_pylist() for column in self._columns), strict=True)
            for line, cells in enumerate(map(list, rows), start + 1):
                for at, text in self._changed.get(line, {}).items():
                    cells[at] = text
                # Empty rows above a table are a margin, as empty columns beside it are.
                if started := started or any(cells):
                    yield Record(line, cells)

    def formulas(self, head: Head) -> dict[tuple[int, int], Formula]:
        found, shared = dict.fromkeys(self._hidden, Formula()), {}
        try:
            for tag in parse_xml(self._xml).iter("{*}f") if re.search(rb"[<:]f[ >]", self._xml) else ():
                is_array, cell = tag.get("t") == "array", tag.getparent().get("r")
                lines, fields = self._span(tag.get("ref") if is_array else cell or "A0")
                if tag.text and lines and fields:
                    shared[tag.get("si")] = self._formula(tag.text, lines, fields[0], head), fields[0]
                # A shared formula is spelled out once, and moves with its cell.
                for line, at in product(lines, fields):
                    own, origin = shared.get(tag.get("si"), (Formula(is_local=False), at))
                    found[line, at] = own._replace(
                        inputs=[k + (at - origin) * (not is_array) for k in own.inputs]
                    )
        except XML_ERRORS as error:
            raise damaged("xlsx", error) from error
        return found

    def _formula(self, text: str, lines: range, at: int, head: Head) -> Formula:
        text = re.sub(r'"[^"]*"', "", text)
        spans = [self._span(ref.replace("$", "")) for ref in _RANGE.findall(text)]
        inputs = [k for own, fields in spans if own == lines for k in fields]
        inputs += [head.names.index(name) for name in _OWN_FIELD.findall(text) if name in head.names]
        # What is left once references and functions are gone may name another sheet or a range.
        rest = re.sub(r"[\w.]+\(|TRUE|FALSE", "", _RANGE.sub("", _OWN_FIELD.sub("", text)))
        is_local = all(own == lines for own, _ in spans) and not re.search(r"[^\W\d]", rest)
        sums_lines = any(len(own) > 1 and at in fields and own != lines for own, fields in spans)
        return Formula(inputs, is_local, sums_lines or text.startswith("SUBTOTAL("))

    def _span(self, ref: str) -> tuple[range, range]:
        """The lines and the fields of a range such as B2:C9, within the table."""
        (top, left), (bottom, right) = map(xl_cell_to_rowcol, (ref.partition(":")[0], ref.rpartition(":")[2]))
        height, width = len(self._columns[0]) if self._columns else 0, len(self._columns)
        fields = range(max(left - self.margin, 0), min(right + 1 - self.margin, width))
        return range(top + 1, min(bottom + 1, height) + 1), fields


def parse_xml(data: bytes) -> Any:
    return etree.fromstring(data, _PARSER)


def part_paths(book: zipfile.ZipFile, name: str) -> tuple[str, str | None]:
    """The paths of a sheet and of the styles, within a workbook."""
    links = parse_xml(book.read("xl/_rels/workbook.xml.rels")).findall("{*}Relationship")
    paths = {own.get("Id"): posixpath.normpath(posixpath.join("/xl", own.get("Target")))[1:] for own in links}
    sheets = parse_xml(book.read("xl/workbook.xml")).iterfind("{*}sheets/{*}sheet")
    sheet = next(own for own in sheets if own.get("name") == name)
    styles = (paths[own.get("Id")] for own in links if own.get("Type").endswith("/styles"))
    return next(paths[link] for key, link in sheet.items() if key.endswith("}id")), next(styles, None)


def _load(book: fastexcel.ExcelReader, name: str, kind: str) -> fastexcel.ExcelSheet:
    return book.load_sheet(name, header_row=None, skip_rows=0, dtypes=kind)  # type: ignore[call-overload]


def _check_extent(path: Path, context: Context) -> None:
    """A sheet is held whole and dense, so one stray cell at XFD1048576 would make the parser abort."""
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            height, width, tail = 0, 0, b""
            with archive.open(member) as file:
                while block := file.read(1 << 20):
                    found, tail = _CELL.findall(tail + block), block[-500:]
                    height = max([height, *(int(row[:20]) for row in {row for _, row in found})])
                    width = max([width, *map(_column_number, {letters for letters, _ in found})])
                    context.check_size(height * width, "cells in a sheet, up to its farthest one,", 0.5)


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters[:9].upper())))


def _choose_sheet(book: fastexcel.ExcelReader, context: Context) -> str:
    names, wanted = book.sheet_names, context.options.sheet
    if wanted is not None:
        known = {str(at): name for at, name in enumerate(names)} | {name.casefold(): name for name in names}
        if wanted.casefold() not in known:
            raise Refusal("unknown_sheet", f"`sheet` is {shown(wanted)}, but the sheets are {listed(names)}.")
        return known[wanted.casefold()]
    filled, tables = names * (len(names) == 1), []
    for name in [] if filled else names:
        if (sheet := _load(book, name, "float")).visible == "visible" and sheet.width:
            filled.append(name)
            # A cover or a page of notes has next to no numbers.
            numbers = sum(len(column) - column.null_count for column in sheet.to_arrow().columns)
            if (sheet.width > 2 and numbers > 1) if context.seeks_entries else sheet.width > 1:
                tables.append(name)
    usual = [name for name in tables if name == context.known.read_as.get("sheet")]
    usual = usual or [name for name in tables if name.casefold() == "ratings" and context.seeks_entries]
    if len(choices := usual or tables or filled) > 1:
        raise Refusal("ambiguous_sheet", f"The sheets {listed(choices)} hold data. Choose one with `sheet`.")
    if not choices:
        raise Refusal("empty_file", "The workbook is empty.")
    return choices[0]


def _exact(texts: pa.Array, numbers: pa.Array) -> pa.Array:
    """As text, fastexcel rounds a number to nine decimals; as numbers, it turns the id `007` into 7."""
    rounded = pc.if_else(pc.match_substring_regex(texts, r"^-?[0-9]+(\.[0-9]{1,9})?$"), texts, None)
    differs = pc.not_equal(rounded.cast(pa.float64()), numbers).fill_null(False)
    return pc.if_else(differs, numbers.cast(pa.string()), texts).fill_null("")
