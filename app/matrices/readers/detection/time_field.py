"""Which field of triples or pairs says when each entry was made."""

from dataclasses import dataclass

from app.matrices.readers.detection.fields import Fields
from app.matrices.readers.detection.names import names_ids, time_name_rank
from app.matrices.readers.text.cells import is_date, is_number, is_packed_date, is_text, is_time, rough_number
from app.matrices.readers.text.times import Numbering


@dataclass(frozen=True)
class TimeField:
    position: int
    numbers: Numbering


def find_time_field(table: Fields, taken: tuple[int, ...]) -> TimeField | None:
    """`taken` are the fields of the row, the column and the value."""
    at = table.given_time
    if table.options.time_field is None:
        others = [at for at in table.live if at not in taken][:100]
        ranks = {at: rank for at in others if (rank := _rank(table, at, len(others) == 1)) is not None}
        at = min(ranks, key=ranks.__getitem__, default=None)
    return None if at is None else TimeField(at, _numbering(table.names[at], _written(table, at)))


def _written(table: Fields, at: int) -> list[str]:
    return [cell for cell in table.column(at) if is_number(cell) or is_text(cell)]


def _numbering(name: str, cells: list[str]) -> Numbering:
    if sum(map(is_packed_date, cells)) > 0.9 * len(cells):
        return "packed"
    # From 1954 to 2119.
    serials = sum(20_000 < (rough_number(cell) or 0) < 80_000 for cell in cells)
    return "serial" if "date" in name.casefold() and serials > 0.9 * len(cells) else "unix"


def _rank(table: Fields, at: int, alone: bool) -> tuple[bool, int, bool] | None:
    """Lower is surer: what reads as times, then the plainest name, then Unix times, which have a zone."""
    name, cells = table.names[at], _written(table, at)
    if (by_name := time_name_rank(name)) is None or (name and names_ids(name)):
        return None
    are_dates = 2 * sum(map(is_date, cells)) > len(cells)
    are_times = 2 * sum(map(is_time, cells)) > len(cells) or (
        by_name < 3 and _numbering(name, cells) != "unix"
    )
    if by_name == 3:
        # Long ids look like Unix times, so those need their usual place.
        found = are_dates or (are_times and (alone or at == table.live[-1]))
    else:
        # A `date` of 2019 is no Unix time, and a `watch_time` of 40 is no time at all.
        found = are_times or not cells or by_name == 0 or (by_name == 1 and not any(map(is_number, cells)))
    return (not are_times, by_name, are_dates) if found else None
