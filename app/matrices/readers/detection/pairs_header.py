"""Telling a header from an entry where there are no values, so that both may be words alone."""

import re

from app.matrices.readers.context import Context
from app.matrices.readers.detection.names import find_roles
from app.matrices.readers.refusal import listed
from app.matrices.readers.text.cells import column_of, is_date, is_number

_EDGE_NAMES = (["source", "target"], ["from", "to"], ["src", "dst"])


def lacks_values(rows: list[list[str]], used: int, context: Context) -> bool:
    """Whether the lines are pairs, or pairs with dates and words beside them."""
    options = context.options
    if options.asks_grid or options.value_field is not None:
        return options.value_field == "none"
    rests = [cells[2:] for cells in rows]
    dated = 2 * sum(any(map(is_date, rest)) for rest in rests) > len(rows)
    return used == 2 or (dated and not any(is_number(cell) for rest in rests for cell in rest))


def heads_pairs(cells: list[str], body: list[list[str]], context: Context) -> bool:
    if context.options.header is not None:
        return context.options.header
    if context.read_as["format"] in ("json", "jsonl") or any(is_number(c) or is_date(c) for c in cells):
        return False
    columns = [[cell for cell in column_of(body, at) if cell] for at in range(min(len(cells), 200))]
    filled = [(name, column) for name, column in zip(cells, columns, strict=False) if column]
    if not filled or any(name in column for name, column in filled):
        return False
    if [cell.casefold() for cell in cells[:2]] in _EDGE_NAMES:
        return True
    # `node1` above numbers, or `who` above `u1` and `u2`.
    all_words = not any(map(has_digit, cells))
    all_numbers = all(is_number(cell) for _, column in filled for cell in column)
    if all_numbers or (all_words and any(all(map(has_digit, column)) for _, column in filled)):
        if not find_roles(cells) and not all_numbers:
            _warn(cells, "a header", "an entry, set `header=false`", context)
        return True
    if all_words:
        _warn(cells, "an entry", "a header, set `header=true`", context)
    return False


def has_digit(cell: str) -> bool:
    return re.search(r"\d", cell) is not None


def _warn(cells: list[str], read_as: str, otherwise: str, context: Context) -> None:
    context.warn("header_guessed", f"The line {listed(cells)} was read as {read_as}. If it is {otherwise}.")
