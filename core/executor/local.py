"""The executor for one machine, and the partition of entries that it and each cluster worker hold.

On one machine a single partition has every shard. On a cluster each worker has its own partition, and also
reads the entries of the column shards with the same numbers when a refiner first asks for them.
"""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import Any, Self

import numpy as np

from core.changes import Changes
from core.data.hashing import column_keys, mix, row_keys, stream_key
from core.data.layout import aligned_copy
from core.entries import Entries, Source, concatenate, contains, is_symmetric, pair_keys, take
from core.executor.blocks import Block, Blocks, task_order
from core.executor.protocol import COLUMNS, MOST_KEPT_BY_ROW, ROWS, Division, Part, Subshards
from core.ids import SHARDS
from core.kernels import splitting
from core.kernels.arguments import WITHHELD, Grouped
from core.kernels.compiler import Kernel
from core.kernels.descent import score_blocks
from core.kernels.turns import Turns
from core.likelihood import Likelihood
from core.observations import keys_of, observations
from core.split import Data

CUTS = {"training": (0, 1), "validation": (1, 2), "test": (2, 3), "withheld": (3, 4), "all": (0, 4)}
# Below this many entries, handing work to another thread costs more than it saves.
SMALL = 50_000


class Partition:
    """The entries of some row shards, and the threads that run kernels over them. See `Executor`."""

    def __init__(self, data: Data, subshards: Subshards, shards: range, threads: int) -> None:
        self.data, self.subshards, self.own_subshards = (
            data,
            subshards,
            subshards.within(shards.start, shards.stop),
        )
        self.threads = min(threads, len(self.own_subshards)) if data.source.entry_count >= SMALL else 1
        self.pool = ThreadPoolExecutor(max(1, self.threads - 1), "a2bas-kernel")
        self.blocks = [(i, j) for i in shards for j in range(SHARDS)]
        self.own = self._read(data.source, data.source.block)
        given = {part: own for part in ("validation", "test") if (own := getattr(data, part)) is not None}
        self.readers = {part: _aligned_reader(own, data.source) for part, own in given.items()}
        self.given = {part: self._read(given[part], read) for part, read in self.readers.items()}
        self.cuts = dict(CUTS)
        self.grouped: dict[tuple[int, int], Grouped] = {}
        # What has been done to the entries, to do again to blocks that are read later.
        self.history: list[Callable[[Blocks, Block], None]] = []

    def each(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        """Map a function over items. The calling thread works too, so that `threads` threads are busy."""
        work = list(items)
        results: list[Any] = [None] * len(work)
        tickets = count()

        def drain() -> None:
            while (k := next(tickets)) < len(work):
                results[k] = function(work[k])

        others = [self.pool.submit(drain) for _ in range(min(self.threads, len(work)) - 1)]
        try:
            drain()
        finally:
            for other in others:
                other.result()
        return results

    def divide(self, division: Division) -> None:
        source = self.data.source
        readers = [read for part, read in self.readers.items() if part not in self.data.periods]
        seed, symmetric = division.split_seed, is_symmetric(source)
        keys = (row_keys(source.rows, seed), column_keys(source.columns, seed, symmetric))
        # Few slots are taken, so the search nearly always ends at the first and is well predicted.
        forced = np.zeros(1 << (16 * len(division.forced)).bit_length(), np.uint64)
        splitting.fill_table(division.forced.copy(), forced)
        limits = division.limits.copy()
        order_keys = mix(stream_key(division.order_seed) + np.arange(SHARDS**2, dtype=np.uint64))

        def divide_block(held: Blocks, block: Block) -> None:
            entries = held.view(block)
            parts = splitting.assign_parts(entries, *keys, limits, forced)
            for read in readers:
                given = pair_keys(*read(*block)[:2])
                if symmetric:
                    given = np.append(given, pair_keys(*read(*block[::-1])[1::-1]))
                parts[contains(np.sort(given), pair_keys(*entries[:2]))] = WITHHELD
            held.arrange(block, parts, order_keys[block[0] * SHARDS + block[1]])

        self._apply(divide_block, [self.own])

    def standardise(self, likelihood: Likelihood) -> None:
        mean, spread = likelihood.mean.copy(), likelihood.spread.copy()

        def standardise_block(held: Blocks, block: Block) -> None:
            entries = held.view(block)
            if likelihood.transform:
                entries.values[:] = np.clip(
                    likelihood.standardise(entries.values, entries.columns), -1e15, 1e15
                )
            else:
                splitting.standardise(entries, mean, spread)

        self._apply(standardise_block, [self.own, *self.given.values()])

    def revalue(self, function: Callable[[np.ndarray], np.ndarray]) -> None:
        def revalue_block(held: Blocks, block: Block) -> None:
            values = held.view(block).values
            values[:] = function(values)

        self._apply(revalue_block, [self.own, *self.given.values()])

    def train_on_all(self) -> None:
        self.cuts["training"] = CUTS["all"]
        self.grouped.clear()

    def sweep(
        self, kernel: Kernel, buffers: tuple, args: tuple, part: Part, order: int, phase: int = 0
    ) -> None:
        """Run one phase of an epoch over this partition's subblocks. There is a phase for each partition."""
        held, first, end = self._part(part)
        plan = task_order(len(self.own_subshards), self.threads)
        i, steps = plan.subshards + self.own_subshards.start, plan.steps + phase * len(self.own_subshards)
        j = i ^ steps ^ order % self.subshards.count
        spans, met = held.spans(i, j, first, end), steps == 0
        for name, starts, subshards in zip(
            ("row", "column"), self.subshards.starts, (i[met], j[met]), strict=True
        ):
            spans[f"first_{name}"][met], spans[f"end_{name}"][met] = starts[subshards], starts[subshards + 1]
        turns = Turns(kernel, held.entries, spans, plan.after, (*buffers, *args))
        # A thread with no core would hold up all that wait for its task.
        self.each(lambda _: turns.work(), range(min(self.threads, os.cpu_count() or 1)))

    def side(self, kernel: Kernel, side: int, own: tuple[np.ndarray, ...], *args: Any) -> None:
        """Run a side kernel. The lines of `own` start at this partition's first row, or column."""
        starts = self.subshards.starts[side] - self.subshards.starts[side][self.own_subshards.start]
        self._read_columns(side)

        def run(subshard: int) -> None:
            lines = [array[starts[subshard] : starts[subshard + 1]] for array in own]
            kernel(self._grouped(side, subshard), *lines, *args)

        self.each(
            run, [subshard for subshard in self.own_subshards if starts[subshard + 1] > starts[subshard]]
        )

    def score_each(self, buffers: tuple, part: Part, width: int, limits: np.ndarray) -> np.ndarray:
        """Return a line of error sums for each subblock."""
        held, first, end = self._part(part)
        subblocks = held.spans(
            np.array(self.own_subshards)[:, None], np.arange(self.subshards.count), first, end
        )
        shares = np.array_split(subblocks.ravel(), self.threads)
        sums = self.each(lambda spans: score_blocks(held.entries, spans, *buffers, width, limits), shares)
        return np.concatenate(sums)

    def shard(self, part: Part, shard: int) -> Entries:
        """Return a part's entries in one shard of rows, or none if the shard is another partition's."""
        held, first, end = self._part(part)
        return concatenate(
            [subblock for j in range(SHARDS) for subblock in held.parts((shard, j), first, end)]
        )

    def observations(self, shard: int) -> Changes:
        """Read them from the source each time, since only the rankers that weigh by time need them."""
        blocks = [observations(self.data.source, shard, j) for j in range(SHARDS)]
        if self.count("training") == self.count("all"):
            return concatenate(blocks)
        trained = np.sort(keys_of(self.shard("training", shard)))
        return concatenate([take(block, contains(trained, keys_of(block))) for block in blocks])

    def pairs(self, side: int, subshard: int) -> Grouped:
        self._read_columns(side)
        return self._grouped(side, subshard)._replace(values=np.empty(0, np.float32))

    def count(self, part: Part) -> int:
        held, first, end = self._part(part)
        return int((held.cuts[..., end] - held.cuts[..., first]).sum())

    def sample(self, part: Part, every: int) -> Entries:
        held, first, end = self._part(part)
        blocks = (concatenate(held.parts(block, first, end)) for block in self.blocks)
        # Copies, since a view would keep its whole block alive.
        return concatenate([Entries(*(array[::every].copy() for array in block)) for block in blocks])

    def _read(self, source: Source, read: Callable[[int, int], Entries]) -> Blocks:
        blocks = Blocks(self.blocks, self.subshards, source.entry_count)
        return blocks.fill(read, self.each, max(SHARDS, self.threads))

    def _part(self, part: Part) -> tuple[Blocks, int, int]:
        return (self.given[part], *CUTS["all"]) if part in self.given else (self.own, *self.cuts[part])

    def _apply(self, change: Callable[[Blocks, Block], None], targets: list[Blocks]) -> None:
        self.history.append(change)
        for held in targets:
            self.each(partial(change, held), self.blocks)

    def _grouped(self, side: int, subshard: int) -> Grouped:
        if side == ROWS and self.data.source.entry_count > MOST_KEPT_BY_ROW:
            return self._group(self.own, side, subshard)
        if (side, subshard) not in self.grouped:
            self.grouped[side, subshard] = self._group(self.own, side, subshard)
        return self.grouped[side, subshard]

    def _group(self, held: Blocks, side: int, subshard: int) -> Grouped:
        own, others = np.array(subshard), np.arange(self.subshards.count)
        i, j = (own, others) if side == ROWS else (others, own)
        spans, entries = held.spans(i, j, *self.cuts["training"]), held.entries
        first, end = self.subshards.starts[side][subshard : subshard + 2]
        return splitting.group_by_owner(
            entries[side], entries[1 - side], entries.values, spans, first, end - first
        )

    def _read_columns(self, side: int) -> None:
        """Group the entries of this partition's columns, which are partly other partitions' too."""
        if side == ROWS or len(self.blocks) == SHARDS**2 or (side, self.own_subshards.start) in self.grouped:
            return
        for shard in sorted({i for i, _ in self.blocks}):
            blocks, source = [(i, shard) for i in range(SHARDS)], self.data.source
            held = Blocks(blocks, self.subshards, source.entry_count).fill(source.block, self.each, SHARDS)
            for change in self.history:
                self.each(partial(change, held), blocks)
            subshards = self.subshards.within(shard, shard + 1)
            groups = self.each(partial(self._group, held, COLUMNS), subshards)
            self.grouped.update(zip(((COLUMNS, subshard) for subshard in subshards), groups, strict=True))


@dataclass(eq=False)
class LocalBuffers:
    rows: np.ndarray
    columns: np.ndarray

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        return self.rows, self.columns

    def copy(self) -> Self:
        return replace(self, rows=aligned_copy(self.rows), columns=aligned_copy(self.columns))

    def assign(self, other: Self) -> None:
        np.copyto(self.rows, other.rows)
        np.copyto(self.columns, other.columns)


class LocalExecutor(Partition):
    """One partition with every shard, and buffers that its threads share."""

    def __init__(self, threads: int) -> None:
        self.most_threads = threads

    def load(self, data: Data) -> None:
        # The old entries go before the new ones come.
        self.__dict__ = {"most_threads": self.most_threads}
        super().__init__(data, Subshards.of(data.source), range(SHARDS), self.most_threads)

    def hold(self, rows: np.ndarray, columns: np.ndarray) -> LocalBuffers:
        return LocalBuffers(rows, columns)

    def epoch(self, kernel: Kernel, buffers: LocalBuffers, *args: Any, part: Part, order: int = 0) -> None:
        self.sweep(kernel, buffers.arrays(), args, part, order)

    def score(self, buffers: LocalBuffers, part: Part, width: int, limits: np.ndarray) -> np.ndarray:
        return self.score_each(buffers.arrays(), part, width, limits).sum(axis=0)


def _aligned_reader(given: Source, source: Source) -> Callable[[int, int], Entries]:
    """Reads blocks of `given` with the positions of `source`; an id that it lacks is one past its last."""
    places = []
    for own, theirs in ((source.rows, given.rows), (source.columns, given.columns)):
        found = own.find_hashes(theirs.hashes)
        places.append(np.where(found < 0, len(own), found).astype(np.int32))

    def read(row_shard: int, column_shard: int) -> Entries:
        block = given.block(row_shard, column_shard)
        return Entries(places[0][block.rows], places[1][block.columns], block.values)

    return read
