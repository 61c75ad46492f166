"""Ids that are different text, but that a person would take for the same."""

import re
import unicodedata

from app.matrices.readers.context import Context
from app.matrices.readers.refusal import shown
from app.matrices.readers.result import counted

NAMED_PAIRS = 3
# A soft hyphen, characters of no width, and marks of direction.
_INVISIBLE = re.compile("[\xad\u200b-\u200f\u2060\ufeff]")


def warn_of_similar_ids(ids: list[str], side: str, context: Context) -> None:
    # No id holds a NUL, so all can be folded as one text, many times as fast as one by one.
    text = "\0".join(ids) + "\0"
    folded = _folded(text)
    if text in (folded, folded.upper()):
        return
    keys = folded.split("\0")[:-1]
    if not (count := len(ids) - len(set(keys))):
        return
    firsts: dict[str, str] = {}
    pairs = []
    for key, each in zip(keys, ids, strict=True):
        if (first := firsts.setdefault(key, each)) != each:
            pairs.append(f"{shown(first)} and {shown(each)}")
            if len(pairs) == NAMED_PAIRS:
                break
    detail = (
        f"{counted(count, f'{side} id differs', f'{side} ids differ')} from another only in case, spacing, "
        f"width or a last full stop, as in {'; '.join(pairs)}. They were kept apart. If they mean the same, "
        "spell them alike and upload again."
    )
    context.warn("similar_ids", detail, count)


def _folded(text: str) -> str:
    if not text.isascii():
        text = _INVISIBLE.sub("", unicodedata.normalize("NFKC", text)).replace("。\0", "\0")
    return "".join(text.casefold().split()).replace(".\0", "\0")
