"""Telling a field's kind from its name and its texts. Each text comes with the number of ids that have it."""

import re
from collections import Counter
from collections.abc import Mapping
from itertools import islice

import numpy as np

from app.matrices.readers.detection.names import plain_name
from app.matrices.readers.tables.text_table import LIST_MARK
from app.matrices.readers.tables.words import bare_numbers, blank_words, is_blank_number, is_code
from app.matrices.readers.text.dates import is_any_date
from core.attributes import Kind

Counts = Mapping[str, int]

# A field is of numbers although this share of its cells is not.
STRAYS = 0.05
# Beyond so many levels, a category must have two ids a level on average.
FEW_LEVELS = 20
_SAMPLE = 1000
_LABEL_NAME = re.compile(r".*(title|description|url)|name|overview|summary")
_TAGS_NAME = re.compile(r".*(genres?|tags|categories|keywords)")
_CODE_NAME = re.compile(r".*(zip|(zip|post|postal)code|phone|isbn\d*)|plz")
_ID_NAME = re.compile(r"(^|[\W_])(?i:id|code)$|[a-z](I[dD]|Code)$")
_FAILED_NUMBER = re.compile(r"[-+]?(inf|infinity|∞)|#[A-Z/0]+[!?]", re.IGNORECASE)
_WRITTEN_LIST = re.compile(r"""\[(\s*('[^']*'|"[^"]*"|\d+)\s*,?)*+\]""")
_LIST_ITEM = re.compile(r"""'([^']*)'|"([^"]*)"|(\d+)""")


def kind_of(name: str, counts: Counts, mark: str | None = None, is_text: bool = False) -> Kind:
    """`mark` is what would divide tags, where the file says so. With `is_text`, it is no number."""
    if not is_text and may_be_numbers(name, counts) and _share_of_strays(counts) <= STRAYS:
        return "number"
    blanks = blank_words(counts)
    counts = {text: count for text, count in counts.items() if text not in blanks}
    if _holds_tags(name, counts, mark or usual_mark(counts)):
        return "tags"
    return text_kind(name, len(counts), sum(counts.values()))


def may_be_numbers(name: str, counts: Counts) -> bool:
    """Unless its name or its digits show that they are titles or codes."""
    plain = plain_name(name)
    if _LABEL_NAME.fullmatch(plain) or _CODE_NAME.fullmatch(plain) or _ID_NAME.search(name):
        return False
    return not _are_codes({text: count for text, count in counts.items() if text.isdecimal()})


def _share_of_strays(counts: Counts) -> float:
    """Of the cells that say something, those that are neither numbers nor dates. A sample shows most text."""
    if len(counts) > _SAMPLE and _share_of_strays(dict(islice(counts.items(), _SAMPLE))) == 1:
        return 1
    numbers = bare_numbers(counts)
    others = [text for text in counts if text not in numbers and not is_blank_number(text)]
    others = [text for text in others if not _FAILED_NUMBER.fullmatch(text)]
    strays = sum(counts[text] for text in others if not is_any_date(text))
    filled = sum(counts[text] for text in (*numbers, *others))
    return strays / filled if filled else 1


def odd_one_out(name: str, counts: Counts) -> str | None:
    """Of a field that was not read as numbers although most of it is, a text that kept it from that."""
    if not may_be_numbers(name, counts) or _share_of_strays(counts) >= 0.5:
        return None
    numbers = bare_numbers(counts)
    return next((t for t in counts if not (t in numbers or is_blank_number(t) or is_any_date(t))), None)


def _are_codes(counts: Counts) -> bool:
    """Zeros lead them, as in postcodes; or they count up, with sizes that jump as a quantity's would not."""
    if any(is_code(text) for text in counts):
        return True
    for first in (0, 1):
        sizes = [counts.get(str(code), 0) for code in range(first, first + len(counts))]
        if len(sizes) > 7 and all(sizes) and np.median(sizes) >= 20:
            return bool(np.median(np.abs(np.diff(np.log(sizes), 2))) > 1)
    return False


def split_tags(text: str, mark: str) -> list[str]:
    if _WRITTEN_LIST.fullmatch(text):
        text, mark = LIST_MARK.join(map("".join, _LIST_ITEM.findall(text))), LIST_MARK
    parts = text.split(LIST_MARK if LIST_MARK in text else mark)
    return list(dict.fromkeys(filter(None, map(str.strip, parts))))


def usual_mark(counts: Counts) -> str:
    """What would divide these texts, if they were tags."""
    return next((mark for mark in (LIST_MARK, ";", ",") if any(mark in text for text in counts)), LIST_MARK)


def _holds_tags(name: str, counts: Counts, mark: str) -> bool:
    if _LABEL_NAME.fullmatch(plain_name(name)) or not counts:
        return False
    if all(map(_WRITTEN_LIST.fullmatch, counts)):
        return True
    if mark != " " and not any(mark in text for text in counts):
        return False
    if _TAGS_NAME.fullmatch(plain_name(name)):
        return True
    tags: set[str] = set()
    sizes: Counter[int] = Counter()
    for text, count in counts.items():
        parts = split_tags(text, mark)
        tags.update(parts)
        sizes[len(parts)] += count
    if mark in (LIST_MARK, " "):
        is_mostly_lists = mark == LIST_MARK and 2 * sizes[1] < sizes.total()
        uses = sum(size * count for size, count in sizes.items())
        return is_mostly_lists or len(tags) <= max(FEW_LEVELS, uses / 4)
    # Commas are in sentences and in `Smith, Ann` too, whose parts do not combine as freely.
    return len(sizes) > 2 and len(tags) < len(counts)


def text_kind(name: str, levels: int, filled: int) -> Kind:
    """Nothing can be learned from texts that ids do not share."""
    most = filled / 5 if _LABEL_NAME.fullmatch(plain_name(name)) else max(FEW_LEVELS, filled / 2)
    return "category" if levels < filled and levels <= most else "label"
