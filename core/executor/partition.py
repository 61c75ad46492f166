"""The entries of some row shards, and the threads that run kernels over them.

On one machine a single partition has every shard. On a cluster each worker has its own partition, and also
reads the entries of the column shards with the same numbers when a refiner first asks for them.
"""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from core.data.bands import MOST_KEPT_BY_ROW, Bands
from core.data.hashing import mix, row_keys, stream_key
from core.entries import Entries, Source, concatenate, contains, pair_keys
from core.executor.blocks import Block, Blocks
from core.executor.protocol import COLUMNS, ROWS, Division, Part
from core.executor.schedule import schedule
from core.ids import SHARDS
from core.kernels import splitting
from core.kernels.arguments import Grouped
from core.kernels.compiler import Kernel
from core.kernels.scoring import score_blocks
from core.kernels.turns import Turns
from core.likelihood import Likelihood
from core.split import Data, aligned_reader

CUTS = {"training": (0, 1), "validation": (1, 2), "test": (2, 3), "withheld": (3, 4), "all": (0, 4)}
# Below this many entries, handing work to another thread costs more than it saves.
SMALL = 50_000


class Partition:
    def __init__(self, data: Data, bands: Bands, shards: range, threads: int) -> None:
        self.data, self.bands, self.own_bands = data, bands, bands.within(shards.start, shards.stop)
        self.threads = min(threads, len(self.own_bands)) if data.source.entry_count >= SMALL else 1
        self.pool = ThreadPoolExecutor(max(1, self.threads - 1), "a2bas-kernel")
        self.blocks = [(i, j) for i in shards for j in range(SHARDS)]
        self.own = self._read(data.source, data.source.block)
        given = {part: own for part in ("validation", "test") if (own := getattr(data, part)) is not None}
        self.readers = {part: aligned_reader(own, data.source) for part, own in given.items()}
        self.given = {part: self._read(given[part], read) for part, read in self.readers.items()}
        self.cuts = dict(CUTS)
        self.grouped: dict[tuple[int, int], Grouped] = {}
        # What has been done to the entries, to do again to blocks that are read later.
        self.history: list[Callable[[Blocks, Block], None]] = []

    def each(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        """The function's result for each item. The calling thread works too, so `threads` are busy."""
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
        source, readers = self.data.source, list(self.readers.values())
        keys = (row_keys(source.rows, division.split_seed), source.columns.hashes.copy())
        # Few slots are taken, so the search nearly always ends at the first and is well predicted.
        forced = np.zeros(1 << (16 * len(division.forced)).bit_length(), np.uint64)
        splitting.fill_table(division.forced.copy(), forced)
        limits = division.limits.copy()
        order_keys = mix(stream_key(division.order_seed) + np.arange(SHARDS**2, dtype=np.uint64))

        def divide_block(held: Blocks, block: Block) -> None:
            entries = held.view(block)
            parts = splitting.assign_parts(entries, *keys, limits, forced)
            for read in readers:
                given = np.sort(pair_keys(*read(*block)[:2]))
                parts[contains(given, pair_keys(*entries[:2]))] = splitting.WITHHELD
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
        """This partition's cells for one phase of an epoch, which has a phase for each partition."""
        held, first, end = self._part(part)
        plan = schedule(len(self.own_bands), self.threads)
        i, steps = plan.bands + self.own_bands.start, plan.steps + phase * len(self.own_bands)
        j = i ^ steps ^ order % self.bands.count
        spans, met = held.spans(i, j, first, end), steps == 0
        for name, starts, bands in zip(("row", "column"), self.bands.starts, (i[met], j[met]), strict=True):
            spans[f"first_{name}"][met], spans[f"end_{name}"][met] = starts[bands], starts[bands + 1]
        turns = Turns(kernel, held.entries, spans, plan.after, (*buffers, *args))
        # A thread with no core would hold up all that wait for its task.
        self.each(lambda _: turns.work(), range(min(self.threads, os.cpu_count() or 1)))

    def side(self, kernel: Kernel, side: int, own: tuple[np.ndarray, ...], *args: Any) -> None:
        """The lines of `own` start at this partition's first row, or column."""
        starts = self.bands.starts[side] - self.bands.starts[side][self.own_bands.start]
        self._read_columns(side)

        def run(band: int) -> None:
            lines = [array[starts[band] : starts[band + 1]] for array in own]
            kernel(self._grouped(side, band), *lines, *args)

        self.each(run, [band for band in self.own_bands if starts[band + 1] > starts[band]])

    def score_each(self, buffers: tuple, part: Part, width: int, limits: np.ndarray) -> np.ndarray:
        """A line of sums for each cell."""
        held, first, end = self._part(part)
        cells = held.spans(np.array(self.own_bands)[:, None], np.arange(self.bands.count), first, end)
        shares = np.array_split(cells.ravel(), self.threads)
        sums = self.each(lambda spans: score_blocks(held.entries, spans, *buffers, width, limits), shares)
        return np.concatenate(sums)

    def shard(self, part: Part, shard: int) -> Entries:
        """Empty if the shard is another partition's."""
        held, first, end = self._part(part)
        return concatenate([cell for j in range(SHARDS) for cell in held.parts((shard, j), first, end)])

    def pattern(self, side: int, band: int) -> Grouped:
        self._read_columns(side)
        return self._grouped(side, band)._replace(values=np.empty(0, np.float32))

    def count(self, part: Part) -> int:
        held, first, end = self._part(part)
        return int((held.cuts[..., end] - held.cuts[..., first]).sum())

    def sample(self, part: Part, every: int) -> Entries:
        held, first, end = self._part(part)
        blocks = (concatenate(held.parts(block, first, end)) for block in self.blocks)
        # Copies, since a view would keep its whole block alive.
        return concatenate([Entries(*(array[::every].copy() for array in block)) for block in blocks])

    def _read(self, source: Source, read: Callable[[int, int], Entries]) -> Blocks:
        blocks = Blocks(self.blocks, self.bands, source.entry_count)
        return blocks.fill(read, self.each, max(SHARDS, self.threads))

    def _part(self, part: Part) -> tuple[Blocks, int, int]:
        return (self.given[part], *CUTS["all"]) if part in self.given else (self.own, *self.cuts[part])

    def _apply(self, change: Callable[[Blocks, Block], None], targets: list[Blocks]) -> None:
        self.history.append(change)
        for held in targets:
            self.each(partial(change, held), self.blocks)

    def _grouped(self, side: int, band: int) -> Grouped:
        if side == ROWS and self.data.source.entry_count > MOST_KEPT_BY_ROW:
            return self._group(self.own, side, band)
        if (side, band) not in self.grouped:
            self.grouped[side, band] = self._group(self.own, side, band)
        return self.grouped[side, band]

    def _group(self, held: Blocks, side: int, band: int) -> Grouped:
        own, others = np.array(band), np.arange(self.bands.count)
        i, j = (own, others) if side == ROWS else (others, own)
        spans, entries = held.spans(i, j, *self.cuts["training"]), held.entries
        first, end = self.bands.starts[side][band : band + 2]
        return splitting.group_by_owner(
            entries[side], entries[1 - side], entries.values, spans, first, end - first
        )

    def _read_columns(self, side: int) -> None:
        """Group the entries of this partition's columns, which are partly other partitions' too."""
        if side == ROWS or len(self.blocks) == SHARDS**2 or (side, self.own_bands.start) in self.grouped:
            return
        for shard in sorted({i for i, _ in self.blocks}):
            blocks, source = [(i, shard) for i in range(SHARDS)], self.data.source
            held = Blocks(blocks, self.bands, source.entry_count).fill(source.block, self.each, SHARDS)
            for change in self.history:
                self.each(partial(change, held), blocks)
            bands = self.bands.within(shard, shard + 1)
            groups = self.each(partial(self._group, held, COLUMNS), bands)
            self.grouped.update(zip(((COLUMNS, band) for band in bands), groups, strict=True))
