"""Delimited text. Triples go through Arrow's CSV parser, several pieces at a time."""

import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import chain, islice
from pathlib import Path

import pyarrow as pa

from app.matrices.readers.context import Context
from app.matrices.readers.detection.dialect import declared_delimiter, records, sniff_dialect
from app.matrices.readers.detection.header import Head, find_head
from app.matrices.readers.detection.layout import GridLayout, TriplesLayout, choose_layout
from app.matrices.readers.formats.csv_pieces import Parsed, PieceParser
from app.matrices.readers.formats.rewritten import Rewrite, find_rewrite
from app.matrices.readers.gathering.lists import holds_lists, read_lists
from app.matrices.readers.gathering.table import read_body, take_sample
from app.matrices.readers.gathering.triples import TripleCollector
from app.matrices.readers.refusal import shown
from app.matrices.readers.result import Reading
from app.matrices.readers.text.cells import Record
from app.matrices.readers.text.lines import Dialect, count_lines, pieces
from app.matrices.readers.unwrap import head_of
from core.data.ahead import map_ahead

# Pieces being parsed or waiting to be collected. More threads than this would wait for the collector.
_AHEAD = 4


def read_delimited(path: Path, context: Context) -> Reading:
    limit = context.limits.line_bytes
    start = start_of(path, limit)
    rewrite = find_rewrite(start, context)
    dialect = Dialect(",") if rewrite else sniff_dialect(start, context.options)
    context.read_as["delimiter"] = dialect.delimiter
    all_records = partial(file_records, path, dialect, limit, rewrite or iter)
    sample = take_sample(all_records())
    if holds_lists(sample, context):
        return read_lists(sample, all_records(), context)
    head = find_head(sample, context)
    layout = choose_layout(head, context)
    if isinstance(layout, GridLayout):
        return read_body(islice(all_records(), head.start, None), head, layout, context)
    body = _from_line((rewrite or iter)(pieces(path, limit, dialect)), sample[head.start].line or 1)
    return _read_triples(body, dialect, head, layout, path.stat().st_size, context)


def file_records(path: Path, dialect: Dialect, line_bytes: int, rewrite: Rewrite = iter) -> Iterator[Record]:
    each = (records(piece, line, dialect) for line, piece in rewrite(pieces(path, line_bytes, dialect)))
    return islice(chain.from_iterable(each), int(declared_delimiter(head_of(path)) is not None), None)


def start_of(path: Path, line_bytes: int) -> bytes:
    start = b""
    for _, piece in pieces(path, line_bytes):
        start += piece
        if len(start) > 1 << 18 and (count_lines(start) > 4 or len(start) > 1 << 23):
            break
    return start


def _from_line(parts: Iterator[tuple[int, bytes]], first: int) -> Iterator[tuple[int, bytes]]:
    for line, piece in parts:
        if line < first:
            ends = islice(re.finditer(rb"\r\n?|\n", piece), first - line - 1, None)
            line, piece = first, next((piece[end.end() :] for end in ends), b"")
        if piece:
            yield line, piece


def _read_triples(
    body: Iterator[tuple[int, bytes]],
    dialect: Dialect,
    head: Head,
    layout: TriplesLayout,
    size: int,
    context: Context,
) -> Reading:
    parser = PieceParser(dialect, head, layout, context.options.on_bad_line == "skip")
    collector = TripleCollector(context, head.escaped, min(size // 8, context.limits.entries), layout.time)

    def collect(parsed: Parsed) -> None:
        def locate(position: int) -> tuple[int | None, str]:
            line, cells = next(islice(records(parsed.piece, parsed.line, dialect), position, None))
            return line, dialect.delimiter.join(cells)

        if parsed.comments:
            context.note("comment_lines", len(parsed.comments), shown(parsed.comments[0]))
        collector.add([parsed.cells[at] for at in layout.wanted], locate, parsed.cells[0], parsed.misshapen)

    tasks = ((line, piece, collector.numbers.decimal) for line, piece in body)
    with ThreadPoolExecutor(min(pa.cpu_count(), _AHEAD)) as pool:
        for parsed in map_ahead(pool, lambda task: parser.parse(*task), tasks, _AHEAD):
            collect(parsed)
    return collector.finish()
