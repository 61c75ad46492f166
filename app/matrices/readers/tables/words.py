"""What a text in a table's field stands for: a blank, a code, or a number with its unit."""

import re
import unicodedata
from collections.abc import Iterable

from app.matrices.readers.text.cells import MISSING, is_number

_WITH_UNIT = re.compile(r"([$€£¥]?) ?(\S.*?)( ?[%$€£¥]| [^\W\d]{1,8}|)")
_PADDED = re.compile(r"0\d\d+")


def is_code(text: str) -> bool:
    """Zeros lead it, as in a postcode."""
    return _PADDED.fullmatch(text) is not None


def is_blank_number(text: str) -> bool:
    return text.lower() in MISSING or text.lower() == "unknown"


def bare_numbers(texts: Iterable[str]) -> dict[str, str]:
    """The texts that are numbers, each without its unit, as in `$4.99` or `90 min`, if they have but one."""
    numbers, measures, units = {}, {}, set[str]()
    for text in texts:
        plain = text if text.isascii() or len(text) > 100 else unicodedata.normalize("NFKC", text)
        if is_number(plain):
            numbers[text] = plain
        elif len(units) < 2 and (match := _WITH_UNIT.fullmatch(plain[:101])) and is_number(match[2]):
            measures[text] = match[2]
            units.add(match[1] + match[3].strip())
    # One word after one number may be a name, such as `12 Monkeys`.
    is_unit = len(units) == 1 and (len(measures) > 1 or not min(units).isalpha())
    return numbers | measures if is_unit else numbers


def blank_words(texts: Iterable[str]) -> set[str]:
    """Among words, `none` is an answer, and among other codes of two capitals so is `NA`."""
    texts = set(texts)
    blanks = {text for text in texts if text.lower() in MISSING and text.lower() != "none"}
    others = texts - blanks
    are_codes = others and all(len(text) == 2 and text.isupper() for text in others)
    return blanks - {"NA"} if are_codes else blanks
