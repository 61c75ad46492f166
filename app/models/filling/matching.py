"""A caller's table against a version's fields."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.matrices.readers.cells import BLANKS, folded
from app.matrices.readers.dates import looks_like_date
from app.matrices.readers.records import Records
from app.matrices.readers.refusal import Refusal, listed, shown
from app.matrices.readers.times import UNREADABLE, to_times
from core.table import TableField

# The most categories by which a dated table is tried as several series, such as one for each shop.
MOST_GROUPINGS = 3


@dataclass(frozen=True)
class Column:
    """One of the table's fields that the version has."""

    field: TableField
    # For each record, its number or the position of its level. NaN for a blank, and infinity for a cell that
    # is kept but says nothing.
    values: np.ndarray
    unit: tuple[str, str] = ("", "")

    @cached_property
    def spelled(self) -> pa.Array:
        """Each known number with all its digits, a point and no unit. Null for any other cell."""
        distinct, codes = np.unique(self.values, return_inverse=True)
        texts = [np.format_float_positional(own, trim="-") if np.isfinite(own) else None for own in distinct]
        return pa.array(texts, pa.string()).take(codes)


@dataclass(frozen=True)
class Matched:
    table: Records
    # By their positions in the table.
    columns: dict[int, Column]
    id_field: int | None
    # Blanks in the other fields.
    left_blank: int
    # The ways to arrange the records in which they may form a series.
    orders: list[np.ndarray]


def match_table(table: Records, fields: Sequence[TableField], ticks: set[str]) -> Matched:
    """`ticks` names the fields in which a blank means no, and so stays."""
    context, known = table.context, {field.name: field for field in fields}
    id_field, names = table.outline()
    if not (shared := {at: known[name] for at, name in names.items() if name in known}):
        raise Refusal(
            "no_matching_fields",
            f"The table's fields are {listed(list(names.values()), 8) or 'none'}, and the version "
            f"has none of them: its own are {listed(list(known), 8)}. Check `header` and `delimiter`.",
        )
    numbers = table.numbers(
        {at: field.name for at, field in shared.items() if not field.levels}, detects=False
    )
    columns = {
        at: _category(field, table, at)
        if field.levels
        else Column(field, numbers[at].values, numbers[at].unit)
        for at, field in shared.items()
    }
    for own in (own for own in columns.values() if own.field.name in ticks):
        own.values[np.isnan(own.values)] = np.inf
    others = {
        name: pc.is_in(pc.utf8_lower(table.columns[at]), pa.array(BLANKS)).true_count
        for at, name in names.items()
        if at not in columns
    }
    if unfilled := [name for name, blanks in others.items() if blanks]:
        detail = f"Blanks stay in {listed(unfilled, 8)}: the version has no such number or category."
        context.warn("unfilled_fields", detail)
    if absent := sorted(known.keys() - names.values()):
        detail = f"The table lacks {listed(absent, 8)}, so its fills may be worse than the version's figures."
        context.warn("absent_fields", detail)
    return Matched(table, columns, id_field, sum(others.values()), _orders(table, columns))


def _category(field: TableField, table: Records, at: int) -> Column:
    (levels, codes), places = table.levels(at, field.levels), {own: k for k, own in enumerate(field.levels)}
    # A level may be typed in another case, unless that is all that tells two of the version's apart.
    if len(loose := {folded(own): k for own, k in places.items()}) == len(places):
        places = {own: loose[folded(own)] for own in levels if folded(own) in loose}
    if new := [level for level in levels if level not in places]:
        detail = (
            f"The version does not know {listed(new, 3)} in {shown(field.name)}. They stay, and are not used."
        )
        table.context.warn("unknown_levels", detail, about=field.name)
    return Column(field, np.array([*(places.get(level, np.inf) for level in levels), np.nan])[codes])


def _orders(table: Records, columns: dict[int, Column]) -> list[np.ndarray]:
    """The file's own order, that of its dates, and that order within each of some categories."""
    orders = [np.arange(len(table.lines))]
    for at, texts in enumerate(table.columns[:100]):
        if at not in columns and 2 * sum(map(looks_like_date, texts[:20].to_pylist())) > len(texts[:20]):
            # Dates that could be read either way are no reason to refuse a fill.
            with suppress(Refusal):
                times = to_times(pa.chunked_array([texts]), table.names[at], table.context)
                orders.append(np.argsort(times, kind="stable")[np.count_nonzero(times <= UNREADABLE) :])
                break
    groups = [own.values for own in columns.values() if own.field.levels][:MOST_GROUPINGS]
    return orders + [orders[-1][np.argsort(own[orders[-1]], kind="stable")] for own in groups]
