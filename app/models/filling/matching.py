"""A caller's table against a version's fields."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from app.matrices.readers.context import Context
from app.matrices.readers.refusal import Refusal, listed, shown
from app.matrices.readers.tables.cells import CellReader
from app.matrices.readers.tables.outline import outline_of
from app.matrices.readers.tables.text_table import TextTable
from core.table import TableField


@dataclass(frozen=True)
class Column:
    """One of the table's fields that the version has."""

    field: TableField
    # For each record, its number or the position of its level. NaN for a blank, and infinity for a cell that
    # is kept but says nothing.
    values: np.ndarray
    unit: tuple[str, str] = ("", "")
    # Each number with all its digits, spelled with a point, or null. Worked out only for those who need it.
    spell: Callable[[], pa.Array] | None = None


@dataclass(frozen=True)
class Matched:
    table: TextTable
    # By their positions in the table.
    columns: dict[int, Column]
    id_field: int | None
    # Blanks in the other fields.
    left_blank: int


def match_table(table: TextTable, fields: Sequence[TableField], context: Context) -> Matched:
    outline, reader = outline_of(table, context), CellReader(context)
    known = {field.name: field for field in fields}
    columns = {
        at: _column(known[name], table, at, reader, context)
        for at, name in outline.names.items()
        if name in known
    }
    if not columns:
        raise Refusal(
            "no_matching_fields",
            f"The table's fields are {listed(list(outline.names.values()), 8) or 'none'}, and the version "
            f"has none of them: its own are {listed(list(known), 8)}. Check `header` and `delimiter`.",
        )
    reader.numbers.settle()
    others = {
        name: reader.count_blanks(table.columns[at])
        for at, name in outline.names.items()
        if at not in columns
    }
    if unfilled := [name for name, blanks in others.items() if blanks]:
        detail = f"Blanks stay in {listed(unfilled, 8)}: the version has no such number or category."
        context.warn("unfilled_fields", detail)
    if absent := sorted(known.keys() - outline.names.values()):
        detail = f"The table lacks {listed(absent, 8)}, so its fills may be worse than the version's figures."
        context.warn("absent_fields", detail)
    return Matched(table, columns, outline.id_field, sum(others.values()))


def _column(field: TableField, table: TextTable, at: int, reader: CellReader, context: Context) -> Column:
    if not field.levels:
        numbers = reader.as_numbers(field.name, table.columns[at])
        return Column(field, numbers.values, numbers.unit, partial(reader.spelled, table.columns[at]))
    cells, places = reader.as_levels(table.columns[at]), {level: at for at, level in enumerate(field.levels)}
    if new := [level for level in cells.levels if level not in places]:
        detail = (
            f"The version does not know {listed(new, 3)} in {shown(field.name)}. They stay, and are not used."
        )
        context.warn("unknown_levels", detail)
    codes = np.array([*(places.get(level, np.inf) for level in cells.levels), np.nan], np.float32)
    return Column(field, codes[cells.codes])
