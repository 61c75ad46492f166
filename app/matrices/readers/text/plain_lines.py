"""A compiled parser for the commonest lines of all: whole-number ids, a short decimal, perhaps a timestamp.

Arrow takes three times as long over these, which was most of an upload. Anything else is left to Arrow.
"""

import numpy as np
import pyarrow as pa

from core.kernels.compiler import Array, inline, kernel
from core.kernels.vector import get, put

# Up to 15 digits and their power of ten are exact as float64, so one division rounds correctly.
_POWERS = 10.0 ** np.arange(16)
_ZERO, _MINUS, _FEED, _RETURN = b"0-\n\r"


def parse_plain(
    data: bytes,
    separator: str,
    decimal: str | None,
    width: int,
    fields: tuple[int, ...],
    time: int | None = None,
) -> list[pa.Array] | None:
    """Every line's row, column and, if given, value and `time` fields, or None if any line is not plain."""
    if not data.endswith(b"\n") or not separator.isascii() or separator in "-0123456789":
        return None
    most = len(data) // (2 * width) + 1
    out = np.empty(most, np.int32), np.empty(most, np.int32), np.empty(most)
    mark = ord(decimal) if decimal and decimal != separator else -1
    times = np.empty(0 if time is None else most, np.int64)
    # For a field that is not there, -1 matches none.
    places = (*(*fields, -1)[:3], -1 if time is None else time)
    count = _parse(np.frombuffer(data, np.uint8), ord(separator), mark, width, *places, *out, times)
    wanted = out[: len(fields)] + (() if time is None else (times,))
    return [pa.array(array[:count]) for array in wanted] if count >= 0 else None


@inline
def _is_digit(data: Array, at: int) -> np.bool_:
    return np.uint8(get(data, at) - _ZERO) <= 9


@kernel
def _parse(
    data: Array,
    separator: int,
    mark: int,
    width: int,
    row_field: int,
    column_field: int,
    value_field: int,
    time_field: int,
    rows: Array,
    columns: Array,
    values: Array,
    times: Array,
) -> int:
    """The data ends with a line feed, which stops every scan."""
    at = count = 0
    while at < len(data):
        for field in range(width):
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
            last = field == width - 1
            at += last and get(data, at) == _RETURN
            if not digits or get(data, at) != (_FEED if last else separator):
                return -1
            at += 1
        count += 1
    return count
