"""With `prefer=table`: telling a table of records from entries, which could be read as one too."""

from app.matrices.readers.detection.fields import Fields
from app.matrices.readers.text.cells import is_number, is_text, mostly_text


class IsTable(Exception):
    """The file is to be read again, as a table. A grid's reading has settled these options for it."""

    def __init__(self, **settled: bool | str) -> None:
        self.settled = settled


def are_entries(table: Fields, sides: tuple[int, ...]) -> bool:
    """Whether the fields at `sides`, which would be the row's and the column's, plainly are."""
    if {"row", "column"} <= set(table.roles):
        return True
    rows, columns = map(table.column, sides)
    if _has_blanks(table, *sides) or not all(map(table.could_be_ids, sides)):
        return False
    if len(set(zip(rows, columns, strict=False))) < 0.9 * len(rows):
        return False
    if not _has_blanks(table, *table.live):
        return True
    are_measures = table.head.names is not None and not (mostly_text(rows) or mostly_text(columns))
    return not are_measures and all(len(set(side)) < len(side) for side in (rows, columns))


def _has_blanks(table: Fields, *positions: int) -> bool:
    cells = (cell for at in positions for cell in table.column(at))
    return any(cell in table.options.missing or not (is_number(cell) or is_text(cell)) for cell in cells)
