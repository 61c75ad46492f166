"""Whether a table is triples, and which of its fields are then the row, the column and the value."""

import re
from collections import Counter
from itertools import pairwise

from app.matrices.readers.context import Context
from app.matrices.readers.detection.fields import Fields
from app.matrices.readers.detection.grid_layout import named_id_field
from app.matrices.readers.detection.names import ROLES, names_amount, names_any_ids, names_ids, names_time
from app.matrices.readers.detection.pairs import logged_pair
from app.matrices.readers.refusal import listed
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


def is_triples(table: Fields) -> bool:
    if len(table.roles) == 3 or {"row", "column"} <= set(table.roles):
        return True
    if not table.head.body:
        return len(table.live) == 3  # every line is the wrong width, and is refused as such
    if len(table.live) < 3:
        return False
    first, second, *rest = table.live
    side = table.column(first)
    repeats = len(side) - len(set(side))
    if len(rest) == 2 and _may_be_numbered_triples(table, first, second, rest[0]):
        raise table.ambiguous("This could be numbered triples or a grid")
    if table.head.indexed or (table.head.names and not table.names[first]):
        if len(rest) == 1 and repeats:
            return True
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
    if table.holds_dates(first) and len(rest) > 2 and named_id_field(table, table.live) is not None:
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


def _may_be_numbered_triples(table: Fields, index: int, *sides: int) -> bool:
    """Whether a table of four fields may be triples, saved with a frame's index."""
    numbers, (rows, columns) = table.column(index), map(table.column, sides)
    if not all(all(table.column(at)) for at in (index, *sides)) or not all(map(table.could_be_ids, sides)):
        return False
    is_margin = table.head.indexed or (table.head.names is not None and not table.names[index])
    counts = numbers[0] in ("0", "1") and numbers == [str(int(numbers[0]) + n) for n in range(len(numbers))]
    if is_margin and counts and all(table.column(table.live[-1])):
        return True
    # Filtering or shuffling leaves an index with no order, so the other fields must tell.
    if not table.is_index(index) or not all(map(is_whole, numbers)) or not table.are_pairs(*sides):
        return False
    if any(names_any_ids(table.names[at]) or mostly_text(table.column(at)) for at in sides):
        return True
    # Two fields of a grid would have repeated a pair by now, and would not keep equal cells together.
    chance = _matches(rows) * _matches(columns) / max(len(rows) * (len(rows) - 1) / 2, 1)
    runs = sum(one != other for one, other in pairwise(rows)) + 1
    return chance > 3 or (_matches(rows) > 2 and _matches(columns) > 2 and runs == len(set(rows)))


def _matches(cells: list[str]) -> int:
    """How many pairs of the cells are equal."""
    return sum(count * (count - 1) // 2 for count in Counter(cells).values())


def drop_idle_fields(table: Fields, context: Context) -> bool:
    """Leave out what follows plain triples, if it says nothing: a constant, or a stray cell."""
    rest = table.live[3:]
    idle = [at for at in rest[:_WIDEST_TRIPLES] if _is_idle(table, at)]
    if not idle or not all(at in idle or table.holds_times(at) for at in rest):
        return False
    row, column, value = table.live[:3]
    repeats = not (all_distinct(table.column(row)) and all_distinct(table.column(column)))
    if not (
        repeats and table.could_be_ids(row) and table.could_be_ids(column) and table.are_pairs(row, column)
    ):
        return False
    if mostly_text(table.column(value)):
        return False
    table.live = [at for at in table.live if at not in idle]
    detail = f"Fields that are constant or all but blank were left out of the triples: {table.labels(idle)}."
    context.warn("ignored_fields", f"{detail} If this is a grid, set `layout=grid`.", len(idle))
    return True


def _is_idle(table: Fields, at: int) -> bool:
    column = table.column(at)
    is_stray = not table.names[at] and sum(map(bool, column)) <= max(1, len(column) // 50)
    return len(column) > 4 and (is_stray or len(set(column)) == 1)


def triple_fields(table: Fields, context: Context) -> tuple[int, ...]:
    """The row's, the column's and, unless the table is a log of events, the value's."""
    chosen = table.given_roles(ROLES)
    named = table.named_roles(ROLES, chosen, context)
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
        return pair
    if open_roles == ["value"] and len(amounts := [at for at in free if names_amount(table.names[at])]) == 1:
        free = amounts
    in_order = table.options.layout == "triples" and not chosen
    if open_roles and (len(free) < len(open_roles) or (len(free) > len(open_roles) and not in_order)):
        raise table.ambiguous(f"There is no telling which field is the {open_roles[0]}")
    chosen |= zip(open_roles, free, strict=False)
    if "value" in open_roles and names_time(table.names[chosen["value"]]):
        raise table.ambiguous("The only field left for the values holds times")
    if len(open_roles) == 3 and not in_order:
        _check_order(table, *(chosen[role] for role in ROLES))
    return chosen["row"], chosen["column"], chosen["value"]


def _check_order(table: Fields, *fields: int) -> None:
    """Refuse `7,4,B001` here: at its first value, the advice would be to set `missing`."""
    *sides, last = map(table.column, fields)
    if any(map(is_number, last)) or len(set(filter(is_text, last))) < 3:
        return
    scales = {
        at: len(set(side))
        for at, side in zip(fields, sides, strict=False)
        if all((number := rough_number(cell)) is not None and abs(number) <= 10 for cell in side)
    }
    if scales and table.options.on_bad_line == "error":
        value = min(reversed(scales), key=scales.__getitem__)
        raise table.ambiguous(f"The third field holds text, such as {listed(last[:1])}, and no values", value)
