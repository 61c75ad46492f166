"""What a cell looks like. Sniffing judges samples by these; `numbers` does the real parsing."""

import re
from collections.abc import Sequence
from typing import NamedTuple

MISSING = ("", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "+nan", "null", "none", "\\n", "?", "-", ".")
COMMENT_MARKS = ("#", "%")
_NUMBER = re.compile(
    r"[-+]?(\d{1,3}([.,' ’\xa0\u202f]\d{3})+([.,]\d*)?|\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?"
)
_OTHER_DIGIT = re.compile(r"[^\D0-9]")
_OTHER_MARKS = str.maketrans("−–－＋．٫，", "---+..,")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_DATE = re.compile(
    r"\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d( |$)|\d\d? \d\d?, \d{4}$"
    rf"|([a-z]{{3,9}},? )?(\d\d?[-. ]+{_MONTH}[-, ]+\d\d|{_MONTH} +\d\d?,? \d\d)",
    re.IGNORECASE,
)
_PACKED_DATE = re.compile(r"(19|2[01])\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\.0)?")
TOTAL = r"(?i)^((grand |sub-?)?(totals?|sum|summe|gesamt|average|avg|mean|mittelwert)):?$"


class Record(NamedTuple):
    line: int | None
    cells: list[str]


def is_number(cell: str) -> bool:
    return len(cell) < 100 and _NUMBER.fullmatch(cell if cell.isascii() else plain_digits(cell)) is not None


def plain_digits(cell: str) -> str:
    """With the digits, signs and decimal marks of other scripts as ASCII, such as 4.5 for ４．５."""
    return _OTHER_DIGIT.sub(lambda digit: str(int(digit[0])), cell.translate(_OTHER_MARKS))


def is_text(cell: str) -> bool:
    return not is_number(cell) and cell.lower() not in MISSING


def rough_number(cell: str) -> float | None:
    """Good enough to compare sizes, whatever the decimal mark turns out to be."""
    try:
        return (
            float((cell if cell.isascii() else plain_digits(cell)).replace(",", "."))
            if is_number(cell)
            else None
        )
    except ValueError:
        return None


def is_whole(cell: str) -> bool:
    return (number := rough_number(cell)) is not None and number.is_integer()


def is_date(cell: str) -> bool:
    return _DATE.match(cell) is not None


def is_packed_date(cell: str) -> bool:
    """As 20240301."""
    return _PACKED_DATE.fullmatch(cell) is not None


def is_time(cell: str) -> bool:
    """A date, or Unix time since 1973 in seconds or a finer unit."""
    number = rough_number(cell)
    if number is None:
        return is_date(cell)
    return any(1e8 <= number / unit < 5e9 for unit in (1, 1e3, 1e6, 1e9))


def is_comment(cells: Sequence[str]) -> bool:
    return bool(cells) and cells[0].lstrip().startswith(COMMENT_MARKS)


def is_total(cells: Sequence[str]) -> bool:
    """Whether a line is like `Total,,16`: such a word, with no second id."""
    words = [cell.strip() for cell in cells[:10] if is_text(cell.strip())]
    lacks_id = len(cells) < 3 or not all(cell.strip() for cell in cells[:2])
    return lacks_id and len(words) == 1 and re.match(TOTAL, words[0]) is not None


def used_width(cells: Sequence[str]) -> int:
    """The number of cells, less the empty ones that trailing delimiters make."""
    width = len(cells)
    while width and not cells[width - 1].strip():
        width -= 1
    return width


def column_of(rows: Sequence[Sequence[str]], position: int) -> list[str]:
    return [cells[position] for cells in rows if position < len(cells)]


def mostly_text(column: Sequence[str]) -> bool:
    return sum(map(is_text, column)) > sum(map(is_number, column))


def all_distinct(cells: Sequence[str]) -> bool:
    return len(set(cells)) == len(cells)
