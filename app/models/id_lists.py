"""Looking up a large batch's ids straight from the bytes of the request's body.

Making a Python string of each id, and hashing it, is most of a batch's time. So a plain JSON list of strings
is cut out of the body and looked up with NumPy. Any other body is parsed as usual, which for 100,000
pairs takes 29 ms where this takes 11.
"""

import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import orjson

from app.errors import Problem
from core.data.hashing import GOLDEN, mix
from core.ids import Ids

# A smaller body is quicker to parse as usual.
LARGE_BYTES = 20_000
_FIELDS = ("rows", "columns")
_MASKS = np.array([256**size - 1 for size in range(9)], np.uint64)


class IdList(Sequence[Any]):
    """The inside of a JSON list of strings with no escapes. It is parsed only if an item is asked for."""

    def __init__(self, text: bytes, starts: np.ndarray, ends: np.ndarray) -> None:
        self.text, self.starts, self.ends = text, starts, ends

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, position: Any) -> Any:
        return self.items[position]

    @cached_property
    def items(self) -> list[str]:
        try:
            return orjson.loads(b"[" + self.text + b"]")
        except orjson.JSONDecodeError as error:
            raise Problem(422, "invalid_json", f"The body is not valid JSON: {error.msg}.") from None


class ByteIndex:
    """An index of a model's ids by a hash that NumPy can compute for a whole list. It is never stored."""

    def __init__(self, ids: Ids) -> None:
        keys = _keys(ids.text.tobytes(), ids.offsets[:-1], ids.offsets[1:])
        self._order = np.argsort(keys)
        self._keys = Ids(keys[self._order], ids.text[:0], ids.offsets[:0])
        self.nbytes = 32 * len(keys)

    def lookup(self, given: IdList) -> np.ndarray:
        found = self._keys.find_hashes(_keys(given.text, given.starts, given.ends))
        return np.where(found < 0, -1, self._order.take(found))


def cut_id_lists(body: bytes, longest: int) -> tuple[bytes, dict[str, IdList]]:
    """The body with its plain lists of ids emptied, and those lists. `longest` is an id's most bytes."""
    lists = {}
    if len(body) < LARGE_BYTES or b"\\" in body:
        return body, {}
    for field in _FIELDS:
        opening = re.search(rb'"%s"\s*:\s*\[\s*(?=")' % field.encode(), body)
        end = body.find(b"]", opening.end()) if opening else -1
        if (
            opening
            and end > 0
            and (found := _plain_list(body[opening.end() : end].rstrip(b" \t\r\n"), longest))
        ):
            rest = body[: opening.end()] + body[end:]
            # If the field is given twice, the last one counts, so that is left to the JSON parser.
            if rest.count(b'"%s"' % field.encode()) == 1:
                body, lists[field] = rest, found
    return body, lists


def _plain_list(text: bytes, longest: int) -> IdList | None:
    """The list, if it holds only strings that are evenly separated and not too long; otherwise None."""
    array = np.frombuffer(text, np.uint8)
    quotes = np.flatnonzero(array == ord('"'))
    if len(quotes) % 2 or quotes[-1] != len(text) - 1:
        return None
    starts, ends = quotes[::2] + 1, quotes[1::2]
    between = b", " if text[ends[0] + 1 : ends[0] + 3] == b", " else b","
    if (starts[1:] - ends[:-1] != len(between) + 2).any() or (ends - starts).max() > longest:
        return None
    if any((array.take(ends[:-1] + k) != byte).any() for k, byte in enumerate(between, 1)):
        return None
    return IdList(text, starts, ends)


def _keys(text: bytes, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each slice, taken eight bytes at a time."""
    words = np.ndarray((len(text) + 1,), "<u8", text + bytes(8), strides=(1,))
    left = ends - starts
    keys = mix((words[starts] & _MASKS.take(left, mode="clip")) + left.astype(np.uint64) * np.uint64(GOLDEN))
    longer, done = np.flatnonzero(left > 8), 8
    while len(longer):
        keys[longer] = mix(
            keys[longer] + (words[starts[longer] + done] & _MASKS.take(left[longer] - done, mode="clip"))
        )
        done += 8
        longer = longer[left[longer] > done]
    return keys
