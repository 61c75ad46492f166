"""Where a table of any fields starts, and whether its first line names them."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise

from app.matrices.readers.context import Context
from app.matrices.readers.detection.label_lines import count_label_lines
from app.matrices.readers.detection.names import names_any_ids, names_ids, plain_name
from app.matrices.readers.gathering.table import take_sample
from app.matrices.readers.refusal import Refusal, listed, shown
from app.matrices.readers.tables.text_table import TextTable, check_size, gather, is_remark, text_column
from app.matrices.readers.text.cells import (
    Record,
    column_of,
    is_comment,
    is_number,
    is_text,
    rough_number,
    used_width,
)
from app.matrices.readers.text.dates import is_any_date
from app.matrices.readers.text.id_text import ESCAPE_MARK, unescape_id

_USUAL_NAMES = re.compile(r"title|genres?|tags|category|type|year|age|gender|country|city|price|brand")
_TYPED_NAME = re.compile(r".:(token|float)(_seq)?$")

Rows = list[list[str]]


@dataclass(frozen=True)
class Clues:
    """What the caller knows that can tell a header from a record."""

    # Names that the options use, and whether the options name the fields themselves.
    names: Sequence[str] = ()
    has_names: bool = False
    is_id: Callable[[str], bool] = lambda _: False


def table_of_records(records: Iterator[Record], context: Context, clues: Clues) -> TextTable:
    sample = take_sample(records)
    filled = {
        at: [cell.strip() for cell in cells] for at, (_, cells) in enumerate(sample) if used_width(cells)
    }
    if not filled:
        raise Refusal("empty_file", "The file is empty.")
    plain = [cells for cells in filled.values() if not is_comment(cells)] or list(filled.values())
    widths = Counter(map(len, plain))
    width = max(widths, key=lambda each: (each > 1, widths[each], each == len(plain[0]), each))
    check_size(1, width, context)
    start = _start(filled, width, context)
    body = [cells for at, cells in filled.items() if at > start and not is_remark(cells, width)]
    first = filled[start]
    has_header = context.options.header
    if has_header is None:
        has_header = _is_header(first, body, context, clues)
    context.read_as["header"] = has_header
    names = _names(first, body, width) if has_header else [""] * width
    below = start + has_header
    if has_header and (labels := count_label_lines(body, context)):
        below = next(at for at, cells in filled.items() if cells is body[labels - 1]) + 1
    table = gather(names, enumerate(chain(sample[below:], records), below), context)
    table.header = (start, sample[start].line) if has_header else None
    # Trailing delimiters make fields with neither a name nor a value.
    while len(names) > 1 and not names[-1] and table.is_empty(-1):
        del names[-1], table.columns[-1]
    if names[-1] == ESCAPE_MARK:
        table.names, table.escaped = list(map(unescape_id, names[:-1])), True
        table.columns = [text_column(list(map(unescape_id, own.to_pylist()))) for own in table.columns[:-1]]
    return table


def _start(filled: dict[int, list[str]], width: int, context: Context) -> int:
    """The first line that is neither a comment nor a title."""
    for (at, cells), below in zip(filled.items(), [*list(filled.values())[1:], [""]], strict=True):
        if is_comment(cells) and len(cells) == width and names_any_ids(cells[0].lstrip("#% ")):
            return at
        text = shown(" ".join(cells).strip())
        if is_remark(cells, width):
            context.note("comment_lines", first=text)
        elif _is_title(cells, below, width):
            context.note("title_lines", first=text)
        else:
            return at
    raise Refusal("empty_file", "The file has only comments or titles. Check `delimiter`.")


def _is_title(cells: list[str], below: list[str], width: int) -> bool:
    words = [cell for cell in cells if cell]
    if len(words) >= width or not is_text(words[0]) or any(map(names_any_ids, words)):
        return False
    if used_width(below) > 1 and names_any_ids(below[0]):
        return True
    is_phrase = " " in words[0]
    return (len(cells) < width or is_phrase) if len(words) == 1 else (len(cells) < width - 1 and is_phrase)


def _names(first: list[str], body: Rows, width: int) -> list[str]:
    names = [first[0].lstrip("#% ") or first[0], *first[1 : used_width(first)]]
    # R names every field but the first, which holds its row names.
    lacks_one = len(first) == width - 1 and any(used_width(cells) == width for cells in body)
    if lacks_one and (not any(map(names_any_ids, names)) or column_of(body, 0)[:2] == ["1", "2"]):
        return ["", *names] + [""] * (width - 1 - len(names))
    return names + [""] * (min(width, len(first)) - len(names))


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_any_date(cell)


def _is_header(first: list[str], body: Rows, context: Context, clues: Clues) -> bool:
    named = {name.casefold() for name in clues.names if not name.isdigit()}
    if ESCAPE_MARK in first or any(_TYPED_NAME.search(cell) or cell.casefold() in named for cell in first):
        return True
    if 2 * len(set(first).intersection(clues.names)) > max(len(first), 2):
        return True
    columns = [[cell for cell in column_of(body, at) if cell] for at in range(len(first))]
    corner = first[0].lstrip("#% ")
    if clues.is_id(first[0]):
        return False
    if corner and (names_any_ids(corner) or (names_ids(corner) and not any(map(names_ids, columns[0])))):
        return True
    pairs = [(cell, column) for cell, column in zip(first, columns, strict=True) if cell]
    if _counts_up(pairs):
        return True
    words = [(cell, column) for cell, column in pairs if not _is_value(cell)]
    # A word above numbers is a name, and one that comes again below is not. Nor is a number, unless the
    # corner is blank.
    names = sum(is_text(cell) and _mostly_values(column) for cell, column in words)
    values = sum(_shape(cell) in map(_shape, column) for cell, column in words)
    values += len(pairs) - len(words) if corner else 0
    if values and values >= names:
        return False
    if names or any(_USUAL_NAMES.fullmatch(plain_name(cell)) or names_any_ids(cell) for cell in first):
        return True
    if clues.has_names or not body:
        return False
    if corner and not any(map(clues.is_id, columns[0])):
        detail = (
            f"The first line ({listed(first, 5)}) was taken as a header. If it is not, set `header=false`."
        )
        context.warn("header_guessed", detail)
    return True


def _counts_up(pairs: list[tuple[str, list[str]]]) -> bool:
    """Whether the line's numbers rise by even steps, as years do, and are unlike the values below them."""
    numbered = [(number, column) for cell, column in pairs if (number := rough_number(cell)) is not None]
    steps = {later - earlier for (earlier, _), (later, _) in pairwise(numbered)}
    below = [n for _, column in numbered[:200] for n in map(rough_number, column) if n is not None]
    if len(numbered) < 3 or len(steps) > 1 or min(steps) < 1 or not below:
        return False
    return len(numbered) > 5 or not min(below) <= numbered[0][0] <= max(below)


def _mostly_values(column: list[str]) -> bool:
    return sum(map(_is_value, column)) > sum(is_text(cell) and not _is_value(cell) for cell in column)


def _shape(cell: str) -> str:
    """`u1` is like `u25`."""
    return re.sub(r"\d+", "0", cell[:200])
