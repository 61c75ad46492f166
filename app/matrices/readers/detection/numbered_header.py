"""Telling a header made of numbers from a line of values."""

import re
from itertools import pairwise

from app.matrices.readers.context import Context
from app.matrices.readers.detection.names import names_ids
from app.matrices.readers.refusal import at_line, listed
from app.matrices.readers.text.cells import (
    all_distinct,
    column_of,
    is_number,
    is_text,
    is_whole,
    mostly_text,
    rough_number,
    used_width,
)

_YEAR = re.compile(r"(1[89]|20|21)[0-9][0-9](\.0)?")


def warn_of_guess(cells: list[str], context: Context) -> None:
    context.warn(
        "header_guessed",
        f"The line {listed(cells)} was read as a header. If it is an entry, set `header=false`.",
    )


def is_numbered(line: int | None, cells: list[str], body: list[list[str]], context: Context) -> bool:
    """Whether a line of numbers is a grid's column ids, or pandas' default header."""
    cells = cells[: used_width(cells)]
    margin = next(at for at, cell in enumerate(cells) if cell or any(column_of(body, at)))
    cells, body = cells[margin:], [each[margin:] for each in body]
    corner, labels, side = cells[0], cells[1:], column_of(body, 0)
    counter = [str(count) for count in range(len(cells))]
    if len(cells) > 2 and (cells == counter or (not corner and labels == counter[:-1])):
        if corner:
            warn_of_guess(cells, context)
        return True
    if not body or len(labels) < 2 or not all_distinct(labels) or not all(labels):
        return False
    if len(cells) < max(map(used_width, body)) or context.options.layout == "triples":
        return False
    numbers = [number for number in map(rough_number, labels) if number is not None]
    values = [n for each in body[:50] for n in map(rough_number, each[1:200]) if n is not None]
    if len(numbers) < len(labels) - 1 or not values:
        return False
    low, high = min(values), max(values)
    beyond = all(not low <= number <= high for number in numbers)
    rising, whole = numbers == sorted(numbers), all(map(is_whole, labels))
    unlike_side = is_text(corner) and not mostly_text(side)
    grid = len(cells) > 3 or context.options.layout == "grid"
    side_is_ids = all(side) and all_distinct([corner, *side])
    if not corner:
        return side_is_ids and (beyond or (grid and (whole or mostly_text(side))))
    if not grid or (mostly_text(side) and not side_is_ids):
        return False
    if side_is_ids and is_text(corner) and (names_ids(corner) or unlike_side):
        return True
    far = beyond and min(abs(number - (low + high) / 2) for number in numbers) > 2 * (high - low)
    if side_is_ids and whole and far and rising and is_text(corner) and len(body) > 1:
        return True
    steps = rising and len(labels) > 4 and numbers[-1] - numbers[0] == len(labels) - 1
    if (whole or rising) and len(body) > 1 and (steps or (beyond and (far or rising))):
        cause = f"{listed(cells)} could be column ids or values. "
        cause += "For ids, set `header=true`. For values, set `header=false`."
        raise at_line("ambiguous_header", cause, line)
    return False


def heads_years(cells: list[str], body: list[list[str]]) -> bool:
    """Whether a line is some names and a run of years, above lines that have other numbers there."""
    cells = cells[: used_width(cells)]
    places = [at for at, cell in enumerate(cells) if is_number(cell)]
    if len(places) < 2 or not places[0] or not all(_YEAR.fullmatch(cells[at]) for at in places):
        return False
    steps = {int(float(cells[later])) - int(float(cells[at])) for at, later in pairwise(places)}
    in_order = min(steps) > 0 or max(steps) < 0
    if not in_order or (len(places) < 4 and steps not in ({1}, {-1}, {5}, {10})):
        return False
    if any(
        is_text(cell) and cell in column_of(body, at) for at, cell in enumerate(cells[: min(places[0], 20)])
    ):
        return False
    below = [each[at] for each in body[:50] for at in places[:200] if at < len(each) and is_number(each[at])]
    return 2 * sum(_YEAR.fullmatch(cell) is not None for cell in below) < len(below)
