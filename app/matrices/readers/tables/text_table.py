"""A table whose cells are all text, and gathering one from records."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from app.matrices.readers.context import Context, Fault
from app.matrices.readers.refusal import Refusal, shown
from app.matrices.readers.text.cells import Record, is_comment, used_width

# Stands between the items of a cell that its format holds as a list.
LIST_MARK = "|"
MOST_FIELDS = 2000


@dataclass
class TextTable:
    """`columns[k][n]` is field k of record n, which is on `lines[n]`. An unnamed field's name is empty."""

    names: list[str]
    columns: list[list[str]]
    lines: list[int | None]
    # The positions of the fields that held lists.
    lists: set[int] = field(default_factory=set)

    def locate(self, record: int) -> tuple[int | None, str]:
        return self.lines[record], ", ".join(column[record] for column in self.columns[:20])


def check_size(records: int, width: int, context: Context) -> None:
    if width > MOST_FIELDS:
        raise Refusal("too_many_fields", f"The table has {width} fields, and may have {MOST_FIELDS}.")
    context.check_entries(records * width, "cells")


def gather(names: list[str], records: Iterable[Record], context: Context) -> TextTable:
    """Blank lines and comments are passed over, and a line of another width is a bad one."""
    width = len(names)
    table = TextTable(names, [[] for _ in names], [])
    for record in records:
        line, cells = record
        used = used_width(cells)
        if is_remark(cells, width):
            context.note("comment_lines", first=shown(cells[0]))
        elif used and not used <= width <= len(cells):
            _reject_width(record, width, context)
        elif used:
            table.lines.append(line)
            for column, cell in zip(table.columns, cells, strict=False):
                column.append(cell.strip())
            check_size(len(table.lines), width, context)
    return table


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
