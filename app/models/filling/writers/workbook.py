"""Fills in a workbook, marked by their colour.

The sheet's XML is edited in place: a library that loads and saves a whole workbook drops its charts and the
values of its formulas.
"""

import re
import zipfile
from collections.abc import Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np
from lxml import etree
from xlsxwriter.utility import xl_cell_to_rowcol, xl_rowcol_to_cell

from app.matrices.readers.formats.workbook import XML_ERRORS, WorkbookSource, parse_xml, part_paths
from app.matrices.readers.records import Records
from app.matrices.readers.refusal import Refusal, damaged
from app.matrices.table_writer import FILL_COLOUR, SHEET_COLUMNS
from app.models.filling.fills import Filled
from app.models.filling.writers.original import Original

FORMULAS_KEPT = "formulas_kept"
# What XML cannot hold, and what a sheet would take for its own way of spelling that.
_UNWRITABLE = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")

Element = Any


def has_macros(path: Path) -> bool:
    with zipfile.ZipFile(path) as book:
        return any(
            b"macroEnabled.main" in book.read(name)
            for name in book.namelist()
            if name == "[Content_Types].xml"
        )


def write_workbook(filled: Filled, original: Original, target: Path) -> None:
    plain, context = original.plain, original.context
    source = filled.table.source
    assert isinstance(source, WorkbookSource)
    with zipfile.ZipFile(plain) as book, zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as out:
        try:
            sheet_path, styles_path = part_paths(book, context.read_as["sheet"])
            parts = {path: parse_xml(book.read(path)) for path in (sheet_path, styles_path) if path}
            sheet = _Sheet(parts[sheet_path], source.margin)
            kept = _fill(filled, sheet, _Marks(parts[styles_path]) if styles_path else None)
            if filled.count:
                parts |= _for_recalculation(book, sheet_path, sheet, filled.table)
        except XML_ERRORS as error:
            raise damaged("xlsx", error) from error
        for name in dict.fromkeys(book.namelist()):
            edited = name in parts and etree.tostring(parts[name], xml_declaration=True, encoding="UTF-8")
            out.writestr(name, edited or book.read(name))
    context.warn(
        FORMULAS_KEPT, f"Blanks that are formulas or parts of merged cells, and so stay: {kept}.", kept
    )


def _for_recalculation(
    book: zipfile.ZipFile, sheet_path: str, sheet: "_Sheet", table: Records
) -> dict[str, Element]:
    """Drop the saved results that a fill may have made wrong. Returns the other parts that this changes.

    Excel recalculates when `fullCalcOnLoad` says so, and LibreOffice only where a formula has no result.
    """
    for (line, at), formula in table.formulas.items():
        if (line, at) in table.stale or not formula.is_local:
            _drop_result(sheet.cell(line, at))
    parts = {"xl/workbook.xml": (root := parse_xml(book.read("xl/workbook.xml")))}
    if (settings := root.find("{*}calcPr")) is None:
        before = ("sheets", "functionGroups", "externalReferences", "definedNames")
        [own for own in root.iterchildren("{*}*") if etree.QName(own).localname in before][-1].addnext(
            settings := _child(root, "calcPr")
        )
    settings.set("fullCalcOnLoad", "1")
    # Another sheet can read this one only by its name, a table's name or a defined name.
    has_names = root.find("{*}definedNames/{*}definedName") is not None
    for name in book.namelist():
        if (
            re.fullmatch(r"xl/worksheets/[^/]+\.xml", name)
            and name != sheet_path
            and re.search(rb"[<:]f[ >]", xml := book.read(name))
        ):
            formulas = list((other := parse_xml(xml)).iterfind("{*}sheetData//{*}f"))
            if has_names or any(re.search(r"[!\[]", own.text or "") for own in formulas):
                parts[name] = other
                for own in formulas:
                    _drop_result(own.getparent())
    return parts


def _drop_result(cell: Element) -> None:
    for result in cell.findall("{*}v"):
        cell.remove(result)
        cell.attrib.pop("t", None)


def _fill(filled: Filled, sheet: "_Sheet", marks: "_Marks | None") -> int:
    """Gives the number of blanks that stay so, as they are formulas or parts of merged cells."""
    table, formulas = filled.table, 0
    added = range(len(table.names), len(table.names) + len(filled.added))
    if sheet.first_column + added.stop > SHEET_COLUMNS:
        raise Refusal("too_large_for_xlsx", "The sheet has no room for the fields of `interval`.", status=413)
    if table.head.has_header:
        for at, name in zip(added, filled.added, strict=True):
            _write(sheet.cell(table.head.line, at), name, "inlineStr")
    models = {
        at: sheet.first_known(table.lines, np.isfinite(own.values), at) for at, own in filled.columns.items()
    }
    for record, fills, bounds in filled.by_record():
        line = int(table.lines[record])
        for at, text in fills:
            cell, model = sheet.cell(line, at), models[at]
            if (line, at) in table.formulas or cell.find("{*}f") is not None:
                formulas += (line, at) not in table.stale
                continue
            is_flag = text in ("true", "false") and model.get("t") == "b"
            kind = "n" if filled.fills[at].are_numbers else "b" if is_flag else "inlineStr"
            _write(cell, str(int(text == "true")) if is_flag else text, kind)
            if marks:
                cell.set("s", marks.marked(cell.get("s") or model.get("s") or "0"))
        for at, text in zip(added, bounds, strict=True):
            if text:
                _write(sheet.cell(line, at), text, "n")
    sheet.forget_extent()
    return formulas


def _child(parent: Element, tag: str, **attributes: str) -> Element:
    return etree.SubElement(parent, etree.QName(etree.QName(parent).namespace, tag), attributes)


def _write(cell: Element, text: str, kind: str) -> None:
    """A cell that is typed as text is never a formula."""
    cell[:] = []
    cell.set("t", kind)
    if kind == "inlineStr":
        _child(_child(cell, "is"), "t").text = _UNWRITABLE.sub(lambda match: f"_x{ord(match[0]):04X}_", text)
    else:
        _child(cell, "v").text = text


class _Sheet:
    """Cells by the number of their row and the position of their field. A sheet leaves empty ones out."""

    def __init__(self, root: Element, first_column: int) -> None:
        self._root, self._data, self.first_column = root, root.find("{*}sheetData"), first_column
        self._rows, number = {}, 0
        for row in self._data.iterfind("{*}row"):
            number = int(row.get("r", number + 1))
            row.set("r", str(number))
            self._rows[number] = row
        self._open: tuple[int, dict[int, Element]] = (0, {})

    def cell(self, number: int | None, at: int) -> Element:
        assert number is not None
        if number not in self._rows:
            _insert(self._rows, number, _child(self._data, "row", r=str(number)))
        row, column = self._rows[number], self.first_column + at
        if self._open[0] != number:
            self._open = number, _cells_of(row, number)
        cells = self._open[1]
        if column not in cells:
            row.attrib.pop("spans", None)
            _insert(cells, column, _child(row, "c", r=xl_rowcol_to_cell(number - 1, column)))
        return cells[column]

    def first_known(self, lines: np.ndarray, known: np.ndarray, at: int) -> Mapping[str, str]:
        """The type and style of a field's first known cell."""
        return dict(self.cell(int(lines[known.argmax()]), at).attrib) if known.any() else {}

    def forget_extent(self) -> None:
        """It is optional, and some readers stop at it."""
        for extent in self._root.findall("{*}dimension"):
            self._root.remove(extent)


def _cells_of(row: Element, number: int) -> dict[int, Element]:
    cells, column = {}, -1
    for cell in row.iterfind("{*}c"):
        column = xl_cell_to_rowcol(cell.get("r").upper())[1] if cell.get("r") else column + 1
        cell.set("r", xl_rowcol_to_cell(number - 1, column))
        cells[column] = cell
    return cells


def _insert(siblings: dict[int, Element], place: int, element: Element) -> None:
    """Move a new last child to its place."""
    if (later := min((own for own in siblings if own > place), default=None)) is not None:
        siblings[later].addprevious(element)
    siblings[place] = element


class _Marks:
    """For each style, one like it with a coloured background."""

    def __init__(self, styles: Element) -> None:
        self._formats, fills = styles.find("{*}cellXfs"), styles.find("{*}fills")
        _child(
            _child(_child(fills, "fill"), "patternFill", patternType="solid"),
            "fgColor",
            rgb=f"FF{FILL_COLOUR}",
        )
        fills.set("count", str(len(fills)))
        self._fill, self._made = str(len(fills) - 1), dict[str, str]()

    def marked(self, style: str) -> str:
        if style not in self._made:
            self._formats.append(own := deepcopy(self._formats[int(style)]))
            own.attrib.update({"fillId": self._fill, "applyFill": "1"})
            self._formats.set("count", str(len(self._formats)))
            self._made[style] = str(len(self._formats) - 1)
        return self._made[style]
