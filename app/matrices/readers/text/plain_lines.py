"""A compiled parser for the commonest lines of all: two unquoted ids, a short decimal, perhaps a timestamp.

Arrow takes three times as long over these, which was most of an upload. Anything else is left to Arrow.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from core.kernels.compiler import Array, inline, kernel
from core.kernels.random import mix
from core.kernels.vector import get, put

# Up to 15 digits and their power of ten are exact as float64, so one division rounds correctly.
_POWERS = 10.0 ** np.arange(16)
_ZERO, _MINUS, _FEED, _RETURN, _SPACE, _HASH, _PERCENT = b"0-\n\r #%"
# Ids whose hashes crowd together more than this are left to Arrow.
_MOST_PROBES = 100


class _Words(NamedTuple):
    """A field's distinct texts, in order of first use. One with no slots has whole numbers."""

    # A hash table of codes, which count from 1 here. Its last place holds the number of texts.
    slots: Array
    ends: Array
    text: Array

    @staticmethod
    def for_lines(lines: int, size: int) -> "_Words":
        slots = np.zeros(lines and (2 << lines.bit_length()) + 1, np.int32)
        return _Words(slots, np.zeros(lines + 1, np.int32), np.empty(lines and size, np.uint8))

    def cells(self, codes: Array) -> pa.Array:
        if not len(self.slots):
            return pa.array(codes)
        count = int(self.slots[-1])
        buffers = self.ends[: count + 1].copy(), self.text[: self.ends[count]].copy()
        texts = pa.StringArray.from_buffers(count, *map(pa.py_buffer, buffers))
        return pa.DictionaryArray.from_arrays(codes, texts, safe=False)


def parse_plain(
    data: bytes,
    separator: str,
    decimal: str | None,
    width: int,
    fields: tuple[int, ...],
    time: int | None = None,
    worded: tuple[bool, ...] = (False, False),
    quote: str = '"',
) -> list[pa.Array] | None:
    """Every line's row, column and, if given, value and `time` fields, or None if any line is not plain.

    `worded` says whether rows, and columns, are text.
    """
    if not data.endswith(b"\n") or not separator.isascii() or separator in "-0123456789":
        return None
    array = np.frombuffer(data, np.uint8)
    most = int(np.count_nonzero(array == _FEED))
    words = tuple(_Words.for_lines(most * own, len(data)) for own in worded)
    out = np.empty(most, np.int32), np.empty(most, np.int32), np.empty(most)
    mark = ord(decimal) if decimal and decimal != separator else -1
    times = np.empty(0 if time is None else most, np.int64)
    # For a field that is not there, -1 matches none.
    places = (*(*fields, -1)[:3], -1 if time is None else time)
    count = _parse(array, ord(separator), mark, ord(quote), width, *places, *out, times, *words)
    if count < 0:
        return None
    rest = out[2 : len(fields)] + (() if time is None else (times,))
    return [words[0].cells(out[0]), words[1].cells(out[1]), *map(pa.array, rest)]


@inline
def _is_digit(data: Array, at: int) -> np.bool_:
    return np.uint8(get(data, at) - _ZERO) <= 9


@inline
def _are_same(text: Array, first: int, data: Array, start: int, size: int) -> bool:
    for k in range(size):  # noqa: SIM110
        if get(text, first + k) != get(data, start + k):
            return False
    return True


@inline
def _read_word(data: Array, start: int, separator: int, quote: int, words: _Words) -> tuple[int, int]:
    """Where the text ends, and its code. That is -1 for none, or for what may begin a comment."""
    slots, ends, text = words
    end, key = start, np.uint64(0)
    while get(data, end) >= _SPACE and get(data, end) != separator and get(data, end) != quote:
        end, key = end + 1, (key << np.uint64(7) | key >> np.uint64(57)) + np.uint64(get(data, end))
    size, last = end - start, len(slots) - 1
    if not size or get(data, start) in (_HASH, _PERCENT):
        return end, -1
    home = np.int64(mix(key) >> np.uint64(32))
    for slot in range(home, home + _MOST_PROBES):
        code = np.int64(get(slots, slot & (last - 1)))
        if code == 0:
            code = get(slots, last) + 1
            for k in range(size):
                put(text, get(ends, code - 1) + k, get(data, start + k))
            put(ends, code, get(ends, code - 1) + size)
            put(slots, last, code)
            put(slots, slot & (last - 1), code)
            return end, code - 1
        first = get(ends, code - 1)
        if get(ends, code) - first == size and _are_same(text, first, data, start, size):
            return end, code - 1
    return end, -1


@kernel
def _parse(
    data: Array,
    separator: int,
    mark: int,
    quote: int,
    width: int,
    row_field: int,
    column_field: int,
    value_field: int,
    time_field: int,
    rows: Array,
    columns: Array,
    values: Array,
    times: Array,
    row_words: _Words,
    column_words: _Words,
) -> int:
    """The data ends with a line feed, which stops every scan."""
    at = count = 0
    while at < len(data):
        for field in range(width):
            last = field == width - 1
            words = row_words if field == row_field else column_words
            if field in (row_field, column_field) and len(words.slots):
                at, code = _read_word(data, at, separator, quote, words)
                put(rows if field == row_field else columns, count, code)
                at += last and get(data, at) == _RETURN
                if code < 0 or get(data, at) != (_FEED if last else separator):
                    return -1
                at += 1
                continue
            negative = field == value_field and get(data, at) == _MINUS
            at += negative
            start, number, places = at, 0, 0
            while _is_digit(data, at):
                number, at = 10 * number + get(data, at) - _ZERO, at + 1
            digits = at - start
            if field == value_field:
                if get(data, at) == mark:
                    at += 1
                    while _is_digit(data, at):
                        number, at, places = 10 * number + get(data, at) - _ZERO, at + 1, places + 1
                if digits + places >= len(_POWERS):
                    return -1
                put(values, count, (-number if negative else number) / get(_POWERS, places))
            elif field in (row_field, column_field):
                # `007` is not the id 7.
                if digits > 9 or (digits > 1 and get(data, start) == _ZERO):
                    return -1
                put(rows if field == row_field else columns, count, number)
            elif field == time_field:
                if digits > 18:
                    return -1
                put(times, count, number)
            at += last and get(data, at) == _RETURN
            if not digits or get(data, at) != (_FEED if last else separator):
                return -1
            at += 1
        count += 1
    return count
