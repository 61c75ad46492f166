"""Where a table of any fields starts, and whether its first line names them."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

from app.matrices.readers.context import Context
from app.matrices.readers.detection.names import names_any_ids, names_ids, plain_name
from app.matrices.readers.gathering.table import take_sample
from app.matrices.readers.refusal import Refusal, listed, shown
from app.matrices.readers.tables.text_table import TextTable, check_size, gather, is_remark
from app.matrices.readers.text.cells import Record, column_of, is_comment, is_number, is_text, used_width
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
    table = gather(names, chain(sample[start + has_header :], records), context)
    # Trailing delimiters make fields with neither a name nor a value.
    while len(names) > 1 and not names[-1] and not any(table.columns[-1]):
        del names[-1], table.columns[-1]
    if names[-1] == ESCAPE_MARK:
        table.names = list(map(unescape_id, names[:-1]))
        table.columns = [list(map(unescape_id, column)) for column in table.columns[:-1]]
    return table


def _start(filled: dict[int, list[str]], width: int, context: Context) -> int:
    """The first line that is neither a comment nor a title."""
    for at, cells in filled.items():
        words = [cell for cell in cells if cell]
        if is_comment(cells) and len(cells) == width and names_any_ids(cells[0].lstrip("#% ")):
            return at
        is_title = is_text(words[0]) and len(words) < width - 1 and len(cells) < width - 1 and " " in words[0]
        is_lone = (
            width > 1 and len(words) == 1 and is_text(words[0]) and (len(cells) < width or " " in words[0])
        )
        if is_remark(cells, width):
            context.note("comment_lines", first=shown(" ".join(words)))
        elif is_title or is_lone or (len(words) == 1 and _header_follows(filled, at)):
            context.note("title_lines", first=shown(" ".join(words)))
        else:
            return at
    raise Refusal("empty_file", "The file has only comments or titles. Check `delimiter`.")


def _header_follows(filled: dict[int, list[str]], at: int) -> bool:
    below = next((cells for each, cells in filled.items() if each > at), [])
    return used_width(below) > 1 and any(map(names_any_ids, below))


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
    columns = [[cell for cell in column_of(body, at) if cell] for at in range(len(first))]
    if names_any_ids(first[0].lstrip("#% ")) and not clues.is_id(first[0]):
        return True
    pairs = [(cell, column) for cell, column in zip(first, columns, strict=True) if cell]
    # A word above numbers is a name. A number is none, and nor is a word that comes again below.
    names = sum(is_text(cell) and not _is_value(cell) and _mostly_values(column) for cell, column in pairs)
    values = sum(_is_value(cell) or _shape(cell) in map(_shape, column) for cell, column in pairs)
    if clues.is_id(first[0]) or (values and values >= names and first[0]):
        return False
    if names or any(_USUAL_NAMES.fullmatch(plain_name(cell)) or names_any_ids(cell) for cell in first):
        return True
    if clues.has_names or not body:
        return False
    if not names_ids(first[0]) and not any(map(clues.is_id, columns[0])):
        detail = (
            f"The first line ({listed(first, 5)}) was taken as a header. If it is not, set `header=false`."
        )
        context.warn("header_guessed", detail)
    return True


def _mostly_values(column: list[str]) -> bool:
    return sum(map(_is_value, column)) > sum(is_text(cell) and not _is_value(cell) for cell in column)


def _shape(cell: str) -> str:
    """`u1` is like `u25`."""
    return re.sub(r"\d+", "0", cell[:200])
