"""A table whose cells are all text, and gathering one from records."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.matrices.readers.context import Context, Fault
from app.matrices.readers.refusal import Refusal, shown
from app.matrices.readers.text.cells import Record, is_comment, used_width
from app.matrices.readers.text.numbers import WHITESPACE, text_bytes

# Stands between the items of a cell that its format holds as a list.
LIST_MARK = "|"
# Of attributes. A table of entries has no limit of its own.
MOST_FIELDS = 2000
_BATCH_CELLS = 1 << 18


class Nesting(NamedTuple):
    """How JSON holds a table. `split` is pandas' own, and `labelled fields` its default."""

    kind: Literal["list", "split", "labelled fields", "labelled records", "fields", "record"] = "list"
    # The member that has the list of records, where the document is not that list itself.
    member: str | None = None
    # What each record is.
    shape: type = dict


@dataclass
class TextTable:
    """`columns[k][n]` is field k of record n, which is on `lines[n]`. An unnamed field's name is empty."""

    names: list[str]
    columns: list[pa.Array]
    lines: list[int | None]
    # The positions of the fields that held lists.
    lists: set[int] = field(default_factory=set)
    # In text, a sheet or JSON: each record's place among them all, and the header's place and line.
    places: list[int] = field(default_factory=list)
    header: tuple[int, int | None] | None = None
    # Whether the file is one of ours, which escapes formulas.
    escaped: bool = False
    nesting: Nesting = field(default_factory=Nesting)

    def locate(self, record: int) -> tuple[int | None, str]:
        return self.lines[record], ", ".join(column[record].as_py() for column in self.columns[:20])

    def is_empty(self, at: int) -> bool:
        return not text_bytes(self.columns[at])

    def keep(self, records: np.ndarray) -> None:
        self.columns = [column.take(records) for column in self.columns]
        self.lines = [self.lines[n] for n in records.tolist()]
        self.places = self.places and [self.places[n] for n in records.tolist()]


def text_column(texts: Sequence[str]) -> pa.Array:
    return pa.array(texts, pa.string())


def check_size(records: int, width: int, context: Context) -> None:
    if width > MOST_FIELDS and not context.seeks_entries:
        raise Refusal("too_many_fields", f"The table has {width} fields, and may have {MOST_FIELDS}.")
    context.check_entries(records * width, "cells")


def gather(names: list[str], records: Iterable[tuple[int, Record]], context: Context) -> TextTable:
    """From records and their places. Comments are passed over, and a line of another width is a bad one.

    A line of delimiters alone is a record of a table of entries, and not of attributes.
    """
    width = len(names)
    table, cells, parts = TextTable(names, [], []), list[str](), []
    for place, record in records:
        used = used_width(record.cells)
        if is_remark(record.cells, width):
            context.note("comment_lines", first=shown(record.cells[0]))
        elif used and not used <= width <= len(record.cells):
            _reject_width(record, width, context)
        elif used or (context.seeks_entries and len(record.cells) >= max(width, 2)):
            table.lines.append(record.line)
            table.places.append(place)
            cells += record.cells[:width]
            if len(cells) >= max(_BATCH_CELLS, 64 * width):
                check_size(len(table.lines), width, context)
                parts.append(_columns_of(cells, width))
                cells = []
    check_size(len(table.lines), width, context)
    table.columns = list(map(pa.concat_arrays, zip(*parts, _columns_of(cells, width), strict=True)))
    return table


def _columns_of(cells: list[str], width: int) -> list[pa.Array]:
    count = len(cells) // width
    by_field = pc.utf8_trim(text_column(cells), WHITESPACE).take(
        np.arange(len(cells)).reshape(-1, width).T.ravel()
    )
    return [by_field.slice(at * count, count) for at in range(width)]


def is_remark(cells: list[str], width: int) -> bool:
    """An id may start with `#` too, so a line that does is a comment only if it is no whole record."""
    if not is_comment(cells):
        return False
    used = used_width(cells)
    return not 1 < used <= width <= len(cells) or not cells[0].lstrip()[1:2].strip()


def _reject_width(record: Record, width: int, context: Context) -> None:
    cause = f"expected {width} fields and found {len(record.cells)}."
    fault = Fault(0, "short_line", cause)
    if len(record.cells) > width:
        fault = Fault(0, "long_line", f"{cause} Quote a field that holds the delimiter.")
    delimiter = context.read_as.get("delimiter", ", ")
    context.reject(fault, lambda _: (record.line, delimiter.join(record.cells)))
