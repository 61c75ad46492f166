"""A compiled parser for the commonest lines of all: whole-number ids, a short decimal, perhaps a timestamp.

With Arrow alone, 10 million such lines take nearly twice as long to read. Anything else is left to Arrow.
"""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from core.kernels.compiler import Array, inline, kernel
from core.kernels.vector import get, put

# Up to 15 digits and their power of ten are exact as float64, so one division rounds correctly.
_POWERS = 10.0 ** np.arange(16)
_ZERO, _MINUS, _FEED, _RETURN = b"0-\n\r"
_TYPES = {"row": np.int32, "column": np.int32, "value": np.float64, "time": np.int64}


def parse_plain(
    data: bytes, delimiter: str, has_points: bool, width: int, roles: Mapping[str, int]
) -> list[pa.Array] | None:
    """The fields that have `roles`, in the file's order, or None if any line is not plain.

    `has_points` says that a point is the decimal mark beyond doubt.
    """
    if (
        not data.endswith(b"\n")
        or delimiter in "-."
        or not {"row", "column"} <= roles.keys() <= _TYPES.keys()
    ):
        return None
    most = len(data) // (2 * width) + 1
    out = {role: np.empty(most * (role in roles), kind) for role, kind in _TYPES.items()}
    marks = ord(delimiter[0]), len(delimiter), ord(".") if has_points else -1
    places = (roles.get(role, -1) for role in _TYPES)
    count = _parse(np.frombuffer(data, np.uint8), *marks, width, *places, *out.values())
    if count < 0:
        return None
    # The copies are of the right size, and Arrow's pool gives them back to the system after the read.
    return [pa.concat_arrays([pa.array(out[role][:count])]) for role in sorted(roles, key=roles.__getitem__)]


@inline
def _is_digit(data: Array, at: int) -> np.bool_:
    return np.uint8(get(data, at) - _ZERO) <= 9


@kernel
def _parse(
    data: Array,
    separator: int,
    repeats: int,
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
            for _ in range(1 if last else repeats):
                if not digits or get(data, at) != (_FEED if last else separator):
                    return -1
                at += 1
        count += 1
    return count
