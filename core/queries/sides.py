"""Every question can be asked of a row or of a column. The code is written once, and swaps the two."""

from typing import Literal, TypeVar

Axis = Literal["row", "column"]
AXES: tuple[Axis, Axis] = ("row", "column")
Item = TypeVar("Item")


def oriented(axis: Axis, first: Item, second: Item) -> tuple[Item, Item]:
    """(rows, columns) as (own side, other side), or the other way round."""
    return (first, second) if axis == "row" else (second, first)


def opposite(axis: Axis) -> Axis:
    return "column" if axis == "row" else "row"
