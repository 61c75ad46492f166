"""Whether a table is triples, pairs or a grid, and which field is which."""

from dataclasses import dataclass, replace

from app.matrices.readers.context import Context
from app.matrices.readers.detection.fields import Fields
from app.matrices.readers.detection.grid_layout import GridLayout, grid_layout
from app.matrices.readers.detection.header import Head
from app.matrices.readers.detection.names import ROLES
from app.matrices.readers.detection.pairs import asks_no_values, pair_fields, require_pairs, warn_of_log
from app.matrices.readers.detection.records import IsTable, are_entries
from app.matrices.readers.detection.time_field import TimeField, find_time_field
from app.matrices.readers.detection.triple_fields import drop_idle_fields, is_triples, triple_fields
from app.matrices.readers.refusal import Refusal
from app.matrices.readers.result import COUNTS_MARK


@dataclass(frozen=True)
class TriplesLayout:
    """An entry a line. `fields` are the row's, the column's and, unless the lines are pairs, the value's."""

    width: int
    fields: tuple[int, ...]
    time: TimeField | None = None

    @property
    def wanted(self) -> tuple[int, ...]:
        """`fields`, and then the time's if there is one."""
        return (*self.fields, self.time.position) if self.time else self.fields

    @property
    def has_values(self) -> bool:
        return len(self.fields) == 3


def choose_layout(head: Head, context: Context) -> TriplesLayout | GridLayout:
    table, options = Fields(head, context), context.options
    if options.layout == "lists":
        raise Refusal("conflicting_options", "`layout=lists` is for delimited text, xlsx and JSON lists.")
    if options.asks_triples and options.asks_grid:
        raise Refusal(
            "conflicting_options",
            "`row_field`, `column_field`, `value_field` and `time_field` are for triples, and `id_field` and "
            "`ignore_fields` for a grid. Give one kind, and a `layout` that agrees.",
        )
    try:
        layout = _layout(table, context)
    except Refusal:
        if options.asks_grid or options.asks_triples or not drop_idle_fields(table, context):
            raise
        layout = _layout(table, context)
    context.read_as["header"] = head.names is not None
    if options.prefers_table:
        _stop_at_table(table, layout)
    if isinstance(layout, TriplesLayout):
        if not layout.has_values or COUNTS_MARK in table.names:
            context.kind = "interactions"
        context.read_as["layout"] = "triples" if layout.has_values else "pairs"
        context.read_as |= {
            f"{r}_field": table.label(at) for r, at in zip(ROLES, layout.fields, strict=False)
        }
        if time := find_time_field(table, layout.fields):
            layout = replace(layout, time=time)
            context.read_as["time_field"] = table.label(time.position)
    else:
        context.read_as["layout"] = "grid"
        context.read_as["id_field"] = None if layout.id_field is None else table.label(layout.id_field)
        if layout.id_field is None and head.names is None:
            context.read_as["index_base"] = 0
    return layout


def _layout(table: Fields, context: Context) -> TriplesLayout | GridLayout:
    if table.options.asks_grid:
        return grid_layout(table, context)
    if len(table.live) < 3 and (table.width < 4 or table.head.names or table.given_time is not None):
        require_pairs(table)
    elif not asks_no_values(table):
        if not (table.options.asks_triples or is_triples(table)):
            return grid_layout(table, context)
        fields = triple_fields(table, context)
        warn_of_log(table, fields, context)
        return TriplesLayout(table.width, fields)
    return TriplesLayout(table.width, pair_fields(table, context))


def _stop_at_table(table: Fields, layout: TriplesLayout | GridLayout) -> None:
    if isinstance(layout, GridLayout):
        raise IsTable(header=table.head.names is not None)
    if not are_entries(table, layout.fields[:2]):
        raise IsTable
