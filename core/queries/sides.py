"""A query can be about a row or a column. The code is written once, and these functions swap the sides."""

from typing import TypeVar

from core.model import Axis

AXES: tuple[Axis, Axis] = ("row", "column")
Item = TypeVar("Item")


def oriented(axis: Axis, first: Item, second: Item) -> tuple[Item, Item]:
    """(rows, columns) as (own side, other side), or the other way round."""
    return (first, second) if axis == "row" else (second, first)


def opposite(axis: Axis) -> Axis:
    return "column" if axis == "row" else "row"
