"""What a single cell of text looks like, and the one spelling of an id."""

import re
import unicodedata
from collections.abc import Sequence

BLANKS = ("", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "+nan", "null", "none", "\\n", "?", "-", ".")
TRUTHS = {"true": "1", "yes": "1", "false": "0", "no": "0"}
# Stands between the items of a cell that its format holds as a list.
LIST_MARK = "|"
# Each heads an empty last field of a download of ours, or is a key of its metadata. They say that ids are
# escaped, that the values are counts of interactions, and that no value is a marker.
MARKS = ("a2bas:escaped", "a2bas:interactions", "a2bas:exact", "a2bas:symmetric")
ESCAPE_MARK, COUNTS_MARK, EXACT_MARK, SYMMETRIC_MARK = MARKS

_NUMBER = re.compile(
    r"[-+]?(\d{1,3}([.,' ’\xa0\u202f]\d{3})+([.,]\d*)?|\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?"
)
_OTHER_DIGIT = re.compile(r"[^\D0-9]")
_OTHER_MARKS = str.maketrans("−–－＋．٫，", "---+..,")
# As accounts write a negative amount. With no decimals, `(1)` may as well point to a footnote.
_NEGATIVE = re.compile(r"\((\d[\d.,]*[.,]\d+)\)|(\d[\d.,]*[.,]\d+)-")
_FORMULA_STARTS = ("=", "+", "-", "@")


def plain_digits(cell: str) -> str:
    """Spell digits, signs and decimal marks in the usual way, such as 4.5 for ４．５ and -4.5 for (4.5)."""
    if cell.endswith((")", "-")) and (match := _NEGATIVE.fullmatch(cell[:100])):
        cell = f"-{match[1] or match[2]}"
    if cell.isascii():
        return cell
    return _OTHER_DIGIT.sub(lambda digit: str(int(digit[0])), cell.translate(_OTHER_MARKS))


def is_number(cell: str) -> bool:
    return len(cell) < 100 and _NUMBER.fullmatch(plain_digits(cell)) is not None


def is_text(cell: str) -> bool:
    return cell.lower() not in BLANKS and not is_number(cell)


def rough_number(cell: str) -> float | None:
    """A number that is good enough to compare sizes, whatever the decimal mark turns out to be."""
    if cell.isdigit() and cell.isascii() and len(cell) < 100:
        return float(cell)
    if not is_number(cell):
        return None
    return float(re.sub(r"[^-+\deE.]|\.(?=.*\.)", "", plain_digits(cell).replace(",", ".")))


def shape(cell: str) -> str:
    """The cell with each run of digits as one zero, so that `u1` is like `u25`."""
    return re.sub(r"\d+", "0", cell[:200])


def used_width(cells: Sequence[str]) -> int:
    """The number of cells, less the empty ones that trailing delimiters make."""
    width = len(cells)
    while width and not cells[width - 1].strip():
        width -= 1
    return width


def clean_id(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip())


def folded(word: str) -> str:
    """The same for words that differ only in case, width or a last full stop."""
    return unicodedata.normalize("NFKC", word).casefold().removesuffix(".")


def looks_like_formula(text: str) -> bool:
    return text.startswith(_FORMULA_STARTS)


def escape_id(text: str) -> str:
    """Keep a spreadsheet from running the text as a formula."""
    return f"'{text}" if text.startswith((*_FORMULA_STARTS, "'")) else text


def unescape_id(text: str) -> str:
    # A spreadsheet may have dropped some escapes on saving, so remove only what escape_id adds.
    return text[1:] if escape_id(text[1:]) == text else text
