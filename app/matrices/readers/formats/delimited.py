"""Delimited text. Arrow parses each piece of even lines, and Python's `csv` any other."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from app.matrices.readers.context import Context
from app.matrices.readers.formats.dialect import SEP_LINE, STAND_IN, Dialect, find_dialect
from app.matrices.readers.formats.plain_lines import parse_plain
from app.matrices.readers.formats.rewritten import Pieces, find_rewrite
from app.matrices.readers.numbers import shows_decimal_point, text_bytes
from app.matrices.readers.refusal import MOST_FIELDS, at_line, line_too_long, too_many_fields
from app.matrices.readers.table import Head, Reading, Record, Source, Table
from app.matrices.readers.unpack import head_of
from core.data.ahead import map_ahead

PIECE_BYTES = 1 << 21
# Pieces that are being parsed, or waiting to be collected.
_AHEAD = 4
_CODED = pa.dictionary(pa.int32(), pa.string())
_LINE_END = re.compile(rb"\r\n?|\n")


class DelimitedSource(Source):
    def __init__(self, path: Path, context: Context, dialect: Dialect | None = None) -> None:
        super().__init__(context)
        self._path, start = path, head_of(path, 1 << 18)
        self._rewrite = None if dialect else find_rewrite(start + b"\n", context)
        text = start.decode(errors="ignore")
        self.dialect = dialect or (
            Dialect(",") if self._rewrite else find_dialect(text, context.options.delimiter)
        )
        self.delimiter = context.read_as["delimiter"] = self.dialect.delimiter
        self._first_line = 2 if SEP_LINE.match(text) else 1

    def records(self) -> Iterator[Record]:
        return chain.from_iterable(self._records_of(*piece) for piece in self._pieces(self._first_line))

    def load(self, head: Head, reading: Reading) -> Table:
        columns = [{cells[at] for cells in head.sample} for at in reading.fields]
        has_points = "value" in reading.roles and shows_decimal_point(
            columns[reading.fields.index(reading.roles["value"])], self.context
        )
        # Ids, and other cells that recur, are coded as they are parsed. Fields past the names must be empty.
        types = dict.fromkeys([*reading.fields, *range(len(head.names), head.length)], pa.string())
        for at, cells in zip(reading.fields, columns, strict=True):
            is_id = at in (reading.roles.get("row"), reading.roles.get("column"))
            if not reading.others and (is_id or 4 * len(cells) < len(head.sample)):
                types[at] = _CODED
        is_even = head.length >= self.fewest_cells(head, reading) and head.length > max(reading.fields)

        def parse(task: tuple[int, bytes]) -> tuple[int, bytes, list[pa.Array] | None]:
            plain = head.length == len(head.names) and parse_plain(
                task[1], self.delimiter, has_points, head.length, reading.roles
            )
            return *task, plain or (self._with_arrow(task[1], head, types) if is_even else None)

        def batches() -> Iterator[tuple[Sequence[int], list[pa.Array]]]:
            with ThreadPoolExecutor(min(pa.cpu_count(), _AHEAD)) as pool:
                # A piece has many lines even of a very wide grid, since each column of it costs time.
                pieces = self._pieces(head.start, max(PIECE_BYTES, 1000 * len(types)))
                for line, piece, arrays in map_ahead(pool, parse, pieces, _AHEAD):
                    if arrays:
                        yield range(line, line + len(arrays[0])), arrays
                    else:
                        yield from self.gather(self._records_of(line, piece), head, reading)

        return self.table_of(batches(), reading)

    def _with_arrow(self, piece: bytes, head: Head, types: dict[int, pa.DataType]) -> list[pa.Array] | None:
        """The fields' cells, if every line of the piece is one whole record."""
        data, (separator, quote) = self._tidy(piece), (self.dialect.separator, self.dialect.quote)
        has_quotes = bool(quote) and quote.encode() in data
        # Arrow knows neither comments, nor spaces before a quote, nor `::` inside one.
        if (b"#" in data or b"%" in data) and re.search(rb"[\r\n][ \t\"]*[#%]", b"\n" + data):
            return None
        if has_quotes and (self.delimiter in ("::", " ") or f" {quote}".encode() in data):
            return None
        if self.delimiter == " ":
            while b"  " in data:
                data = data.replace(b"  ", b" ")
            data = data.removeprefix(b" ").replace(b"\n ", b"\n").replace(b"\r ", b"\r")
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(data),
                arrow_csv.ReadOptions(
                    use_threads=False,
                    block_size=len(data) + 1,
                    column_names=list(map(str, range(head.length))),
                ),
                arrow_csv.ParseOptions(delimiter=separator, quote_char=has_quotes and quote),
                arrow_csv.ConvertOptions(
                    check_utf8=False,
                    column_types={str(at): kind for at, kind in types.items()},
                    include_columns=list(map(str, types)),
                ),
            )
        except pa.ArrowInvalid:
            return None
        arrays = (
            dict(zip(types, table.combine_chunks().to_batches()[0].columns, strict=True)) if table else {}
        )
        spare = (array for at, array in arrays.items() if at >= len(head.names))
        if len(table) != count_lines(piece) or any(text_bytes(array).strip() for array in spare):
            return None
        return [array for at, array in arrays.items() if at < len(head.names)]

    def _records_of(self, first_line: int, piece: bytes) -> Iterator[Record]:
        data, (separator, quote) = self._tidy(piece), (self.dialect.separator, self.dialect.quote)
        if data.count(mark := separator.encode()) >= MOST_FIELDS:
            for line in (n for n, own in enumerate(data.splitlines()) if own.count(mark) >= MOST_FIELDS):
                raise too_many_fields(first_line + line)
        csv.field_size_limit(max(csv.field_size_limit(), len(data)))
        lines = io.StringIO(data.decode(), newline="")
        reader = csv.reader(lines, delimiter=separator, quotechar=quote or None, skipinitialspace=True)
        line, restores = first_line, self.delimiter == "::" and bool(quote) and quote.encode() in data
        for cells in reader:
            yield Record(line, [cell.replace(STAND_IN, "::") for cell in cells] if restores else cells)
            line = first_line + reader.line_num

    def _tidy(self, piece: bytes) -> bytes:
        if self.delimiter == "::":
            return piece.replace(STAND_IN.encode(), b"\0").replace(b"::", STAND_IN.encode())
        return piece.replace(b"\t", b" ") if self.delimiter == " " else piece

    def _pieces(self, first: int, size: int = 1 << 16) -> Pieces:
        """Runs of whole records, from the line `first` on."""
        for line, piece in (self._rewrite or iter)(self._all_pieces(size)):
            if line < first:
                ends = islice(_LINE_END.finditer(piece), first - line - 1, None)
                line, piece = first, next((piece[end.end() :] for end in ends), b"")
            if piece:
                yield line, piece

    def _all_pieces(self, size: int) -> Pieces:
        line, rest, limit = 1, b"", self.context.limits.line_bytes
        with self._path.open("rb") as file:
            # No block is longer than the limit, so a line that is must begin in `rest`.
            while block := file.read(min(max(size, len(rest)), limit)):
                data = (
                    rest
                    + block
                    + (file.read(1) if block.endswith(b"\r") and file.peek(1)[:1] == b"\n" else b"")
                )
                if (end.start() if (end := _LINE_END.search(data)) else len(data)) > limit:
                    raise line_too_long(limit, line)
                cut = data.rfind(b"\n") + 1
                cut = max(cut, data.rfind(b"\r", cut) + 1)
                if self._is_in_quotes(data, cut, line, is_last=False):
                    cut = 0
                piece, rest = data[:cut], data[cut:]
                if piece:
                    yield line, piece
                    line += count_lines(piece)
        # Old DOS programs end a file with Ctrl-Z.
        if rest := rest.removesuffix(b"\x1a"):
            self._is_in_quotes(rest, len(rest), line, is_last=True)
            yield line, rest if rest.endswith((b"\r", b"\n")) else rest + b"\n"

    def _is_in_quotes(self, data: bytes, end: int, line: int, is_last: bool) -> bool:
        """Whether a quoted cell is open at `end`. One that can no longer close refuses the file."""
        quote, delimiter = self.dialect.quote.encode(), self.delimiter.encode()
        last = data.rfind(quote, 0, end) if quote else -1
        if last < 0 or data[last - 1 : last] not in b"\r\n \t" + delimiter + quote:
            return False
        gap = rb"[ \t]" if delimiter == b" " else re.escape(delimiter)
        cell = rb"(?:\A|(?<=[\r\n])|(?<=%s)) *+Q(?:[^Q]++|QQ)*+(Q?)".replace(b"Q", quote) % gap
        for match in re.compile(cell).finditer(data, 0, end):
            if not match[1]:
                if is_last or len(data) - match.start() > self.context.limits.line_bytes:
                    line += count_lines(data[: match.start()])
                    raise at_line("unclosed_quote", "a quote opens here and is not closed.", line)
                return True
        return False


def count_lines(data: bytes) -> int:
    feeds = np.count_nonzero(np.frombuffer(data, np.uint8) == 10)
    return int(feeds + (data.count(b"\r") - data.count(b"\r\n") if b"\r" in data else 0))
