"""Delimited text. Triples go through Arrow's CSV parser, several pieces at a time."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from app.matrices.readers.cells import Record, column_of, is_comment, used_width
from app.matrices.readers.context import Context, Fault, wrong_width
from app.matrices.readers.dialect import declared_delimiter, records, sniff_dialect
from app.matrices.readers.header import Head, find_head
from app.matrices.readers.layout import Grid, Triples, choose_layout
from app.matrices.readers.lines import Dialect, count_lines, pieces, tidy
from app.matrices.readers.refusal import shown
from app.matrices.readers.result import Reading
from app.matrices.readers.table import read_body, take_sample
from app.matrices.readers.triples import TripleCollector, per_record

_THREADS = 2
_CODED = pa.dictionary(pa.int32(), pa.string())


@dataclass
class _Parsed:
    line: int
    piece: bytes
    cells: dict[int, pa.Array]  # by field, one cell for every record, blank lines included
    misshapen: list[Fault] = field(default_factory=list)
    comments: list[str] = field(default_factory=list)


class _Irregular(Exception):
    """Arrow, which wants lines of one width, is the wrong parser for this piece."""


def read_delimited(path: Path, context: Context) -> Reading:
    limit = context.limits.line_bytes
    start = _start_of(path, limit)
    dialect = sniff_dialect(start, context.options.delimiter)
    context.read_as["delimiter"] = dialect.delimiter
    skipped = int(declared_delimiter(start) is not None)

    def all_records() -> Iterator[Record]:
        each = (records(piece, line, dialect) for line, piece in pieces(path, limit, dialect))
        return islice(chain.from_iterable(each), skipped, None)

    sample = take_sample(all_records())
    head = find_head(sample, context)
    layout = choose_layout(head, context)
    if isinstance(layout, Grid):
        return read_body(islice(all_records(), head.start, None), head, layout, context)
    body = _from_line(pieces(path, limit, dialect), sample[head.start].line or 1)
    return _read_triples(body, dialect, head, layout, context)


def _start_of(path: Path, line_bytes: int) -> bytes:
    start = b""
    for _, piece in pieces(path, line_bytes):
        start += piece
        if len(start) > 1 << 18 and (count_lines(start) > 4 or len(start) > 1 << 23):
            break
    return start


def _from_line(parts: Iterator[tuple[int, bytes]], first: int) -> Iterator[tuple[int, bytes]]:
    for line, piece in parts:
        if line < first:
            line, piece = first, b"".join(piece.splitlines(keepends=True)[first - line :])
        if piece:
            yield line, piece


def _read_triples(
    body: Iterator[tuple[int, bytes]], dialect: Dialect, head: Head, layout: Triples, context: Context
) -> Reading:
    parser = _Parser(dialect, head, layout, context.options.on_bad_line == "skip")
    collector = TripleCollector(context, head.escaped)

    def collect(parsed: _Parsed) -> None:
        def locate(position: int) -> tuple[int | None, str]:
            line, cells = next(islice(records(parsed.piece, parsed.line, dialect), position, None))
            return line, dialect.delimiter.join(cells)

        if parsed.comments:
            context.tally("comment_lines", len(parsed.comments), shown(parsed.comments[0]))
        collector.add([parsed.cells[at] for at in layout.fields], locate, parsed.cells[0], parsed.misshapen)

    waiting: deque[Future[_Parsed]] = deque()
    with ThreadPoolExecutor(_THREADS) as pool:
        for line, piece in body:
            waiting.append(pool.submit(parser.parse, line, piece))
            if len(waiting) > _THREADS:
                collect(waiting.popleft().result())
        while waiting:
            collect(waiting.popleft().result())
    return collector.finish()


class _Parser:
    def __init__(self, dialect: Dialect, head: Head, layout: Triples, counts_all: bool) -> None:
        self._counts_all = counts_all  # or the first misshapen line ends the read, and the rest need no note
        self._dialect, self._width = dialect, layout.width
        widths = sorted(map(len, head.body)) or [layout.width]
        # Trailing delimiters make fields that must stay empty.
        self._spare = range(layout.width, widths[len(widths) // 2])
        self._types = {at: _CODED for at in (0, *layout.fields, *self._spare)}
        values = column_of(head.body, layout.fields[2])
        if len(set(values)) > 200:
            self._types[layout.fields[2]] = pa.string()
        if 0 not in layout.fields:
            self._types[0] = pa.string()

    def parse(self, line: int, piece: bytes) -> _Parsed:
        try:
            return self._with_arrow(line, piece)
        except (_Irregular, pa.ArrowInvalid):
            return self._record_by_record(line, piece)

    def _with_arrow(self, line: int, piece: bytes) -> _Parsed:
        dialect = self._dialect
        data = tidy(piece, dialect)
        quoted = dialect.quote.encode() in data
        others: list[tuple[int, str]] = []

        def set_aside(row: arrow_csv.InvalidRow) -> str:
            others.append((row.number - 1, row.text))
            return "skip" if len(others) < 20_000 else "error"

        table = arrow_csv.read_csv(
            pa.BufferReader(data),
            arrow_csv.ReadOptions(
                column_names=list(map(str, range(self._width + len(self._spare)))),
                use_threads=False,
                block_size=len(data) + 1,
            ),
            arrow_csv.ParseOptions(
                delimiter=dialect.separator,
                quote_char=dialect.quote,
                newlines_in_values=quoted,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            arrow_csv.ConvertOptions(
                check_utf8=False,
                column_types={str(at): kind for at, kind in self._types.items()},
                include_columns=list(map(str, self._types)),
            ),
        )
        parsed = _Parsed(line, piece, {at: table[str(at)].combine_chunks() for at in self._types})
        if any(per_record(parsed.cells[at], r"\S").any() for at in self._spare):
            raise _Irregular
        if dialect.delimiter == " " and (b"#" in data or b"%" in data):
            # `# version 2` has the shape of an entry.
            if per_record(parsed.cells[0], "^[#%]$").any():
                raise _Irregular
        if dialect.delimiter == "::" and quoted:
            for at, cells in parsed.cells.items():
                parsed.cells[at] = _restored(cells, dialect)
        if others:
            self._put_back(parsed, others)
        return parsed

    def _put_back(self, parsed: _Parsed, others: list[tuple[int, str]]) -> None:
        """Give the lines that Arrow set aside their places, since a pair's last value wins."""
        text = "".join(f"{self._dialect.restore(text)}\n" for _, text in others).encode()
        rows = [cells for _, cells in records(text, 1, self._dialect)]
        if len(rows) != len(others):
            raise _Irregular
        places = [place for place, _ in others]
        fitted = [self._fitted(cells, place, parsed) for cells, place in zip(rows, places, strict=True)]
        count = len(parsed.cells[0])
        order = np.insert(
            np.arange(count), np.array(places) - np.arange(len(places)), count + np.arange(len(places))
        )
        for at, cells in parsed.cells.items():
            extra = pa.array([row[at] if at < self._width else "" for row in fitted], pa.string())
            if pa.types.is_dictionary(cells.type):
                extra = extra.dictionary_encode()
                merged = pa.concat_arrays([cells, extra]).take(order)
                used = merged.indices.dictionary_encode()
                parsed.cells[at] = pa.DictionaryArray.from_arrays(
                    used.indices, merged.dictionary.take(used.dictionary)
                )
            else:
                parsed.cells[at] = pa.concat_arrays([cells, extra]).take(order)

    def _record_by_record(self, line: int, piece: bytes) -> _Parsed:
        parsed = _Parsed(line, piece, {})
        kept: dict[int, list[str]] = {at: [] for at in self._types if at < self._width}
        for place, (_, cells) in enumerate(records(piece, line, self._dialect)):
            cells = self._fitted(cells, place, parsed)
            for at, column in kept.items():
                column.append(cells[at])
        parsed.cells = {at: pa.array(column, pa.string()) for at, column in kept.items()}
        return parsed

    def _fitted(self, cells: list[str], place: int, parsed: _Parsed) -> list[str]:
        """The record's cells if it can be an entry; otherwise empty ones, with a note of why."""
        used = used_width(cells)
        lone_mark = self._dialect.delimiter == " " and cells[:1] in (["#"], ["%"])
        if used <= self._width <= len(cells) and not lone_mark:
            return cells
        # A comment that spans lines has a stray quote, which has swallowed entries.
        if is_comment(cells) and not any("\n" in cell or "\r" in cell for cell in cells):
            parsed.comments.append(self._dialect.delimiter.join(cells))
        elif used and (not parsed.misshapen or self._counts_all):
            parsed.misshapen.append(
                wrong_width(place, max(used, min(len(cells), self._width - 1)), self._width)
            )
        return [""] * self._width


def _restored(cells: pa.Array, dialect: Dialect) -> pa.Array:
    if pa.types.is_dictionary(cells.type):
        return pa.DictionaryArray.from_arrays(cells.indices, _restored(cells.dictionary, dialect))
    return pc.replace_substring(cells, dialect.separator, dialect.delimiter)
