"""One piece of delimited triples as Arrow arrays. Safe to run for several pieces at once."""

import re
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from app.matrices.readers.context import Fault, wrong_width
from app.matrices.readers.detection.dialect import records
from app.matrices.readers.detection.header import Head
from app.matrices.readers.detection.layout import TriplesLayout
from app.matrices.readers.gathering.triples import per_record
from app.matrices.readers.text.cells import column_of, is_comment, is_total, used_width
from app.matrices.readers.text.lines import Dialect, tidy
from app.matrices.readers.text.numbers import text_bytes
from app.matrices.readers.text.plain_lines import parse_plain

_CODED = pa.dictionary(pa.int32(), pa.string())
# The usual spellings of an unknown value. Any other only sends its piece the slower way.
_NULLS = ["", "NA", "N/A", "NaN", "null", "NULL"]
_MOST_SET_ASIDE = 20_000


@dataclass
class Parsed:
    line: int
    piece: bytes
    cells: dict[int, pa.Array]  # by field, one cell for every record, blank lines included
    misshapen: list[Fault] = field(default_factory=list)
    comments: list[str] = field(default_factory=list)


class _Irregular(Exception):
    """This way of parsing does not suit the piece."""


class PieceParser:
    """Tries the quickest way first: plain lines, Arrow with numbers, Arrow with all as text, `csv`."""

    def __init__(self, dialect: Dialect, head: Head, layout: TriplesLayout, counts_all: bool) -> None:
        self._dialect, self._width, self._fields = dialect, layout.width, layout.fields
        self._value = layout.fields[2] if layout.has_values else None
        self._time = layout.time.position if layout.time else None
        self._wanted = layout.wanted
        self._counts_all = counts_all  # if not, the first misshapen line ends the read
        widths = sorted(map(len, head.body)) or [layout.width]
        # Trailing delimiters make fields that must stay empty.
        self._spare = range(layout.width, widths[len(widths) // 2])
        self._types = {0: pa.string()} | dict.fromkeys(self._spare, pa.string())
        self._types |= dict.fromkeys(layout.fields, _CODED)
        if self._value is not None and len(set(column_of(head.body, self._value))) > 200:
            self._types[self._value] = pa.string()
        self._whole_times = False
        if self._time is not None:
            self._types[self._time] = pa.string()
            self._whole_times = all(map(str.isdigit, column_of(head.body, self._time)))
        self._integers = [
            at for at in layout.fields[:2] if all(map(_is_small_integer, column_of(head.body, at)))
        ]

    def parse(self, line: int, piece: bytes, decimal: str | None) -> Parsed:
        """`decimal` is the file's decimal mark, once that is beyond doubt."""
        data = tidy(piece, self._dialect)
        if len(self._integers) == 2 and not self._spare and (self._time is None or self._whole_times):
            plain = parse_plain(data, self._dialect.separator, decimal, self._width, self._fields, self._time)
            if plain:
                # The first field is wanted only to find comments, and a number is none.
                return Parsed(line, piece, {0: plain[0]} | dict(zip(self._wanted, plain, strict=True)))
        quick = dict(self._types)
        # A zero after the decimal mark pads nothing, unless that mark is also the delimiter.
        fraction = None if decimal == self._dialect.delimiter else decimal
        if self._integers and _integers_are_plain(data, self._dialect.separator, fraction):
            quick |= dict.fromkeys(self._integers, pa.int32())
        if self._value is not None and (decimal or b"." not in data):
            quick[self._value] = pa.float64()
        if self._time is not None and self._whole_times and b"0x" not in data:
            quick[self._time] = pa.int64()
        for types in [quick, self._types] if quick != self._types else [quick]:
            with suppress(_Irregular, pa.ArrowInvalid):
                return self._with_arrow(Parsed(line, piece, {}), data, types, decimal)
        return self._record_by_record(Parsed(line, piece, {}))

    def _with_arrow(
        self, parsed: Parsed, data: bytes, types: dict[int, pa.DataType], decimal: str | None
    ) -> Parsed:
        dialect = self._dialect
        quoted = dialect.quote.encode() in data
        others: list[tuple[int, str]] = []

        def set_aside(row: arrow_csv.InvalidRow) -> str:
            others.append((row.number - 1, row.text))
            return "skip" if len(others) < _MOST_SET_ASIDE else "error"

        table = arrow_csv.read_csv(
            pa.BufferReader(data),
            arrow_csv.ReadOptions(
                column_names=list(map(str, range(self._width + len(self._spare)))),
                use_threads=False,
                block_size=len(data) + 1,
            ),
            arrow_csv.ParseOptions(
                delimiter=dialect.separator,
                quote_char=quoted and dialect.quote,
                newlines_in_values=quoted,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            arrow_csv.ConvertOptions(
                check_utf8=False,
                column_types={str(at): kind for at, kind in types.items()},
                include_columns=list(map(str, types)),
                null_values=_NULLS if b"N" in data or b"n" in data else [""],
                decimal_point=decimal or ".",
            ),
        )
        columns = {at: table[str(at)] for at in types}
        cells = {at: c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for at, c in columns.items()}
        # `NA` is a fine id, so a null among integers stands only for a line with nothing in it.
        nulls = [cells[at] for at in self._integers if cells[at].null_count]
        if nulls and (b"N" in data or b"n" in data):
            raise _Irregular
        if any(_has_text(cells[at]) for at in self._spare):
            raise _Irregular
        # `# version 2` has the shape of an entry.
        marked = (
            dialect.delimiter == " " and types[0] in (_CODED, pa.string()) and (b"#" in data or b"%" in data)
        )
        if marked and per_record(cells[0], "^[#%]$").any():
            raise _Irregular
        if dialect.delimiter == "::" and quoted:
            cells = {at: _restored(each, dialect) for at, each in cells.items()}
        parsed.cells = cells
        if others:
            self._put_back(parsed, others)
        return parsed

    def _put_back(self, parsed: Parsed, others: list[tuple[int, str]]) -> None:
        """Give the lines that Arrow set aside their places, since a pair's last value wins."""
        text = "".join(f"{self._dialect.restore(text)}\n" for _, text in others).encode()
        rows = [cells for _, cells in records(text, 1, self._dialect)]
        if len(rows) != len(others):
            raise _Irregular
        places = [place for place, _ in others]
        fitted = [self._fitted(cells, place, parsed) for cells, place in zip(rows, places, strict=True)]
        count, added = len(parsed.cells[0]), np.arange(len(places))
        order = np.insert(np.arange(count), np.array(places) - added, count + added)
        for at, cells in parsed.cells.items():
            extra = [row[at] if at < self._width else "" for row in fitted]
            if cells.type == _CODED:
                merged = pa.concat_arrays([cells, pa.array(extra, _CODED)]).take(order)
                used = merged.indices.dictionary_encode()
                parsed.cells[at] = pa.DictionaryArray.from_arrays(
                    used.indices, merged.dictionary.take(used.dictionary)
                )
            elif cells.type == pa.string():
                parsed.cells[at] = pa.concat_arrays([cells, pa.array(extra, pa.string())]).take(order)
            elif any(extra):
                raise _Irregular
            else:
                parsed.cells[at] = pa.concat_arrays([cells, pa.nulls(len(extra), cells.type)]).take(order)

    def _record_by_record(self, parsed: Parsed) -> Parsed:
        texts: dict[int, list[str]] = {at: [] for at in self._types if at < self._width}
        for place, (_, cells) in enumerate(records(parsed.piece, parsed.line, self._dialect)):
            cells = self._fitted(cells, place, parsed)
            for at, column in texts.items():
                column.append(cells[at])
            if parsed.misshapen and not self._counts_all:
                break
        parsed.cells = {at: pa.array(column, pa.string()) for at, column in texts.items()}
        return parsed

    def _fitted(self, cells: list[str], place: int, parsed: Parsed) -> list[str]:
        """The record's cells if it can be an entry; otherwise empty ones, with a note of why."""
        used = used_width(cells)
        lone_mark = self._dialect.delimiter == " " and cells[:1] in (["#"], ["%"])
        if used <= self._width <= len(cells) and not lone_mark:
            return cells
        # A comment that spans lines has a stray quote, which has swallowed entries.
        if is_comment(cells) and not any("\n" in cell or "\r" in cell for cell in cells):
            parsed.comments.append(self._dialect.delimiter.join(cells))
        elif is_total(cells):
            return [cells[0], *[""] * (self._width - 1)]
        elif used:
            parsed.misshapen.append(
                wrong_width(place, used if used > self._width else len(cells), self._width)
            )
        return [""] * self._width


def _is_small_integer(cell: str) -> bool:
    return cell.isascii() and cell.isdigit() and len(cell) < 10 and cell == str(int(cell))


def _integers_are_plain(data: bytes, separator: str, fraction: str | None) -> bool:
    """Whether no field is like `007`, `+7`, `-0` or `0x7`. Parsed as a number, such an id would change."""
    if b"+" in data or (b"-" in data and b"-0" in data.replace(b"-0.", b"")):
        return False
    if any(letter in data and b"0" + letter in data for letter in (b"x", b"X")):
        return False
    array = np.frombuffer(data, np.uint8)
    # Line ends, blanks and quotes all come before the point in ASCII.
    starts = array[:-2] < ord(".")
    if separator >= ".":
        starts |= array[:-2] == ord(separator)
    if fraction == ",":
        starts &= array[:-2] != ord(",")
    padded = array[1:-1] == ord("0")
    padded &= starts
    after = array[2:].compress(padded)
    return not (after - np.uint8(ord("0")) < 10).any() and not re.match(rb"0[0-9]", data)


def _has_text(cells: pa.Array) -> bool:
    return bool(text_bytes(cells).strip())


def _restored(cells: pa.Array, dialect: Dialect) -> pa.Array:
    if cells.type == _CODED:
        return pa.DictionaryArray.from_arrays(cells.indices, _restored(cells.dictionary, dialect))
    if cells.type != pa.string():
        return cells
    return pc.replace_substring(cells, dialect.separator, dialect.delimiter)
