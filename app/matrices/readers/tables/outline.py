"""Which lines of a table are its records, what its fields are called, and which of them may hold values."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from app.matrices.readers.context import Context
from app.matrices.readers.detection.fields import find_field
from app.matrices.readers.detection.names import names_ids
from app.matrices.readers.options import ReadOptions
from app.matrices.readers.refusal import NOT_A_CELL, Refusal, listed, shown
from app.matrices.readers.tables.heading import Clues
from app.matrices.readers.tables.text_table import TextTable
from app.matrices.readers.text.cells import TOTAL, mostly_text
from app.matrices.readers.text.id_text import clean_id
from app.matrices.readers.text.numbers import flags
from core.table import TableField


@dataclass(frozen=True)
class Outline:
    id_field: int | None
    # By position, the name of each field that is neither the ids, nor ignored, nor unnamed below a header.
    names: dict[int, str]


def clues_of(options: ReadOptions, fields: Sequence[TableField]) -> Clues:
    """Names that are positions come from a file with no header, and are no sign of one."""
    names = [field.name for field in fields]
    are_positions = "0" in names and all(map(str.isdecimal, names))
    given = [name for name in (options.id_field, *options.ignore_fields) if name and name != "none"]
    return Clues(given if are_positions else given + names)


def outline_of(table: TextTable, context: Context) -> Outline:
    """Also drops the lines that are no records. With no header, fields are named as a grid's columns are."""
    options = context.options
    if not table.lines or not table.names:
        raise Refusal("header_only", "The table has no line below its header.")
    drop_total(table, context)
    filled = np.logical_or.reduce([flags(pc.not_equal(column, "")) for column in table.columns])
    has_labels = _holds_labels(table, filled)
    id_field = 0 if has_labels and options.prefer and options.id_field is None else None
    if options.id_field is not None and (options.id_field != "none" or "none" in table.names):
        id_field = _position(table, "id_field", options.id_field)
    _drop_blank_lines(table, filled, has_labels or id_field is not None)
    ignored = {id_field, *(_position(table, "ignore_fields", wanted) for wanted in options.ignore_fields)}
    names = distinct_names(table.names)
    if not any(names):
        margin = int(id_field == 0 or has_labels)
        names = [""] * margin + list(map(str, range(len(names) - margin)))
    return Outline(id_field, {at: name for at, name in enumerate(names) if name and at not in ignored})


def distinct_names(names: list[str]) -> list[str]:
    """The second `x` is `x.1`, as in pandas."""
    seen: Counter[str] = Counter()
    distinct = []
    for name in (clean_id(name.replace(NOT_A_CELL, "")) for name in names):
        own = name
        while name and (own in seen):
            seen[name] += 1
            own = f"{name}.{seen[name]}"
        seen[own] += 0
        distinct.append(own)
    return distinct


def _position(table: TextTable, option: str, wanted: str) -> int:
    if (found := find_field(table.names, len(table.names), wanted)) is None:
        fields = listed(table.names) if any(table.names) else f"{len(table.names)}, with no names"
        raise Refusal("unknown_field", f"`{option}` is {shown(wanted)}, but the fields are {fields}.")
    return found


def _holds_labels(table: TextTable, filled: np.ndarray) -> bool:
    """Whether the first field gives each line a name of its own."""
    first = table.columns[0].filter(filled)
    is_named_so = any(table.names) and names_ids(table.names[0])
    if len(table.names) < 2 or not (is_named_so or mostly_text(first.slice(0, 500).to_pylist())):
        return False
    return pc.count_distinct(first.filter(pc.not_equal(first, ""))).as_py() == len(first)


def _drop_blank_lines(table: TextTable, filled: np.ndarray, has_labels: bool) -> None:
    """A line with no label is a gap. And a spreadsheet may write many lines of delimiters below a table."""
    end = len(filled) - int(filled[::-1].argmax())
    if has_labels and not filled.all():
        table.keep(np.flatnonzero(filled))
    elif end < len(filled) - 1:
        table.keep(np.arange(end))


def drop_total(table: TextTable, context: Context) -> None:
    cells = [(column, column[-1].as_py()) for column in table.columns[:20]]
    column, first = next(((column, cell) for column, cell in cells if cell), cells[0])
    if len(column) > 2 and re.match(TOTAL, first) and pc.sum(pc.equal(column, first)).as_py() == 1:
        context.note("total_lines", first=shown(table.locate(-1)[1]))
        table.keep(np.arange(len(column) - 1))
