"""Telling a field's kind from its name and its texts. Each text comes with the number of ids that have it."""

import re
from collections import Counter
from itertools import islice

import numpy as np

from app.matrices.readers.cells import LIST_MARK
from app.matrices.readers.fields import STRAYS, Counts, blank_words, strays_of
from app.matrices.readers.names import names_a
from core.attributes import Kind

# Beyond so many levels, a category must have two ids a level on average.
FEW_LEVELS = 20
_SAMPLE = 1000

_WRITTEN_LIST = re.compile(r"""\[(\s*('[^']*'|"[^"]*"|\d+)\s*,?)*+\]""")
_LIST_ITEM = re.compile(r"""'([^']*)'|"([^"]*)"|(\d+)""")


def kind_of(name: str, counts: Counts, mark: str | None = None, is_text: bool = False) -> Kind:
    """`mark` is what would divide tags, where the file says so. With `is_text`, it is no number."""
    if not is_text and _strays(name, counts)[0] <= STRAYS:
        return "number"
    blanks = blank_words(counts)
    counts = {text: count for text, count in counts.items() if text not in blanks}
    if _holds_tags(name, counts, mark or usual_mark(counts)):
        return "tags"
    return text_kind(name, len(counts), sum(counts.values()))


def odd_one_out(name: str, counts: Counts) -> str | None:
    """Of a field that was not read as numbers although most of it is, a text that kept it from that."""
    share, texts = _strays(name, counts)
    return texts[0] if 0 < share < 0.5 else None


def _strays(name: str, counts: Counts) -> tuple[float, list[str]]:
    if names_a(name, "label") or _are_numbered_levels(counts):
        return 1, []
    # A sample shows most fields of text.
    sampled = strays_of(name, dict(islice(counts.items(), _SAMPLE)))
    return sampled if sampled[0] == 1 or len(counts) <= _SAMPLE else strays_of(name, counts)


def _are_numbered_levels(counts: Counts) -> bool:
    """They count up from 0 or 1, with sizes that jump as a quantity's would not."""
    for first in (0, 1):
        sizes = [counts.get(str(code), 0) for code in range(first, first + sum(map(str.isdecimal, counts)))]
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
    if names_a(name, "label") or not counts:
        return False
    if all(map(_WRITTEN_LIST.fullmatch, counts)):
        return True
    if mark != " " and not any(mark in text for text in counts):
        return False
    if names_a(name, "tags"):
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
    most = filled / 5 if names_a(name, "label") else max(FEW_LEVELS, filled / 2)
    return "category" if levels < filled and levels <= most else "label"
