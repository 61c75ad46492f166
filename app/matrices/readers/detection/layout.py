"""Whether a table is triples, pairs or a grid, and which field is which."""

import re
from dataclasses import dataclass, replace

from app.matrices.readers.context import Context
from app.matrices.readers.detection.fields import Fields
from app.matrices.readers.detection.header import Head
from app.matrices.readers.detection.names import ROLES, names_ids, names_time
from app.matrices.readers.detection.pairs import (
    asks_no_values,
    logged_pair,
    pair_fields,
    require_pairs,
    warn_of_log,
)
from app.matrices.readers.detection.records import IsTable, are_entries
from app.matrices.readers.detection.time_field import TimeField, find_time_field
from app.matrices.readers.refusal import Refusal, listed, shown
from app.matrices.readers.result import COUNTS_MARK
from app.matrices.readers.text.cells import (
    all_distinct,
    is_number,
    is_text,
    is_whole,
    mostly_text,
    rough_number,
)

# Nobody keeps triples with more unnamed numeric fields than this.
_WIDEST_TRIPLES = 8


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


@dataclass(frozen=True)
class GridLayout:
    width: int
    id_field: int | None
    value_fields: list[int]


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
    layout: TriplesLayout | GridLayout
    if options.asks_grid:
        layout = _grid(table)
    elif len(table.live) < 3 and (table.width < 4 or head.names or table.given_time is not None):
        require_pairs(table)
        layout = TriplesLayout(table.width, pair_fields(table))
    elif asks_no_values(table):
        layout = TriplesLayout(table.width, pair_fields(table))
    elif options.asks_triples or _is_triples(table):
        layout = _triples(table)
        warn_of_log(table, layout.fields, context)
    else:
        layout = _grid(table)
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


def _stop_at_table(table: Fields, layout: TriplesLayout | GridLayout) -> None:
    if isinstance(layout, GridLayout):
        raise IsTable(header=table.head.names is not None)
    if not are_entries(table, layout.fields[:2]):
        raise IsTable


def _is_triples(table: Fields) -> bool:
    if len(table.roles) == 3 or {"row", "column"} <= set(table.roles):
        return True
    if not table.head.body:
        return len(table.live) == 3  # every line is the wrong width, and is refused as such
    if len(table.live) < 3:
        return False
    first, second, *rest = table.live
    side = table.column(first)
    repeats = len(side) - len(set(side))
    if table.head.indexed or (table.head.names and not table.names[first]):
        if len(rest) == 1 and repeats:
            return True
        counts = side[:1] in (["0"], ["1"]) and side == [str(int(side[0]) + n) for n in range(len(side))]
        full = all(all(table.column(at)) for at in table.live[:4])
        if len(rest) == 2 and counts and full and table.could_be_ids(second) and table.could_be_ids(rest[0]):
            raise table.ambiguous("This could be numbered triples or a grid")
        if len(rest) > 1 or not mostly_text(table.column(second)):
            return False
    if len(rest) == 1:
        gaps = not table.head.names and table.live[-1] - first > 2
        fractions = any(is_number(cell) and not is_whole(cell) for cell in table.column(second))
        measured = fractions and not any(map(is_text, table.column(second)))
        # As in `user,m1,m2`: two names of one series, which the first is not part of.
        stems = [re.sub(r"\d+", "0", table.names[at]) for at in table.live]
        series = stems[0] != stems[1] == stems[2] and not repeats and not mostly_text(table.column(second))
        if gaps or series or (measured and (not repeats or not table.could_be_ids(first))):
            raise table.ambiguous("The second field looks more like values than ids, so this could be a grid")
        return True
    timed = len(rest) == 2 and table.holds_times(rest[1]) and not table.holds_times(rest[0])
    if timed and (table.could_be_ids(second) or repeats):
        return True
    if not (table.could_be_ids(first) and table.could_be_ids(second)):
        return False
    labelled = mostly_text(side) or (table.head.names is not None and names_ids(table.names[first]))
    narrow = len(table.live) <= _WIDEST_TRIPLES
    blanks = any(not is_number(cell) and not is_text(cell) for at in rest for cell in table.column(at))
    if labelled:
        unnamed = table.head.names is None
        doubtful = repeats * 10 > len(side) or (unnamed and mostly_text(table.column(second)))
        doubtful |= narrow and not blanks and ("value" in table.roles or (unnamed and len(rest) < 4))
    else:
        doubtful = narrow and not (blanks and table.head.names and not repeats)
    if doubtful:
        raise table.ambiguous(
            "There is no telling which fields are row, column and value, or if this is a grid"
        )
    return False


def _triples(table: Fields) -> TriplesLayout:
    chosen = table.given_roles(ROLES)
    named = table.named_roles(ROLES, chosen)
    if chosen or {"row", "column"} <= set(named):
        chosen |= named
    elif "value" in named:
        # One known name does not reorder the fields, but it may show that they are in another order.
        if [named["value"]] != table.live[2:3] and not table.options.layout:
            raise table.ambiguous("The values are not in the third field, and the others' names are unknown")
        chosen["value"] = named["value"]
    open_roles = [role for role in ROLES if role not in chosen]
    free = [at for at in table.live if at not in chosen.values()]
    if len(free) > len(open_roles) and table.head.names:
        free = [at for at in free if table.names[at]]
    if len(free) > len(open_roles) > 0 and table.holds_times(free[-1]):
        free.pop()
    if len(free) > len(open_roles) and open_roles == ["value"]:
        free = [at for at in free if not mostly_text(table.column(at))]
    if "value" in open_roles and (pair := logged_pair(table, chosen, free)):
        return TriplesLayout(table.width, pair)
    in_order = table.options.layout == "triples" and not chosen
    if open_roles and (len(free) < len(open_roles) or (len(free) > len(open_roles) and not in_order)):
        raise table.ambiguous(f"There is no telling which field is the {open_roles[0]}")
    chosen |= zip(open_roles, free, strict=False)
    if "value" in open_roles and names_time(table.names[chosen["value"]]):
        raise table.ambiguous("The only field left for the values holds times")
    return TriplesLayout(table.width, (chosen["row"], chosen["column"], chosen["value"]))


def _grid(table: Fields) -> GridLayout:
    ignored = {table.position("ignore_fields", wanted) for wanted in table.options.ignore_fields}
    usable = [at for at in table.live if at not in ignored]
    wanted = table.options.id_field
    if wanted is None:
        id_field = _named_id_field(table, usable)
        if id_field is None and usable and _labels_rows(table, usable):
            id_field = usable[0]
    elif wanted == "none" and wanted not in table.names:
        id_field = None
    else:
        id_field = table.position("id_field", wanted)
    # With no header, a last field that is blank in the sample may yet hold values further down.
    width = table.width if table.head.names else min(map(len, table.head.body))
    margin = id_field if id_field is not None and id_field == table.live[0] else 0
    fields = [at for at in range(margin, width) if at != id_field and at not in ignored]
    if not fields:
        raise Refusal("too_few_fields", f"No field is left for the grid's values: {table.description()}.")
    for at in fields[:1000]:
        column = table.column(at)
        texts = [cell for cell in column if is_text(cell) and cell not in table.options.missing]
        if texts and not any(map(is_number, column)):
            raise Refusal(
                "text_field",
                f"The grid's field {table.label(at)!r} holds text, such as {shown(texts[0])}. Leave it out "
                "with `ignore_fields`, or name it as `id_field` if it holds the row ids. For triples, set "
                "`row_field`, `column_field` and `value_field`.",
            )
    return GridLayout(width, id_field, fields)


def _named_id_field(table: Fields, fields: list[int]) -> int | None:
    """Row ids that are not in the first field: the only text there is, under a name such as `user`."""
    named = [at for at in fields[:1000] if table.names[at] and names_ids(table.names[at])]
    if len(named) != 1 or not table.names[fields[0]] or mostly_text(table.column(fields[0])):
        return None
    side = table.column(named[0])
    return named[0] if mostly_text(side) and all_distinct(side) else None


def _labels_rows(table: Fields, fields: list[int]) -> bool:
    side = table.column(fields[0])
    if table.head.indexed or (table.head.names and names_ids(table.names[fields[0]])):
        return True
    if mostly_text([cell for cell in side if cell not in table.options.missing]):
        return True
    if (
        table.names[:2] == ["0", "1"]
        or len(side) < 2
        or not all_distinct(side)
        or not all(map(is_whole, side))
    ):
        return False
    numbers = [rough_number(cell) or 0.0 for cell in side]
    values = [n for cells in table.head.body[:50] for n in map(rough_number, cells[fields[0] + 1 : 200]) if n]
    beyond = bool(values) and not any(min(values) <= number <= max(values) for number in numbers)
    if beyond or len(side) >= 8 or (len(side) > 2 and numbers == sorted(numbers)):
        raise Refusal(
            "ambiguous_id_field",
            f"The grid's first field, which begins {listed(side[:3])}, could be row ids or values. "
            f"Set `id_field={fields[0]}` or `id_field=none`.",
        )
    return False
