"""A matrix in memory: its ids, and its entries sorted into blocks."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np

from core.changes import NO_CHANGES, Changes, action_code
from core.entries import NO_TIME, Entries, range_of_times
from core.errors import DuplicateEntry, EngineError
from core.ids import SHARD_SHIFT, SHARDS, Ids
from core.kernels.sorting import count_blocks, mark_used, scatter_blocks, sort_block
from core.observations import Duplicates, combine, repeats_among, with_repeats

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
    # For each block: the entries' times, the codes of their actions, and the repeats (`core.observations`).
    times: tuple[np.ndarray, ...] | None = None
    actions: tuple[np.ndarray, ...] | None = None
    repeats: tuple[Changes, ...] | None = None
    action_counts: Mapping[str, int] = field(default_factory=dict)
    rule: Duplicates = "latest"
    symmetric: bool = False

    @property
    def entry_count(self) -> int:
        return sum(len(block.values) for block in self.blocks)

    def block(self, row_shard: int, column_shard: int, /) -> Entries:
        return self.blocks[row_shard * SHARDS + column_shard]

    @property
    def observation_count(self) -> int:
        return self.entry_count + (self.duplicates if self.repeats else 0)

    @cached_property
    def time_range(self) -> tuple[int, int] | None:
        return range_of_times([*(self.times or ()), *(own.times for own in self.repeats or ())])

    def observations(self, row_shard: int, column_shard: int, /) -> Changes:
        k = row_shard * SHARDS + column_shard
        entries = Changes.of(self.blocks[k], *(own[k] if own else None for own in (self.times, self.actions)))
        return with_repeats(entries, self.repeats[k]) if self.repeats else entries

    @staticmethod
    def from_triples(
        rows: Sequence[object],
        columns: Sequence[object],
        values: Sequence[float] | np.ndarray,
        duplicates: Duplicates = "last",
        times: Sequence[int] | np.ndarray | None = None,
        actions: Sequence[str] | None = None,
        symmetric: bool = False,
    ) -> "Matrix":
        names, codes = np.unique(actions if actions is not None else [], return_inverse=True)
        row_codes: dict[str, int] = {}
        column_codes = row_codes if symmetric else {}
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
            actions=None if actions is None else (names.tolist(), codes),
            symmetric=symmetric,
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
        actions: tuple[Sequence[str], np.ndarray] | None = None,
        symmetric: bool = False,
    ) -> "Matrix":
        """Build a matrix from codes that index the distinct texts. A text that no entry uses is dropped.

        `actions` has the distinct names, where an empty one is no action, and each entry's index among them.
        With times or actions, every observation is kept. With no times, `latest` is `last`. A `symmetric`
        matrix needs the same texts for both sides, and each entry is then kept in both directions.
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
        action_codes, action_counts = _checked_actions(actions, len(values))
        if symmetric:
            # A mirror comes straight after its entry, so that both directions arrive in one order.
            lines = np.arange(len(values)).repeat(1 + (given[0] != given[1]))
            is_mirror, pairs = np.diff(lines, prepend=-1) == 0, np.stack(given[:2])[:, lines]
            pairs, values = np.where(is_mirror, pairs[::-1], pairs), values[lines]
            given = (pairs[0].copy(), pairs[1].copy(), values)
            times, action_codes = (None if own is None else own[lines] for own in (times, action_codes))
        if is_observed := times is not None or action_codes is not None:
            # The sorts carry one float with each pair, so it is a ticket by which to fetch all the rest.
            tickets = np.arange(_FIRST_TICKET, _FIRST_TICKET + len(values), dtype=np.int32)
            given = (given[0], given[1], tickets.view(np.float32))
        rows, row_positions, row_shards = _place(row_texts, given[0])
        columns, column_positions, column_shards = _place(column_texts, given[1])
        threads = threads if len(values) >= _LEAST_THREADED else 1
        shares = list(zip(*(np.array_split(array, threads) for array in given), strict=True))
        counts = np.zeros((threads, SHARDS, SHARDS), np.int64)
        out = tuple(np.empty_like(array) for array in given)

        def count(k: int) -> None:
            count_blocks(*shares[k][:2], row_shards, column_shards, counts[k])

        def scatter(k: int) -> None:
            # Within a block, each share follows the shares before it, so entries keep the file's order.
            cursors = starts[:-1].reshape(SHARDS, SHARDS) + counts[:k].sum(axis=0)
            scatter_blocks(
                shares[k], row_positions, column_positions, row_shards, column_shards, cursors, out
            )

        def finish(span: tuple[int, int]) -> tuple[Entries, np.ndarray | None, np.ndarray | None, Changes]:
            """Return a block's entries, their times and actions, and its repeats."""
            block, extras = Entries(*(array[span[0] : span[1]] for array in out)), [times, action_codes]
            has_repeats = len(block.values) > 1 and sort_block(*block)
            if is_observed:
                places = block.values.view(np.int32) - np.int64(_FIRST_TICKET)
                extras = [None if own is None else own.take(places) for own in extras]
                # Adding 0 makes -0.0 into 0.0, as the kernel does.
                np.add(values.take(places), np.float32(0), out=block.values)
            if not has_repeats:
                return block, extras[0], extras[1], NO_CHANGES
            observed = Changes.of(block, *extras)
            if duplicates == "error":
                first = repeats_among(observed)
                raise DuplicateEntry(rows.texts(first.rows[:1])[0], columns.texts(first.columns[:1])[0])
            merged = combine(observed, duplicates)
            if not is_observed:
                return merged.entries, None, None, NO_CHANGES
            return merged.entries, merged.times, merged.actions, repeats_among(observed)

        with ThreadPoolExecutor(threads) as pool:
            each = pool.map if threads > 1 else map
            list(each(count, range(threads)))
            starts = np.concatenate([[0], np.cumsum(counts.sum(axis=0))])
            list(each(scatter, range(threads)))
            blocks, timed, typed, repeats = zip(*each(finish, pairwise(starts.tolist())), strict=True)
        merged = len(values) - sum(len(block.values) for block in blocks)
        return Matrix(
            rows,
            columns,
            blocks,
            merged,
            None if times is None else timed,
            None if action_codes is None else typed,
            repeats if is_observed and merged else None,
            action_counts,
            duplicates,
            symmetric,
        )


def _checked_actions(
    given: tuple[Sequence[str], np.ndarray] | None, count: int
) -> tuple[np.ndarray | None, dict[str, int]]:
    """Return each entry's `action_code`, or None if none has an action, and the count of each name."""
    if given is None:
        return None, {}
    names, indices = given
    if len(indices) != count:
        raise EngineError("invalid_entries", "There must be one action for each entry.")
    sizes = np.bincount(indices, minlength=len(names)).tolist()
    counts = {name: size for name, size in sorted(zip(names, sizes, strict=True)) if name and size}
    return np.fromiter(map(action_code, names), np.uint32).take(indices) if counts else None, counts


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
