"""One block's times as bytes: each counts days, seconds or milliseconds from the block's first."""

from typing import NamedTuple

import numpy as np

from core.entries import NO_TIME, range_of_times

UNITS = (86_400_000, 1000)


class TimePacking(NamedTuple):
    """A code has `width` bytes. Code 0 is no time, 1 is `first`, and each further one is `unit` later."""

    width: int
    first: int
    unit: int


def encode_times(times: np.ndarray) -> tuple[bytes, TimePacking]:
    span = range_of_times([times])
    if span is None:
        return b"", TimePacking(0, 0, 0)
    first, last = span
    untimed = times == NO_TIME
    # Unsigned, since two int64 can be further apart than an int64 holds.
    offsets = (times - first).view(np.uint64)
    offsets[untimed] = 0
    unit = next((unit for unit in UNITS if not (last - first) % unit and _divides(unit, offsets)), 1)
    codes = (offsets // np.uint64(unit) + ~untimed).astype("<u8", copy=False)
    width = (((last - first) // unit + 1).bit_length() + 7) // 8
    return np.ndarray(len(codes), f"V{width}", codes, strides=(8,)).tobytes(), TimePacking(width, first, unit)


def decode_times(data: np.ndarray, count: int, packing: TimePacking) -> np.ndarray:
    width, first, unit = packing
    if not width:
        return np.full(count, NO_TIME)
    # Each code is read with the bytes that follow it, which the mask drops.
    padded = np.concatenate([data[: count * width], np.zeros(8, np.uint8)])
    codes = np.ndarray(count, "<u8", padded, strides=(width,)) & np.uint64(256**width - 1)
    times = (codes.view(np.int64) - 1) * unit + first
    times[codes == 0] = NO_TIME
    return times


def _divides(unit: int, offsets: np.ndarray) -> bool:
    # Several times quicker than `%`.
    return np.array_equal(offsets // np.uint64(unit) * np.uint64(unit), offsets)
