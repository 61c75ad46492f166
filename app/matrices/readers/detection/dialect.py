"""Telling the delimiter and the quoting of a text file from its first lines."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from app.matrices.readers.detection.names import find_roles
from app.matrices.readers.options import ReadOptions, is_delimiter
from app.matrices.readers.text.cells import Record, is_comment, is_number
from app.matrices.readers.text.lines import MOST_FIELDS, Dialect, can_split, check_fields, tidy

# The rarer a mark is inside ids and numbers, the earlier it stands.
_CANDIDATES = ("::", "\t", ";", "|", ",", " ")
_SAMPLE_BYTES = 1 << 16
# No text file holds this one.
_NO_QUOTE = "\0"
_OTHER_DELIMITER = re.compile(r"::|[\t;|,]")
_TWO_NUMBERS = re.compile(r"\d +[-+]?\d+$")
_SEP_LINE = re.compile(rb'"?sep=(.)"?[,;\t ]*(?:[\r\n]|$)', re.IGNORECASE)


@dataclass(frozen=True)
class _Trial:
    delimiter: str
    width: int
    even_lines: int  # of that width
    entry_lines: int  # of that width, and with a number
    leftovers: bool  # whether most of them have a cell that another delimiter would split


def records(piece: bytes, first_line: int, dialect: Dialect) -> Iterator[Record]:
    """A piece's records, each with the line on which it starts."""
    piece = tidy(piece, dialect)
    check_fields(piece, dialect.separator, first_line)
    csv.field_size_limit(max(csv.field_size_limit(), len(piece)))
    text = io.StringIO(piece.decode(errors="replace"), newline="")
    reader = csv.reader(text, delimiter=dialect.separator, quotechar=dialect.quote)
    line = first_line
    restore = dialect.delimiter == "::" and dialect.quote.encode() in piece
    for cells in reader:
        yield Record(line, [dialect.restore(cell) for cell in cells] if restore else cells)
        line = first_line + reader.line_num


def declared_delimiter(start: bytes) -> str | None:
    """The delimiter in Excel's `sep=;` first line."""
    match = _SEP_LINE.match(start)
    return match[1].decode() if match and is_delimiter(match[1].decode("latin-1")) else None


def sniff_dialect(start: bytes, options: ReadOptions) -> Dialect:
    sample = _sample(start)
    delimiter = options.delimiter or declared_delimiter(start) or _best_delimiter(sample, options)
    return _dialect(sample, delimiter, start)


def sniff_table_dialect(start: bytes, options: ReadOptions) -> Dialect:
    """For a table that need have no numbers, and whose cells may be sentences or lists such as `A|B`."""
    sample = _sample(start)
    delimiter = options.delimiter or declared_delimiter(start) or _evenest_delimiter(sample)
    dialect = _dialect(sample, delimiter, start)
    if delimiter in ("::", "\t", "|") and dialect.quote == '"':
        # Such files are often written with no quoting, and then a title may begin with a quote.
        mark = re.escape(delimiter.encode())
        quoted = re.compile(rb'(?:^|(?<=[\r\n])|(?<=%s))"(?:[^"]|"")*+"? *(%s|[\r\n]|\Z)?' % (mark, mark))
        if any(match[1] is None for match in quoted.finditer(start)):
            return Dialect(delimiter, _NO_QUOTE)
    return dialect


def _evenest_delimiter(sample: bytes) -> str:
    """The mark that gives most lines one width. Of equals, the one that comes first in a line."""
    scores = {}
    for each in _CANDIDATES:
        if each.encode() in sample and can_split(sample, each):
            rows = [cells for _, cells in records(sample, 1, _dialect(sample, each, sample))]
            split = [cells for cells in rows if len(cells) > 1]
            even = max(Counter(map(len, split)).values(), default=0)
            is_usual_mark = each != " " and 2 * len(split) >= len(rows)
            scores[each] = (is_usual_mark, even, -sum(len(cells[0]) for cells in rows))
    return max(scores, key=scores.__getitem__, default=",")


def _sample(start: bytes) -> bytes:
    """Some lines that are not blank, with as few comments as may be, and none too long to try often."""
    lines = (match[0] for match in re.finditer(rb"[^\r\n]+", start))
    filled = list(islice((line for line in lines if line.strip(b" \t,;|")), 5000))
    plain = [line for line in filled if not line.lstrip().startswith((b"#", b"%"))]
    sample = bytearray()
    for count, line in enumerate((plain if len(plain) > 1 else filled)[:200]):
        if len(sample) > _SAMPLE_BYTES and count >= 5:
            break
        sample += line[: MOST_FIELDS // 8] + b"\n"
    return bytes(sample)


def _dialect(sample: bytes, delimiter: str, start: bytes) -> Dialect:
    mark = re.escape(delimiter.encode())
    lines = sample.splitlines()
    single = re.compile(rb"(?:^|%s) ?'[^']*'(?:%s|$)" % (mark, mark))
    quote = '"'
    if (
        b'"' not in sample
        and delimiter != "'"
        and sum(bool(single.search(x)) for x in lines) > 0.9 * len(lines)
    ):
        quote = "'"
    spaced = delimiter != " " and b" " + quote.encode() in start
    if spaced:
        # The same bytes inside a quoted field, as in "a, ""b""", are no sign of it.
        opening = rb"(?:^|[\r\n]|%s) +%s(?!%s|%s|[\r\n])" % (mark, quote.encode(), quote.encode(), mark)
        spaced = re.search(opening, start) is not None
    return Dialect(delimiter, quote, spaced)


def _try(sample: bytes, delimiter: str) -> _Trial:
    rows = [cells for _, cells in records(sample, 1, _dialect(sample, delimiter, sample))]
    rows = [cells for cells in rows if not is_comment(cells)] or rows
    widths = Counter(len(cells) for cells in rows if len(cells) > 1)
    width = max(widths, key=lambda each: (widths[each], each), default=1)
    # A trailing delimiter on some lines makes no other width.
    even = [
        [cell.strip() for cell in cells[:300]]
        for cells in rows
        if len(cells) == width or (abs(len(cells) - width) == 1 and (len(cells) < width or not cells[-1]))
    ]
    entries = [cells for cells in even if len(cells) > 2 and any(map(is_number, cells))]
    leftovers = sum(any(_is_leftover(cell, delimiter) for cell in cells) for cells in entries)
    return _Trial(delimiter, width, widths[width], len(entries), leftovers * 2 > len(entries))


def _is_leftover(cell: str, delimiter: str) -> bool:
    if is_number(cell):
        return False
    # `a 4,5 3,5` split at its commas leaves `5 3`.
    halves = delimiter == "," and _TWO_NUMBERS.search(cell) is not None and is_number(cell.split()[0])
    return halves or _OTHER_DELIMITER.search(cell.replace(delimiter, "")) is not None


def _best_delimiter(sample: bytes, options: ReadOptions) -> str:
    candidates = [each for each in _CANDIDATES if each.encode() in sample and can_split(sample, each)]
    top = sample[: sample.find(b"\n")].decode(errors="replace")
    for each in candidates:
        # A header that names all three fields settles it, whatever the ids below may hold.
        if each != " " and len(find_roles(top.split(each, 20))) == 3:
            return each
    if options.asks_interactions:
        # With no values to look for, it is the rarest mark that most lines have.
        lines = sample.splitlines()
        for each in candidates:
            if 2 * sum(each.encode() in line for line in lines) > len(lines):
                return each
    trials = [_try(sample, each) for each in candidates]
    most = max((trial.entry_lines for trial in trials), default=0)
    marks = [trial for trial in trials if trial.delimiter != " "]
    if not most:
        return max(marks or trials, key=lambda each: each.even_lines).delimiter if trials else ","
    good = [trial for trial in trials if trial.entry_lines >= 0.6 * most]
    best = min(good, key=lambda trial: trial.leftovers and trial.delimiter in ("|", ",", " "))
    spaces = good[-1]
    if best.delimiter == "\t" and spaces.delimiter == " " and best.even_lines < 0.8 * spaces.even_lines:
        return " "  # aligned by as many tabs as it takes
    if best.delimiter == " ":
        # Words in ids, as in `Toy Story 2,4`, can pass for fields.
        return next((each.delimiter for each in marks if each.even_lines > best.even_lines), " ")
    return best.delimiter
