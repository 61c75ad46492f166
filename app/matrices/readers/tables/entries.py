"""`layout=table`: a table of any fields as entries, with a row for each line."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import numpy as np

from app.matrices.readers.context import Context
from app.matrices.readers.gathering.id_codes import IdCodes
from app.matrices.readers.refusal import NOT_A_CELL, Refusal, at_line, listed, shown
from app.matrices.readers.result import Reading
from app.matrices.readers.tables.cells import LINES_A_LEVEL, MOST_LEVELS, CellReader, LevelCells, NumberCells
from app.matrices.readers.tables.outline import Outline, clues_of, outline_of
from app.matrices.readers.tables.read import read_text_table
from app.matrices.readers.tables.text_table import TextTable
from core.table import TableField, columns_of

# A field, the lines in which it is known, and there its number or the position of its level.
_Known = tuple[TableField, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Joined:
    """The table that a file is appended to: its fields, the file's first position in it, and its id field."""

    fields: Sequence[TableField] = ()
    first_line: int = 0
    id_field: str | None = None


def read_table_entries(plain: Path, context: Context, joined: Joined) -> Reading:
    if context.options.id_field is None:
        context.options = context.options.model_copy(update={"id_field": joined.id_field})
    options = context.options
    if options.asks_triples:
        detail = "`layout=table` has no row, column, value or time field. Set `id_field` for its row ids."
        raise Refusal("conflicting_options", detail)
    table = read_text_table(plain, context, clues_of(options, joined.fields))
    outline = outline_of(table, context)
    row_ids = _row_ids(table, outline.id_field, context, joined.first_line)
    known = _known_fields(table, outline, context, joined)
    fields = [field for field, _, _ in known.values()]
    if not fields:
        raise Refusal(
            "no_entries",
            f"No field holds numbers or a category, which has at most {MOST_LEVELS} levels and "
            f"{LINES_A_LEVEL} lines a level: {listed([table.locate(0)[1]])}. Check `delimiter`.",
        )
    context.check_entries(sum(len(field.columns) * len(lines) for field, lines, _ in known.values()))
    labels = [name or at for at, name in enumerate(table.names)]
    context.kind = "table"
    context.read_as |= {
        "header": any(table.names),
        "layout": "table",
        "id_field": None if outline.id_field is None else labels[outline.id_field],
        "categories": [field.name for field in fields if field.levels],
        "left_out": [label for at, label in enumerate(labels) if at not in known and at != outline.id_field],
    }
    rows, columns, values = map(np.concatenate, zip(*_entries(known.values()), strict=True))
    blank = np.flatnonzero(np.bincount(rows, minlength=len(row_ids)) == 0).tolist()
    corner = None if outline.id_field is None else table.names[outline.id_field]
    return Reading(
        row_ids,
        columns_of(fields),
        rows,
        columns,
        values,
        corner=corner,
        blank_rows=[row_ids[n] for n in blank],
    )


def _row_ids(table: TextTable, at: int | None, context: Context, first_line: int) -> list[str]:
    if at is None:
        return list(map(str, range(first_line, first_line + len(table.lines))))
    coder = IdCodes("row", context)
    batch = coder.clean(table.columns[at])
    if (bad := batch.unusable()) is not None:
        context.reject(batch.fault(int(bad.argmax())), table.locate, int(bad.sum()))
        table.keep(np.flatnonzero(~bad))
        if bad.all():
            raise context.nothing_read()
    coder.add(batch, None if bad is None else ~bad)
    ids, codes = coder.finish()
    if len(ids) < len(codes):
        again = int(np.argmax(codes != np.arange(len(codes))))
        cause = (
            f"the id {shown(ids[codes[again]])} has a line already. For ids by position, set `id_field=none`."
        )
        raise at_line("duplicate_id", cause, table.lines[again])
    return ids


def _known_fields(table: TextTable, outline: Outline, context: Context, joined: Joined) -> dict[int, _Known]:
    """Those that can be columns, each with its position. A stored field keeps its kind and its levels."""
    reader, stored = CellReader(context), {field.name: field for field in joined.fields}
    prefixes = [f"{field.name}=" for field in joined.fields if field.levels]
    found = {}
    # A name such as `a=b` comes after `a`, whose level it could be taken for.
    for at, name in sorted(outline.names.items(), key=lambda item: item[1].count("=")):
        cells: NumberCells | LevelCells | None
        if name not in stored:
            cells = None if name.startswith(tuple(prefixes)) else reader.read(name, table.columns[at])
            # The matrix's categories are settled by the file that began it.
            cells = None if stored and isinstance(cells, LevelCells) else cells
        elif stored[name].levels:
            cells = reader.as_levels(table.columns[at])
        else:
            cells = reader.as_numbers(name, table.columns[at])
        if cells and _can_be_ids((own := _known(stored.get(name, TableField(name)), cells))[0], context):
            found[at] = own
            prefixes += [f"{name}="] * bool(own[0].levels)
    reader.numbers.settle()
    return {at: found[at] for at in sorted(found) if len(found[at][1])}


def _known(field: TableField, cells: NumberCells | LevelCells) -> _Known:
    if isinstance(cells, NumberCells):
        lines = np.flatnonzero(np.isfinite(cells.values)).astype(np.int32)
        return field, lines, cells.values[lines]
    levels = {level: code for code, level in enumerate(dict.fromkeys([*field.levels, *sorted(cells.levels)]))}
    lines = np.flatnonzero(cells.codes >= 0).astype(np.int32)
    codes = np.array([levels[level] for level in cells.levels], np.int32)[cells.codes[lines]]
    return TableField(field.name, tuple(levels)), lines, codes


def _can_be_ids(field: TableField, context: Context) -> bool:
    return all(
        len(own.encode()) <= context.limits.id_bytes and NOT_A_CELL not in own for own in field.columns
    )


def _entries(known: Iterable[_Known]) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The rows, the column and the values of each column."""
    columns = count()
    for field, lines, cells in known:
        for values in (cells == code for code in range(len(field.levels))) if field.levels else [cells]:
            yield lines, np.full(len(lines), next(columns), np.int32), values.astype(np.float32)
