"""Where a table starts: its comments, its title and its header, told from its first records."""

import re
from collections import Counter
from dataclasses import dataclass

from app.matrices.readers.context import Context
from app.matrices.readers.detection.label_lines import count_label_lines
from app.matrices.readers.detection.names import find_roles, names_ids
from app.matrices.readers.detection.numbered_header import heads_years, is_numbered, warn_of_guess
from app.matrices.readers.detection.pairs_header import heads_pairs, lacks_values
from app.matrices.readers.refusal import Refusal, listed, shown
from app.matrices.readers.text.cells import (
    Record,
    all_distinct,
    column_of,
    is_comment,
    is_number,
    is_text,
    is_total,
    mostly_text,
    used_width,
)
from app.matrices.readers.text.id_text import ESCAPE_MARK

_MOST_TITLE_LINES = 30
_FAILED_NUMBER = re.compile(
    r"[-+]?(inf|infinity|∞|zero|one|two|three|four|five|six|seven|eight|nine|ten|\d.*)", re.IGNORECASE
)

_JSON = ("json", "jsonl")
_OTHER_ENTRY = re.compile(r"([,;|\t]|::).*\1 *[-+]?[\d.]+$")

Rows = list[list[str]]


@dataclass(frozen=True)
class Head:
    names: list[str] | None
    body: Rows  # a sample of the records below the header, trimmed, and of the right width
    start: int = 0  # how many records come before the body
    line: int | None = None  # the header's
    escaped: bool = False  # whether the header marks the file as one of ours
    indexed: bool = False  # whether the format itself says that the first field labels the rows


def find_head(sample: list[Record], context: Context) -> Head:
    trimmed = [[cell.strip() for cell in cells] for _, cells in sample]
    filled = [at for at, cells in enumerate(trimmed) if any(cells)]
    if not filled:
        raise Refusal("empty_file", "The file is empty.")
    width, used = _usual_widths([trimmed[at] for at in filled])
    table = [at for at in filled if not _is_remark(trimmed[at], used, context)]
    header_at, names = _find_header(sample, trimmed, filled, table, used, context)
    if not table and names is None:
        raise Refusal("empty_file", "The file is empty but for comments.")
    if header_at is not None:
        start = header_at + 1
    else:
        start = next((at for at in table if not _is_title(trimmed[at], used, context)), table[0])
    for at in filled:
        if at < start and at != header_at:
            code = "comment_lines" if is_comment(trimmed[at]) else "title_lines"
            context.note(code, first=shown(" ".join(trimmed[at]).strip()))
    below = [trimmed[at] for at in table if at >= start]
    # A sum under triples would spoil what the sample says of their fields.
    below = below[:-1] if len(below) > 2 and used < 5 and is_total(below[-1]) else below
    if names is None:
        # Lines of delimiters alone are rows of an unlabelled grid, even at its top.
        while start and len(trimmed[start - 1]) == width and not any(trimmed[start - 1]):
            start -= 1
        return Head(None, [cells for cells in below if _fits(cells, used)] or below[:1], start)
    if not below:
        raise Refusal("header_only", f"The file has a header ({listed(names)}) and no entries.")
    # The mark alone names no field, so it is not a header of ours.
    escaped = len(names) > 1 and names[-1] == ESCAPE_MARK
    names = names[:-1] if escaped else names
    if len(trimmed[start - 1]) < used and _lacks_corner(names, below, context):
        names = ["", *names]
    elif len(trimmed[start - 1]) >= used and not escaped:
        names = names + [""] * (used - len(names))
    line = sample[start - 1].line
    if labels := 0 if context.read_as["format"] in _JSON else count_label_lines(below, context):
        start, below = [at for at in table if at >= start][labels], below[labels:]
    return Head(names, [cells for cells in below if _fits(cells, len(names))], start, line, escaped)


def _fits(cells: list[str], width: int) -> bool:
    return used_width(cells) <= width <= len(cells)


def _usual_widths(rows: Rows) -> tuple[int, int]:
    """How many cells most lines of data have, and how many of those are ever used."""
    plain = [cells for cells in rows if not is_comment(cells)]
    data = [cells for cells in plain if any(map(is_number, cells))]
    data = data or [cells for cells in rows if any(map(is_number, cells[1:]))] or plain or rows
    counts = Counter(len(cells) for cells in data)
    # Of equally usual widths the last wins below a header, since titles come first.
    titled = data[0] is not rows[0] and not is_comment(rows[0])
    order = reversed(counts) if titled else iter(counts)
    width = max(order, key=lambda each: (each > 2 and counts[each] * 4 > len(data), counts[each]))
    usual = Counter(used_width(cells) for cells in data if len(cells) == width)
    return width, max(usual)


def _is_remark(cells: list[str], used: int, context: Context) -> bool:
    if not is_comment(cells) or context.read_as["format"] in _JSON:
        return False
    if cells[0] in ("#", "%") and context.read_as.get("delimiter") == " ":
        return True
    return not (_fits(cells, used) and any(map(is_number, cells[2:] or cells[1:])))


def _is_title(cells: list[str], used: int, context: Context) -> bool:
    """With no header below it, a line is a title only if it cannot be a damaged entry."""
    words = [cell for cell in cells if cell]
    if context.read_as["format"] in _JSON or _OTHER_ENTRY.search(words[0][:500]):
        return False
    if used < 2 or not is_text(words[0]) or (len(words) > 1 and _fits(cells, used)):
        return False
    if context.read_as.get("delimiter") == " ":
        return words[0].isalpha() and (len(words) > used or not any(map(is_number, words)))
    return not any(map(is_number, words)) and (len(words) == 1 or " " in words[0])


def _find_header(
    sample: list[Record], rows: Rows, filled: list[int], table: list[int], used: int, context: Context
) -> tuple[int | None, list[str] | None]:
    if context.options.header is False:
        return None, None
    spaced = context.read_as.get("delimiter") == " "
    whole = [at for at in table if _fits(rows[at], used) and used_width(rows[at]) == used]
    first_entry = next((at for at in whole if any(map(is_number, rows[at][2:]))), len(rows))
    top = [at for at in table[:_MOST_TITLE_LINES] if at <= first_entry]

    def body_below(at: int) -> Rows:
        return [rows[below] for below in table if below > at and _fits(rows[below], used)]

    def found(at: int) -> tuple[int, list[str]]:
        return at, rows[at][: used_width(rows[at])]

    for at in top:
        if ESCAPE_MARK in rows[at][1:][-1:] or (
            len(rows[at]) >= used - 1 and _has_known_names(rows[at], context)
        ):
            return found(at)
    # Only a title, which is narrower, may stand above a header of years.
    for at in [at for at in top if _fits(rows[at], used) and sum(map(bool, rows[at])) > 2][:1]:
        if context.options.layout != "triples" and heads_years(rows[at], body_below(at)):
            return found(at)
    # A third name above two filled fields heads values that are blank so far.
    named_blanks = used == 2 and any(2 < used_width(rows[at]) <= len(rows[table[-1]]) for at in top)
    if lacks_values([rows[at] for at in table], used, context) and not named_blanks:
        for at in [at for at in table if _fits(rows[at], used) and sum(map(bool, rows[at])) > 1][:1]:
            if heads_pairs(found(at)[1], body_below(at), context):
                return found(at)
        return _header_in_comment(rows, filled, table, used, context)
    # Programs write JSON, so there a first triple that is not plainly a header is an entry.
    if (
        context.read_as["format"] in _JSON
        and used <= 4
        and context.options.header is None
        and rows[table[0]][0]
    ):
        return None, None
    worded = [at for at in top if _is_worded(rows[at], used, body_below(at), context)]
    if worded and (spaced or len(rows[worded[-1]]) < used):
        # A title can have just as many words as a header should.
        for at in [at for at in top if at > worded[-1] and names_ids(rows[at][0])][:1]:
            if is_numbered(sample[at].line, rows[at], body_below(at), context):
                return found(at)
    if worded:
        # Words between spaces look like fields, so there the line nearest the data is the header.
        at = worded[-1] if spaced else next((at for at in worded if len(rows[at]) >= used), worded[0])
        unsure = (
            used == 3
            and not context.options.asks_grid
            and rows[at][0]
            and not any(map(is_number, column_of(body_below(at), 0)))
        )
        if unsure and context.options.header is None and not find_roles(rows[at]):
            warn_of_guess(rows[at], context)
        return found(at)
    # A header of numbers. Titles above it are set aside first.
    fitting = [at for at in top if len(rows[at]) >= used and sum(map(bool, rows[at])) > 1]
    full = [at for at in fitting if used_width(rows[at]) >= used]
    for at in dict.fromkeys(fitting[:1] + [at for at in full[:1] if names_ids(rows[at][0])]):
        titled = all(_is_title(rows[above], used + 1, context) for above in top if fitting[0] <= above < at)
        if titled and (
            context.options.header or is_numbered(sample[at].line, rows[at], body_below(at), context)
        ):
            return found(at)
    if context.options.header and table:
        return found(table[0])
    return _header_in_comment(rows, filled, table, used, context)


def _header_in_comment(
    rows: Rows, filled: list[int], table: list[int], used: int, context: Context
) -> tuple[int | None, list[str] | None]:
    """NumPy and others write their header as a comment."""
    spaced = context.read_as.get("delimiter") == " "
    remarks = [at for at in filled if not table or at < table[0]]
    if remarks:
        cells = rows[remarks[-1]]
        names = [cells[0].lstrip("#% "), *cells[1 : used_width(cells)]]
        names = names[1:] if spaced and not names[0] else names
        tight = not spaced and used > 3 and cells[0][1:2] != " "
        if len(names) >= used and (_has_known_names(names, context) or tight):
            return remarks[-1], names
    return None, None


def _has_known_names(cells: list[str], context: Context) -> bool:
    options = context.options
    asked = {options.row_field, options.column_field, options.value_field, options.id_field}
    asked |= {options.time_field} - {"none"}
    # `none` is a word of ours, unless it stands among other names.
    if options.value_field == "none" and not find_roles(cells):
        asked.discard("none")
    if {name for name in asked if name and not name.isdigit()} & set(cells):
        return True
    # In a sentence such as "rating of each item by user", the known words are lost among others.
    roles = find_roles(cells)
    wordy = context.read_as.get("delimiter") == " " and len(cells) > 4
    return (
        len(roles) >= 2
        and not wordy
        and not any(map(is_number, cells))
        and (len(roles) == 3 or all(cells[1:]))
    )


def _is_worded(cells: list[str], used: int, body: Rows, context: Context) -> bool:
    """Whether words stand where the lines below have numbers, as in a header and not a bad entry."""
    count = used_width(cells)
    # A stray cell or two may lie beyond the last name.
    strays = sum(used_width(each) > count for each in body)
    if count < used and not (
        count > 2 and len(body) > 4 and strays <= max(1, len(body) // 50) and len(cells) >= used
    ):
        return len(cells) < used and all(map(is_text, cells)) and _lacks_corner(cells, body, context)
    if body and count > max(map(len, body)):
        return False
    first = next(at for at, cell in enumerate(cells) if cell or any(column_of(body, at)))
    places = range(first + 1, min(count, first + 200))
    over_numbers = [cells[at] for at in places if not body or not mostly_text(column_of(body, at))]
    words = [cell for cell in over_numbers if is_text(cell)]
    if not body:
        return all(map(is_text, cells[first + 1 : count])) and not _is_bad_entry(cells[first:], words, [])
    if not words:
        return not over_numbers and count > 1 and not any(map(is_number, cells))
    if cells[first] and count - first in (3, 4) and not is_text(cells[first + 2]) and len(words) == 1:
        return False  # an entry, whose column id is a word among numbers
    if names_ids(cells[first]) and (not cells[first] or cells[first] not in column_of(body, first)):
        return bool(cells[first]) or count - first > 3 or len(words) == len(over_numbers) > 1
    bad_entry = _is_bad_entry(cells[first:], words, [each[first:] for each in body])
    return len(words) >= sum(map(is_number, over_numbers)) and not bad_entry


def _is_bad_entry(cells: list[str], words: list[str], body: Rows) -> bool:
    if is_number(cells[0]) or (len(cells) <= 4 and len(words) == 1 and _FAILED_NUMBER.fullmatch(words[0])):
        return True
    if not body:
        return len(cells) == 3 and _FAILED_NUMBER.fullmatch(cells[2]) is not None
    # `u1` above `u2`, or `alice` above `alice`.
    return any(
        re.sub(r"\d+", "0", cell) in {re.sub(r"\d+", "0", below) for below in column_of(body, at)}
        for at, cell in enumerate(cells[:2])
        if is_text(cell)
    )


def _lacks_corner(names: list[str], body: Rows, context: Context) -> bool:
    """R's write.table names every field but the first, which holds row names."""
    side = column_of(body, 0)
    if not body or len(names) < 2 or any(len(cells) != len(names) + 1 for cells in body[:5]):
        return False
    delimiter = context.read_as.get("delimiter")
    if len(find_roles(names)) >= 2:
        # After commas, a fourth field is more often half of an unquoted `4,5`.
        return delimiter != "," and side == [str(count + 1) for count in range(len(side))]
    blank_or_text = mostly_text(side) and not mostly_text(column_of(body, 1))
    return (
        len(names) > 2
        and all_distinct(side)
        and not names_ids(names[0])
        and (blank_or_text or delimiter in (" ", "\t"))
    )
