"""Telling a field's kind from its name and its texts. Each text comes with the number of ids that have it."""

import re
from collections import Counter
from collections.abc import Mapping

import numpy as np

from app.matrices.readers.detection.names import plain_name
from app.matrices.readers.tables.text_table import LIST_MARK
from app.matrices.readers.text.cells import MISSING, is_number
from app.matrices.readers.text.dates import is_any_date
from core.attributes import Kind

Counts = Mapping[str, int]

# A field is of numbers although this share of its cells is not.
STRAYS = 0.05
# Beyond so many levels, a category must have two ids a level on average.
FEW_LEVELS = 20
_LABEL_NAME = re.compile(r".*(title|description|url)|name|overview|summary")
_TAGS_NAME = re.compile(r".*(genres?|tags|categories|keywords)")
_CODE_NAME = re.compile(r"(?i:zip|postal|postcode|plz|phone|isbn)|(^|[\W_])(?i:id|code)$|[a-z](I[dD]|Code)$")
_PADDED = re.compile(r"0\d+")
_WRITTEN_LIST = re.compile(r"""\[(\s*('[^']*'|"[^"]*"|\d+)\s*,?)*+\]""")
_LIST_ITEM = re.compile(r"""'([^']*)'|"([^"]*)"|(\d+)""")


def is_blank_number(text: str) -> bool:
    return text.lower() in MISSING or text.lower() == "unknown"


def blank_words(counts: Counts) -> set[str]:
    """Among words, `none` is an answer, and among other codes of two capitals so is `NA`."""
    blanks = {text for text in counts if text.lower() in MISSING and text.lower() != "none"}
    others = counts.keys() - blanks
    are_codes = others and all(len(text) == 2 and text.isupper() for text in others)
    return blanks - {"NA"} if are_codes else blanks


def holds_numbers(name: str, counts: Counts) -> bool:
    """Quantities or dates, as against words and codes."""
    if _LABEL_NAME.fullmatch(plain_name(name)) or _CODE_NAME.search(name):
        return False
    filled = {text: count for text, count in counts.items() if not is_blank_number(text)}
    allowed = STRAYS * sum(filled.values())
    for text, count in filled.items():
        if not is_number(text) and not is_any_date(text) and (allowed := allowed - count) < 0:
            return False
    return bool(filled) and not _are_codes({text: filled[text] for text in filled if text.isdecimal()})


def _are_codes(counts: Counts) -> bool:
    """Zeros lead them, as in postcodes; or they count up, with sizes that jump as a quantity's would not."""
    if any(_PADDED.fullmatch(text) and len(text) > 2 for text in counts):
        return True
    for first in (0, 1):
        sizes = [counts.get(str(code), 0) for code in range(first, first + len(counts))]
        if len(sizes) > 7 and all(sizes) and np.median(sizes) >= 20:
            return bool(np.median(np.abs(np.diff(np.log(sizes), 2))) > 1)
    return False


def split_tags(text: str, mark: str) -> list[str]:
    if _WRITTEN_LIST.fullmatch(text):
        parts = ["".join(groups) for groups in _LIST_ITEM.findall(text)]
    else:
        parts = text.split(LIST_MARK if LIST_MARK in text else mark)
    return list(dict.fromkeys(filter(None, map(str.strip, parts))))


def usual_mark(counts: Counts) -> str:
    """What would divide these texts, if they were tags."""
    return next((mark for mark in (LIST_MARK, ";", ",") if any(mark in text for text in counts)), LIST_MARK)


def holds_tags(name: str, counts: Counts, mark: str) -> bool:
    if _LABEL_NAME.fullmatch(plain_name(name)) or not counts:
        return False
    if all(map(_WRITTEN_LIST.fullmatch, counts)):
        return True
    if mark != " " and not any(mark in text for text in counts):
        return False
    if _TAGS_NAME.fullmatch(plain_name(name)):
        return True
    tags: Counter[str] = Counter()
    sizes: Counter[int] = Counter()
    for text, count in counts.items():
        parts = split_tags(text, mark)
        tags.update(dict.fromkeys(parts, count))
        sizes[len(parts)] += count
    if mark in (LIST_MARK, " "):
        is_mostly_lists = mark == LIST_MARK and 2 * sizes[1] < sizes.total()
        return is_mostly_lists or len(tags) <= max(FEW_LEVELS, tags.total() / 4)
    # Commas are in sentences and in `Smith, Ann` too, whose parts do not combine as freely.
    return len(sizes) > 2 and len(tags) < len(counts)


def text_kind(name: str, levels: int, filled: int) -> Kind:
    """Nothing can be learned from texts that ids do not share."""
    are_shared = levels < filled and levels <= max(FEW_LEVELS, filled / 2)
    return "category" if are_shared and not _LABEL_NAME.fullmatch(plain_name(name)) else "label"
