"""Telling pairs and event logs, which have no values, from triples whose values are damaged or lost."""

import re

from app.matrices.readers.context import Context
from app.matrices.readers.detection.fields import Fields
from app.matrices.readers.detection.names import ROLES, names_event, names_ids, names_time
from app.matrices.readers.detection.time_field import find_time_field
from app.matrices.readers.refusal import Refusal, listed
from app.matrices.readers.text.cells import is_number, is_text, is_whole

_SIDES = ROLES[:2]
# Two fields in one cell, as in `7;12` or `u7 12`, but not `Smith, Ann` or `Item 12`.
_UNSPLIT = re.compile(r"::|[\t;|]|,[^ ]|^\S*\d +\S*\d$")


def asks_no_values(table: Fields) -> bool:
    return table.options.value_field == "none" and "none" not in map(str.casefold, table.names)


def require_pairs(table: Fields) -> None:
    """Refuse a table of under three fields, unless they are two fields of ids."""
    if len(table.live) < 2:
        found, advice = "one field", "An entry needs a row and a column."
    elif not asks_no_values(table) and (doubt := _doubt_of_pairs(table)):
        found = "two fields"
        advice = f"{doubt}, and a value needs a row and a column. If both are ids, set `value_field=none`."
    else:
        return
    raise Refusal(
        "too_few_fields",
        f"The file has only {found} with anything in it: {table.description()}. {advice} "
        "If it has more fields, set `delimiter`. For a narrow grid, set `layout=grid`.",
    )


def _doubt_of_pairs(table: Fields) -> str | None:
    if "value" in table.roles or table.options.value_field is not None or table.options.layout == "triples":
        return "Values are expected"
    if table.head.names and not all(table.names[at] for at in table.live):
        return "One has no name"
    if set(_SIDES) <= set(table.roles):
        return None
    for at in table.live:
        column = table.column(at)
        fractions = any(is_number(cell) and not is_whole(cell) for cell in column)
        if fractions and not any(map(is_text, column)):
            return "One looks like values"
        if _is_plainly_times(table, at):
            return "One holds times"
        if 2 * sum(_UNSPLIT.search(cell[:300]) is not None for cell in column) > len(column):
            return "One seems to hold another delimiter"
    return None


def pair_fields(table: Fields, context: Context) -> tuple[int, int]:
    """The fields of the row and the column, in a table that is known to have no values."""
    chosen = table.given_roles(_SIDES)
    named = table.named_roles(_SIDES, chosen, context)
    if chosen or len(named) == 2:
        chosen |= named
    open_sides = [side for side in _SIDES if side not in chosen]
    free = [at for at in table.live if at not in chosen.values()]
    if open_sides and len(free) > len(open_sides):
        free = [at for at in free if _may_be_a_side(table, at)]
        first, rest = free[: len(open_sides)], free[len(open_sides) :]
        # Unix times look like ids, so only their place tells them apart.
        timed_first = any(map(table.holds_times, first)) and not any(map(table.holds_times, rest))
        unsure = timed_first or (table.head.names is not None and not all(map(table.holds_times, rest)))
        if len(first) < len(open_sides) or (rest and unsure):
            raise Refusal(
                "ambiguous_layout",
                f"There is no telling which field is the {open_sides[0]}: {table.description()}. "
                "Set `row_field` and `column_field`.",
            )
    chosen |= zip(open_sides, free, strict=False)
    if len(chosen) < 2:
        raise table.ambiguous("No field is left for the ids")
    return chosen["row"], chosen["column"]


def _may_be_a_side(table: Fields, at: int) -> bool:
    name = table.names[at]
    is_index = table.head.names is not None and not name
    is_value = at in table.roles.get("value", [])
    return not (is_index or is_value or names_event(name) or _is_plainly_times(table, at))


def _is_plainly_times(table: Fields, at: int) -> bool:
    return names_time(table.names[at]) or table.holds_dates(at)


def logged_pair(table: Fields, chosen: dict[str, int], free: list[int]) -> tuple[int, int] | None:
    """The row's and the column's fields, if the table is an event log: no other field can be its values.

    `free` are the fields from which the roles that are not `chosen` would be filled, in order.
    """
    open_sides = [side for side in _SIDES if side not in chosen]
    candidates = free[len(open_sides) :]
    if len(free) < len(open_sides) or (open_sides and len(candidates) != 1):
        return None
    if len(candidates) == 1 and _reads_as_values(table, candidates[0]):
        return None
    sides = chosen | dict(zip(open_sides, free, strict=False))
    pair = sides["row"], sides["column"]
    if any(_is_plainly_times(table, at) for at in pair):
        return None
    others = [at for at in table.live if at not in pair]
    telling = [at for at in others if table.holds_times(at) or names_event(table.names[at])]
    is_log = (telling or table.given_time is not None) and all(
        at in telling or _holds_labels(table, at) for at in others
    )
    return pair if is_log else None


def _reads_as_values(table: Fields, at: int) -> bool:
    column = [cell for cell in table.column(at) if cell not in table.options.missing]
    return not names_time(table.names[at]) and (any(map(is_number, column)) or not any(map(is_text, column)))


def _holds_labels(table: Fields, at: int) -> bool:
    """Ids or words. `4 stars` and `$4` are values, however badly written."""
    if table.head.names and names_ids(table.names[at]):
        return True
    return not any(re.match(r"\W*\d", cell) for cell in table.column(at))


def warn_of_log(table: Fields, fields: tuple[int, ...], context: Context) -> None:
    """Say so if a log's fields were left out, or if one of them may have been taken for values."""
    if len(fields) == 2:
        time = find_time_field(table, fields)
        used = (*fields, time.position) if time else fields
        others = [str(table.label(at)) for at in table.live if at not in used]
        detail = (
            f"No field holds values, so each line is one interaction, whatever is in {listed(others)}. "
            "Set `value_field` to the field of values, or to `none` if this is right."
        )
        if others:
            context.warn("ignored_fields", detail, len(others))
        return
    at = fields[2]
    if table.options.value_field is not None or at in table.roles.get("value", []):
        return
    name = table.names[at]
    if table.holds_times(at):
        content = "times"
    elif names_event(name):
        content = "kinds of event"
    elif table.head.names and names_ids(name):
        content = "ids or line numbers"
    else:
        return
    context.warn(
        "possible_interactions",
        f"The field {table.label(at)!r} was read as the values, but seems to hold {content}. If each line "
        "is a click, a purchase or the like, upload again with `value_field=none`.",
    )
