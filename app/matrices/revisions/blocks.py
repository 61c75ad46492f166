"""One block's entries as bytes: rows, columns, then values, each as narrow as is exact."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple, TypeVar

import numpy as np

from core.entries import NO_TIME, Entries, pair_keys
from core.ids import SHARDS

BLOCKS = tuple(product(range(SHARDS), repeat=2))
NO_ENTRIES = Entries(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0, np.float32))


class Timed(NamedTuple):
    """`Entries`, and their times."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    times: np.ndarray

    @staticmethod
    def of(entries: Entries, times: np.ndarray | None) -> "Timed":
        return Timed(*entries, np.full(len(entries.values), NO_TIME) if times is None else times)


NO_TIMED_ENTRIES = Timed.of(NO_ENTRIES, None)
Block = TypeVar("Block", Entries, Timed)


def joined(parts: Sequence[Block]) -> Block:
    return type(parts[0])(*map(np.concatenate, zip(*parts, strict=True))) if len(parts) > 1 else parts[0]


def selected(block: Block, chosen: np.ndarray) -> Block:
    return type(block)(*(array[chosen] for array in block))


class Packing(NamedTuple):
    """How a block is laid out: the bytes of each element of its three arrays, and two optional savings."""

    row_width: int
    column_width: int
    value_width: int
    # If not 0, the row array has this many elements: the number of entries of each row of the shard.
    row_runs: int
    # If not 0, the value array indexes a palette of this many float32, which follows it.
    palette_size: int


def encode_block(entries: Entries, first_row: int, first_column: int) -> tuple[bytes, Packing]:
    """Positions are stored relative to the first of their shard, so most fit in 16 bits."""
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
    """Ratings and small counts leave the low half of a float32 empty, and most of the high half alike."""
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


def overlay(oldest_first: list[Block]) -> Block:
    """The entries of all the sorted blocks, still sorted. Of a repeated pair, the newest wins."""
    parts = [part for part in oldest_first if len(part.values)]
    if len(parts) < 2:
        return (parts or oldest_first)[0]
    every = joined(parts)
    keys = pair_keys(every.rows, every.columns)
    # NumPy's stable sort finds the sorted runs and merges them, in one go however many there are.
    order = np.argsort(keys, kind="stable")
    keys = keys.take(order)
    repeated = keys[:-1] == keys[1:]
    if repeated.any():
        order = order[np.append(~repeated, True)]
    return selected(every, order)


def _narrow(offsets: np.ndarray) -> np.ndarray:
    return offsets.astype(np.min_scalar_type(int(offsets.max())).newbyteorder("<"))
