"""The stored form of one block's entries, and of their times and actions.

Entries are three arrays (rows, columns, values), each in the narrowest type that is exact. Times are stored
apart, as a number of days, seconds or milliseconds since the block's earliest time, and so are actions, in
as few bits as tell the block's apart.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from core.entries import NO_TIME, Entries, range_of_times
from core.ids import SHARDS

BLOCKS = tuple(product(range(SHARDS), repeat=2))
# A day and a second, in milliseconds. Times are stored in the coarsest unit that is exact.
UNITS = (86_400_000, 1000)


class Packing(NamedTuple):
    """A block's layout: the bytes for each element of its three arrays, and two optional compressions."""

    row_width: int
    column_width: int
    value_width: int
    # If not 0, the row array has this many elements: the number of entries of each row of the shard.
    row_runs: int
    # If not 0, the value array indexes a palette of this many float32, which follows it.
    palette_size: int


def encode_block(entries: Entries, first_row: int, first_column: int) -> tuple[bytes, Packing]:
    """Encode sorted entries. Positions are relative to the first of their shard, so most fit in 16 bits."""
    count, last_row = len(entries.values), int(entries.rows[-1])
    row_runs = last_row + 1 - first_row
    if row_runs < count // 2:
        rows = _narrow(np.bincount(entries.rows - first_row))
    else:
        rows, row_runs = _narrow(entries.rows - first_row), 0
    columns = _narrow(entries.columns - first_column)
    values, palette = _pack_values(np.ascontiguousarray(entries.values, "<f4").view("<u4"))
    data = b"".join((rows.data, columns.data, values.data, palette.data))
    return data, Packing(rows.itemsize, columns.itemsize, values.itemsize, row_runs, len(palette))


def decode_block(
    data: np.ndarray, count: int, packing: Packing, first_row: int, first_column: int
) -> Entries:
    stored_rows = np.frombuffer(data, f"<u{packing.row_width}", packing.row_runs or count)
    start = stored_rows.nbytes
    stored_columns = np.frombuffer(data, f"<u{packing.column_width}", count, start)
    start += stored_columns.nbytes
    stored_values = np.frombuffer(data, f"<u{packing.value_width}", count, start)
    if packing.row_runs:
        rows = np.arange(first_row, first_row + packing.row_runs, dtype=np.int32).repeat(stored_rows)
    else:
        rows = stored_rows.astype(np.int32) + first_row
    if packing.palette_size:
        palette = np.frombuffer(data, "<u4", packing.palette_size, start + stored_values.nbytes)
        bits = palette.astype(np.uint32).take(stored_values)
    else:
        bits = stored_values.astype(np.uint32) << np.uint32(8 * (4 - packing.value_width))
    return Entries(rows, stored_columns.astype(np.int32) + first_column, bits.view(np.float32))


def _pack_values(bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the values' float32 bits in as few bytes as is exact, and their palette, which may be empty.

    Ratings and small counts have zeros in the low half of a float32, and differ in few bits of the high half.
    """
    no_palette = bits[:0]
    if np.bitwise_or.reduce(bits) & 0xFFFF:
        return bits, no_palette
    varying = int(np.bitwise_or.reduce(bits) ^ np.bitwise_and.reduce(bits))
    shift = max((varying & -varying).bit_length() - 1, 0)
    steps = bits >> shift
    lowest = int(steps.min())
    size = int(steps.max()) - lowest + 1
    if size > 256 or 4 * size >= len(bits):
        return (bits >> 16).astype("<u2"), no_palette
    palette = np.arange(lowest, lowest + size, dtype=np.uint64) << shift | int(bits[0]) & (1 << shift) - 1
    return (steps - lowest).astype(np.uint8), palette.astype("<u4")


def _narrow(offsets: np.ndarray) -> np.ndarray:
    return offsets.astype(np.min_scalar_type(int(offsets.max())).newbyteorder("<"))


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


class ActionPacking(NamedTuple):
    """A palette of so many codes comes first, and then each entry's index in it, one bit at a time."""

    palette_size: int


def encode_actions(actions: np.ndarray) -> tuple[bytes, ActionPacking]:
    palette, indices = np.unique(actions, return_inverse=True)
    planes = (np.packbits(indices >> bit & 1).tobytes() for bit in range((len(palette) - 1).bit_length()))
    return b"".join((palette.astype("<u4").tobytes(), *planes)), ActionPacking(len(palette))


def decode_actions(data: np.ndarray, count: int, packing: ActionPacking) -> np.ndarray:
    palette, indices = np.frombuffer(data, "<u4", packing.palette_size), np.zeros(count, np.intp)
    for bit in range((len(palette) - 1).bit_length()):
        plane = data[palette.nbytes + bit * -(-count // 8) :]
        indices |= np.unpackbits(plane, count=count).astype(np.intp) << bit
    return palette.astype(np.uint32).take(indices)


def _divides(unit: int, offsets: np.ndarray) -> bool:
    """Whether all the offsets are multiples of `unit`."""
    # Several times quicker than `%`.
    return np.array_equal(offsets // np.uint64(unit) * np.uint64(unit), offsets)
