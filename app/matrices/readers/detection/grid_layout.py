"""Which field of a grid has its row ids, and which have its values."""

from dataclasses import dataclass

from app.matrices.readers.context import Context
from app.matrices.readers.detection.fields import Fields
from app.matrices.readers.detection.names import names_ids
from app.matrices.readers.refusal import Refusal, listed, shown
from app.matrices.readers.text.cells import (
    all_distinct,
    is_number,
    is_text,
    is_whole,
    mostly_text,
    rough_number,
)

_MOST_JUDGED = 1000
_MOST_NAMED = 100


@dataclass(frozen=True)
class GridLayout:
    width: int
    id_field: int | None
    value_fields: list[int]


def grid_layout(table: Fields, context: Context) -> GridLayout:
    ignored = {table.position("ignore_fields", wanted) for wanted in table.options.ignore_fields}
    usable = [at for at in table.live if at not in ignored]
    wanted = table.options.id_field
    if wanted is None:
        id_field = named_id_field(table, usable)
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
    texts = _text_fields(table, fields[:_MOST_JUDGED])
    dated = [at for at in texts if table.holds_dates(at)]
    if len(dated) < len(texts):
        raise _holds_text(table, texts, ignored)
    fields = [at for at in fields if at not in dated]
    if not fields:
        raise Refusal("too_few_fields", f"No field is left for the grid's values: {table.description()}.")
    if dated:
        detail = f"Fields of dates are no part of a grid, and were left out: {table.labels(dated)}."
        context.warn("ignored_fields", detail, len(dated))
    return GridLayout(width, id_field, fields)


def _text_fields(table: Fields, fields: list[int]) -> dict[int, str]:
    """Those that hold text, each with an example."""
    words, numbered = {}, set()
    for at in fields:
        column = [cell for cell in table.column(at) if cell not in table.options.missing]
        words[at] = list(dict.fromkeys(filter(is_text, column)))
        is_prose = len(words[at]) > 2 and mostly_text(column) and table.options.on_bad_line == "error"
        if not is_prose and any(map(is_number, column)):
            numbered.add(at)
    # The one word among a field's numbers, such as `..`, marks a blank, and a field of blanks is no text.
    markers = {words[at][0] for at in numbered if len(words[at]) == 1}
    return {at: words[at][0] for at in fields if at not in numbered and not markers.issuperset(words[at])}


def _holds_text(table: Fields, texts: dict[int, str], ignored: set[int]) -> Refusal:
    first, *others = texts
    which = (
        f"fields {table.labels(list(texts), _MOST_NAMED)} hold"
        if others
        else f"field {table.labels([first])} holds"
    )
    left_out = [("ignore_fields", at) for at in sorted({*texts, *ignored})[:_MOST_NAMED]]
    return Refusal(
        "text_field",
        f"The grid's {which} text, such as {shown(texts[first])}. To leave text out, set "
        f"{table.advice(left_out)}. To keep it as categories, set `layout=table`. If it is the row ids, name "
        "it as `id_field`. For triples, set `row_field`, `column_field` and `value_field`.",
    )


def named_id_field(table: Fields, fields: list[int]) -> int | None:
    """Row ids that are not in the first field: distinct text after numbers or dates, named as `user` is."""
    if not fields:
        return None
    dated = table.holds_dates(fields[0])
    if not table.names[fields[0]] or (mostly_text(table.column(fields[0])) and not dated):
        return None
    named = [at for at in fields[:_MOST_JUDGED] if table.names[at] and names_ids(table.names[at])]
    if len(named) != 1:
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
            f"For ids, set `id_field={table.spelt(fields[0])}`. For values, set `id_field=none`.",
        )
    return False
