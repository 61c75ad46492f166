"""Fills in delimited text, whose every other byte stays."""

import codecs
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from app.matrices.readers.cells import ESCAPE_MARK, escape_id, looks_like_formula
from app.matrices.readers.context import Context
from app.matrices.readers.formats.delimited import DelimitedSource
from app.matrices.readers.formats.dialect import Dialect
from app.matrices.readers.refusal import Refusal, shown
from app.models.filling.fills import Cells, Filled
from app.models.filling.writers.original import Original

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
# Python would begin these with a mark that the file did not have.
_UNMARKED = {"utf-8-sig": "utf-8", "utf-16": "utf-16-le", "utf-32": "utf-32-le"}
# The first line of a record, the position and text of each of its fills, and the cells that it gains.
_Change = tuple[int | None, list[tuple[int, str]], list[str]]


def write_delimited(filled: Filled, original: Original, target: Path) -> None:
    plain, context = original.plain, original.context
    source = filled.table.source
    assert isinstance(source, DelimitedSource)
    editor = _Editor(source.dialect, len(filled.table.names))
    named = codecs.lookup(context.read_as["encoding"]).name
    mark = next((mark for mark in _MARKS if original.start.startswith(mark)), b"")
    encoding = _MARKS[mark] if mark and named.startswith("utf") else _UNMARKED.get(named, named)
    with (
        plain.open(encoding="utf-8", newline="") as lines,
        target.open("w", encoding=encoding, newline="") as out,
    ):
        if mark and named.startswith("utf"):
            out.write("\ufeff")
        try:
            out.writelines(editor.edited(lines, _changes(filled, editor, context)))
        except UnicodeEncodeError as error:
            detail = (
                f"A fill has {shown(error.object[error.start : error.end])}, which {encoding} cannot spell."
            )
            raise Refusal("bad_encoding", f"{detail} Send the table as UTF-8.") from None


def _changes(filled: Filled, editor: "_Editor", context: Context) -> Iterator[_Change]:
    table = filled.table
    if filled.added and table.head.has_header:
        yield table.head.line, [], [editor.quoted(_as_text(name, False)) for name in filled.added]
    has_comma = context.read_as["decimal"] == ","

    def spelled(cells: Cells, at: int | None = None) -> Cells:
        texts = cells.texts
        if at is not None and filled.columns[at].field.levels:
            own = set() if ESCAPE_MARK in table.source.marks else set(table.columns[at].unique().to_pylist())
            return Cells(_mapped(texts, lambda text: editor.quoted(_as_text(text, text in own))), False)
        texts = pc.replace_substring(texts, ".", ",") if has_comma else texts
        is_plain = not pc.any(pc.match_substring(texts, editor.delimiter)).as_py()
        return Cells(texts if is_plain else _mapped(texts, editor.quoted), False)

    fills = {at: spelled(cells, at) for at, cells in filled.fills.items()}
    added = {name: spelled(cells) for name, cells in filled.added.items()}
    for record, own, more in replace(filled, fills=fills, added=added).by_record():
        yield int(table.lines[record]), own, [cell or editor.quoted("") for cell in more]


def _mapped(texts: pa.Array, function: Callable[[str], str]) -> pa.Array:
    coded = texts.dictionary_encode()
    return pa.array(map(function, coded.dictionary.to_pylist()), pa.string()).take(coded.indices)


def _as_text(text: str, is_in_file: bool) -> str:
    """A spreadsheet would run a formula. One that the file spells already is the caller's own."""
    return escape_id(text) if looks_like_formula(text) and not is_in_file else text


class _Editor:
    def __init__(self, dialect: Dialect, width: int) -> None:
        self.delimiter, self._quote, self._width = dialect.delimiter, dialect.quote or "\0", width
        self._is_spaced = dialect.delimiter == " "
        gap, quote = "[ \t]+" if self._is_spaced else re.escape(dialect.delimiter), re.escape(self._quote)
        cell = f"(?: *{quote}(?:[^{quote}]|{quote}{quote})*+(?P<closed>{quote})?)?(?:(?!{gap}).)*"
        self._cell = re.compile(f"(?P<cell>{cell})(?P<gap>{gap}|)", re.DOTALL)
        self._opens = re.compile(f" *{quote}")
        self._needs_quotes = re.compile(f"{gap}|[{quote}\r\n]|^[#%]")

    def quoted(self, text: str) -> str:
        quote = self._quote
        if quote == "\0" or not (self._needs_quotes.search(text) or (self._is_spaced and not text)):
            return text
        return quote + text.replace(quote, 2 * quote) + quote

    def edited(self, lines: Iterator[str], changes: Iterator[_Change]) -> Iterator[str]:
        number = 0
        for wanted, fills, added in changes:
            while (number := number + 1) != wanted:
                yield next(lines)
            record = next(lines)
            while (parts := self._split(body := record.removesuffix("\x1a").rstrip("\r\n"))) is None:
                record, number = record + next(lines), number + 1
            lead, cells, gaps = parts
            # A line may leave off its last cells where they are empty.
            lacking = (self._width if added else max(at for at, _ in fills) + 1) - len(cells)
            if gaps is not None and lacking > 0:
                gaps[-1:] = [self.delimiter] * lacking + [""]
            cells += [""] * lacking
            for at, text in fills:
                cells[at] = self._in_place_of(cells[at], text) if cells[at] else text
            end = (
                min(self._width, len(cells))
                - 1
                - (self._is_spaced and not cells[min(self._width, len(cells)) - 1])
            )
            cells[end] = self.delimiter.join([cells[end], *added])
            joined = self.delimiter.join(cells) if gaps is None else "".join(map(str.__add__, cells, gaps))
            yield lead + joined + record[len(body) :]
        yield from lines

    def _split(self, body: str) -> tuple[str, list[str], list[str] | None] | None:
        """What leads the cells, the cells, and what follows each if that varies. None if a quote is open."""
        if self._quote not in body and not self._is_spaced:
            return "", body.split(self.delimiter), None
        start = len(body) - len(body.lstrip(" \t")) if self._is_spaced else 0
        cells, gaps = [], []
        for match in self._cell.finditer(body, start):
            if match["closed"] is None and self._opens.match(match["cell"]):
                return None
            cells.append(match["cell"])
            gaps.append(match["gap"])
            if not match["gap"]:
                break
        return body[:start], cells, gaps

    def _in_place_of(self, blank: str, text: str) -> str:
        """With the blank's own quotes and padding."""
        quote, core = self._quote, blank.strip()
        if core.startswith(quote) and not text.startswith(quote):
            text = quote + text + quote
        if text.startswith(quote) and not core.startswith(quote):
            return text
        return blank.replace(core, text, 1) if core else blank + text
