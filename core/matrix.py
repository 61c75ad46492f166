"""A matrix in memory: its ids, and its entries sorted into blocks."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Literal

import numpy as np

from core.entries import NO_TIME, Entries, range_of_times
from core.errors import DuplicateEntry, EngineError
from core.ids import SHARD_SHIFT, SHARDS, Ids
from core.kernels.sorting import count_blocks, mark_used, scatter_blocks, sort_block

Duplicates = Literal["last", "first", "mean", "sum", "error", "latest"]
# The bits of the least normal float32. From here up, the kernels move any bits unchanged.
_FIRST_TICKET = 0x00800000
# For fewer entries, handing out the work costs more than doing it.
_LEAST_THREADED = 100_000


@dataclass(frozen=True, eq=False)
class Matrix:
    rows: Ids
    columns: Ids
    blocks: tuple[Entries, ...]
    # How many given entries were merged into another of the same pair.
    duplicates: int = 0
    # The entries' times, in one array for each block.
    times: tuple[np.ndarray, ...] | None = None

    @property
    def entry_count(self) -> int:
        return sum(len(block.values) for block in self.blocks)

    def block(self, row_shard: int, column_shard: int, /) -> Entries:
        return self.blocks[row_shard * SHARDS + column_shard]

    @cached_property
    def time_range(self) -> tuple[int, int] | None:
        return range_of_times(self.times or ())

    def block_times(self, row_shard: int, column_shard: int, /) -> np.ndarray | None:
        return self.times[row_shard * SHARDS + column_shard] if self.times else None

    @staticmethod
    def from_triples(
        rows: Sequence[object],
        columns: Sequence[object],
        values: Sequence[float] | np.ndarray,
        duplicates: Duplicates = "last",
        times: Sequence[int] | np.ndarray | None = None,
    ) -> "Matrix":
        row_codes: dict[str, int] = {}
        column_codes: dict[str, int] = {}
        by_row = np.array([row_codes.setdefault(str(row), len(row_codes)) for row in rows])
        by_column = np.array([column_codes.setdefault(str(column), len(column_codes)) for column in columns])
        return Matrix.from_codes(
            list(row_codes),
            list(column_codes),
            by_row,
            by_column,
            np.asarray(values),
            duplicates,
            times=times,
        )

    @staticmethod
    def from_codes(
        row_texts: Sequence[str],
        column_texts: Sequence[str],
        row_codes: np.ndarray,
        column_codes: np.ndarray,
        values: np.ndarray,
        duplicates: Duplicates = "last",
        threads: int = 1,
        times: Sequence[int] | np.ndarray | None = None,
    ) -> "Matrix":
        """Build a matrix from codes that index the distinct texts. A text that no entry uses is dropped.

        Repeats that are summed or averaged keep their newest time. With no times, `latest` is `last`.
        """
        # One array type means one compiled kernel.
        given = (
            np.require(row_codes, np.int32, ["C", "W", "A"]),
            np.require(column_codes, np.int32, ["C", "W", "A"]),
            np.require(values, np.float32, ["C", "W", "A"]),
        )
        if len({len(array) for array in given}) > 1:
            raise EngineError("invalid_entries", "Rows, columns and values must be of equal length.")
        if not np.isfinite(given[2]).all():
            raise EngineError("invalid_value", "Every value must be a finite 32-bit number.")
        values, times = given[2], _checked_times(times, len(given[2]))
        if times is not None:
            # The sorts carry one float with each pair, so it is a ticket by which to fetch value and time.
            tickets = np.arange(_FIRST_TICKET, _FIRST_TICKET + len(values), dtype=np.int32)
            given = (given[0], given[1], tickets.view(np.float32))
        rows, row_positions, row_shards = _place(row_texts, given[0])
        columns, column_positions, column_shards = _place(column_texts, given[1])
        threads = threads if len(values) >= _LEAST_THREADED else 1
        shares = list(zip(*(np.array_split(array, threads) for array in given), strict=True))
        counts = np.zeros((threads, SHARDS, SHARDS), np.int64)
        out = tuple(np.empty_like(array) for array in given)
        empty = Entries(*(array[:0] for array in out)), None if times is None else np.empty(0, np.int64)

        def count(k: int) -> None:
            count_blocks(*shares[k][:2], row_shards, column_shards, counts[k])

        def scatter(k: int) -> None:
            # Within a block, each share follows the shares before it, so entries keep the file's order.
            cursors = starts[:-1].reshape(SHARDS, SHARDS) + counts[:k].sum(axis=0)
            scatter_blocks(
                shares[k], row_positions, column_positions, row_shards, column_shards, cursors, out
            )

        def finish(span: tuple[int, int]) -> tuple[Entries, np.ndarray | None]:
            if span[0] == span[1]:
                return empty
            block, own_times = Entries(*(array[span[0] : span[1]] for array in out)), None
            repeats = len(block.values) > 1 and sort_block(*block)
            if times is not None:
                places = block.values.view(np.int32) - np.int64(_FIRST_TICKET)
                own_times = times.take(places)
                # Adding 0 makes -0.0 into 0.0, as the kernel does.
                np.add(values.take(places), np.float32(0), out=block.values)
            return _merge(block, own_times, duplicates, rows, columns) if repeats else (block, own_times)

        with ThreadPoolExecutor(threads) as pool:
            each = pool.map if threads > 1 else map
            list(each(count, range(threads)))
            starts = np.concatenate([[0], np.cumsum(counts.sum(axis=0))])
            list(each(scatter, range(threads)))
            blocks, timed = zip(*each(finish, pairwise(starts.tolist())), strict=True)
        merged = len(values) - sum(len(block.values) for block in blocks)
        return Matrix(rows, columns, blocks, merged, None if times is None else timed)


def _checked_times(given: Sequence[int] | np.ndarray | None, count: int) -> np.ndarray | None:
    if given is None:
        return None
    times = np.asarray(given)
    if times.shape != (count,) or (count and times.dtype.kind not in "iu"):
        raise EngineError("invalid_entries", "Each entry's time must be a whole number of milliseconds.")
    times = times.astype(np.int64, copy=False)
    return times if times.max(initial=NO_TIME) != NO_TIME else None


def _place(texts: Sequence[str], codes: np.ndarray) -> tuple[Ids, np.ndarray, np.ndarray]:
    """Return the ids that are in use, and each code's position and shard."""
    used = np.zeros(len(texts), bool)
    if not mark_used(codes, used):
        raise EngineError("invalid_entries", "A code does not name one of the given ids.")
    ids, placed = Ids.of(texts if used.all() else [texts[k] for k in np.flatnonzero(used).tolist()])
    positions, shards = np.zeros(len(texts), np.int32), np.zeros(len(texts), np.uint8)
    positions[used] = placed
    shards[used] = ids.hashes[placed] >> np.uint64(SHARD_SHIFT)
    return ids, positions, shards


def _merge(
    block: Entries, times: np.ndarray | None, rule: Duplicates, rows: Ids, columns: Ids
) -> tuple[Entries, np.ndarray | None]:
    """Merge the repeated pairs of a sorted block by the given rule."""
    repeats = (block.rows[1:] == block.rows[:-1]) & (block.columns[1:] == block.columns[:-1])
    if rule == "error":
        k = int(np.argmax(repeats))
        raise DuplicateEntry(rows.texts([block.rows[k]])[0], columns.texts([block.columns[k]])[0])
    firsts = np.flatnonzero(np.concatenate([[True], ~repeats]))
    sizes = np.diff(firsts, append=len(block.values))
    if rule == "first":
        chosen = firsts
    elif rule == "last" or times is None:
        chosen = firsts + sizes - 1
    else:
        is_newest = times == np.maximum.reduceat(times, firsts).repeat(sizes)
        chosen = np.maximum.reduceat(np.arange(len(times)) * is_newest, firsts)
    if rule in ("sum", "mean"):
        sums = np.add.reduceat(block.values.astype(np.float64), firsts)
        with np.errstate(over="ignore"):
            values = (sums if rule == "sum" else sums / sizes).astype(np.float32)
        if not np.isfinite(values).all():
            raise EngineError("invalid_value", "The sum of a repeated pair is too large for a 32-bit number.")
    else:
        values = block.values[chosen]
    return Entries(block.rows[firsts], block.columns[firsts], values), None if times is None else times[
        chosen
    ]
