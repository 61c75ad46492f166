"""The most bytes that ids and attributes can take in JSON, so that an answer is refused before it is made."""

from weakref import WeakKeyDictionary

import numpy as np

from core.attributes import Field
from core.ids import Ids

# A float in full, with its name.
NUMBER_BYTES = 34
# What escaping adds to each byte of a text.
_ESCAPE_BYTES = np.zeros(256, np.uint8)
_ESCAPE_BYTES[:32] = 5
_ESCAPE_BYTES[list(b'"\\\b\f\n\r\t')] = 1
# For each field that is in memory: the bytes of its largest cell, and of all its cells.
_cell_bytes: WeakKeyDictionary[Field, tuple[int, int]] = WeakKeyDictionary()


def text_bytes(texts: Ids) -> np.ndarray:
    """For each text, with its quotes and a comma."""
    added = _ESCAPE_BYTES[texts.text]
    escaped = np.flatnonzero(added)
    owners = np.searchsorted(texts.offsets, escaped, "right") - 1
    return np.diff(texts.offsets) + np.bincount(owners, added[escaped], len(texts)).astype(np.int64) + 3


def field_bytes(field: Field, count: int) -> int:
    """For the cells of so many different ids, each with the field's name."""
    if field not in _cell_bytes:
        levels = text_bytes(field.levels)
        levels = np.maximum(levels, NUMBER_BYTES) if field.kind == "number" else levels
        ends = np.append(0, np.cumsum(levels[field.codes]))
        _cell_bytes[field] = int(np.diff(ends[field.starts]).max(initial=0)), int(ends[-1])
    largest, total = _cell_bytes[field]
    return count * len(f'"{field.name}":null,'.encode()) + min(count * largest, total)
