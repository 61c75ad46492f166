"""Lines between a header and the data that only describe the fields, as a survey's questions or units do."""

from app.matrices.readers.context import Context
from app.matrices.readers.refusal import listed
from app.matrices.readers.text.cells import column_of, is_number, is_text, mostly_text

_MOST = 3


def count_label_lines(lines: list[list[str]], context: Context) -> int:
    """How many of the lines below a header have words where the rest have numbers. They are noted."""
    count = next((at for at, cells in enumerate(lines[: _MOST + 1]) if any(map(is_number, cells))), 0)
    if not count:
        return 0
    rest = lines[count : count + 100]
    columns = [column_of(rest, at) for at in range(min(len(lines[0]), 200))]
    numeric = [
        at for at, column in enumerate(columns) if any(map(is_number, column)) and not mostly_text(column)
    ]
    # A word that the data has too is a way of saying that a value is unknown.
    known = {*context.options.missing, *(cell for at in numeric for cell in columns[at])}
    for place, cells in enumerate(lines[:count]):
        words = [
            cells[at] for at in numeric if at < len(cells) and is_text(cells[at]) and cells[at] not in known
        ]
        if len(words) < 2 or 2 * len(words) <= len(numeric):
            return place
        context.note("label_lines", first=listed(cells, 5))
    return count
