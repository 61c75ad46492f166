"""The entries of some row stripes, and the threads that run kernels over them.

On one machine a single shard has every stripe. On a cluster each worker has a shard of its own, and also
reads the entries of the column stripes with the same numbers when a refiner first asks for them.
"""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from core.data.hashing import mix, row_keys, stream_key
from core.entries import Entries, concatenate, contains, pair_keys, take
from core.executor.blocks import Block, Blocks
from core.executor.protocol import COLUMNS, ROWS, Division, Part
from core.ids import STRIPES
from core.kernels import splitting
from core.kernels.arguments import Grouped
from core.kernels.compiler import Kernel
from core.kernels.scoring import score_blocks
from core.objectives.scale import Scale
from core.split import Data, aligned_reader

CUTS = {"training": (0, 1), "validation": (1, 2), "test": (2, 3), "withheld": (3, 4), "all": (0, 4)}
# Below this many entries, handing work to another thread costs more than it saves.
SMALL = 50_000


class Shard:
    def __init__(self, data: Data, stripes: range, threads: int) -> None:
        self.data = data
        self.stripes = stripes
        self.threads = min(threads, len(stripes)) if data.source.entry_count >= SMALL else 1
        self.pool = ThreadPoolExecutor(max(1, self.threads - 1), "a2bas-kernel")
        self.starts = (data.source.rows.stripe_starts, data.source.columns.stripe_starts)
        self.blocks = [(i, j) for i in stripes for j in range(STRIPES)]
        self.own = Blocks(data.source.block, self.blocks, self.each)
        given = {"validation": data.validation, "test": data.test}
        self.readers = {
            part: aligned_reader(own, data.source) for part, own in given.items() if own is not None
        }
        self.given = {part: Blocks(read, self.blocks, self.each) for part, read in self.readers.items()}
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
        order_keys = mix(stream_key(division.order_seed) + np.arange(STRIPES**2, dtype=np.uint64))

        def divide_block(held: Blocks, block: Block) -> None:
            entries = held.view(block)
            parts = splitting.assign_parts(entries, *keys, limits, forced)
            for read in readers:
                given = np.sort(pair_keys(*read(*block)[:2]))
                parts[contains(given, pair_keys(*entries[:2]))] = splitting.WITHHELD
            held.arrange(block, parts, order_keys[block[0] * STRIPES + block[1]])

        self._apply(divide_block, [self.own])

    def standardise(self, scale: Scale) -> None:
        mean, spread = scale.mean.copy(), scale.spread.copy()

        def standardise_block(held: Blocks, block: Block) -> None:
            entries = held.view(block)
            if scale.transform:
                entries.values[:] = np.clip(scale.standardise(entries.values, entries.columns), -1e15, 1e15)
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
        """This shard's blocks for one phase of an epoch, which has a phase for each shard.

        At step t, row stripe i meets column stripe i XOR t XOR order. A run of 2ᵏ row stripes thus stays
        with one run of column stripes for 2ᵏ steps, and needs no barrier in between. Every stripe meets its
        blocks in the order of the steps, however they are shared out, so the result is always the same.
        """
        size = len(self.stripes)
        run = size // self.threads if size % self.threads == 0 else 1
        held, first, end = self._part(part)
        for start in range(phase * size, (phase + 1) * size, run):
            steps = np.repeat(np.arange(start, start + run), run)
            i = np.array(self.stripes).reshape(-1, run)[:, np.tile(np.arange(run), run)]
            j = i ^ steps ^ order % STRIPES
            spans = held.spans(i, j, first, end)
            if start == 0:
                (rows, columns), met, i, j = self.starts, spans[:, :run], i[:, :run], j[:, :run]
                met["first_row"], met["end_row"] = rows[i], rows[i + 1]
                met["first_column"], met["end_column"] = columns[j], columns[j + 1]
            self.each(lambda own: kernel(held.entries, own, *buffers, *args), spans)

    def side(self, kernel: Kernel, side: int, own: tuple[np.ndarray, ...], *args: Any) -> None:
        """The lines of `own` start at this shard's first row, or column."""
        starts = self.starts[side] - self.starts[side][self.stripes[0]]

        def run(stripe: int) -> None:
            lines = [array[starts[stripe] : starts[stripe + 1]] for array in own]
            kernel(self._grouped(side, stripe), *lines, *args)

        self.each(run, [stripe for stripe in self.stripes if starts[stripe + 1] > starts[stripe]])

    def score_each(self, buffers: tuple, part: Part, width: int, limits: np.ndarray) -> np.ndarray:
        """A line of sums for each block."""
        held, first, end = self._part(part)
        i, j = np.array(self.blocks).T
        shares = np.array_split(held.spans(i, j, first, end), self.threads)
        sums = self.each(lambda spans: score_blocks(held.entries, spans, *buffers, width, limits), shares)
        return np.concatenate(sums)

    def stripe(self, part: Part, stripe: int) -> Entries:
        """Empty if the stripe is another shard's."""
        held, first, end = self._part(part)
        return concatenate([held.view((stripe, j), first, end) for j in range(STRIPES)])

    def pattern(self, side: int, stripe: int) -> Grouped:
        return self._grouped(side, stripe)._replace(values=np.empty(0, np.float32))

    def count(self, part: Part) -> int:
        held, first, end = self._part(part)
        return int((held.cuts[..., end] - held.cuts[..., first]).sum())

    def sample(self, part: Part, every: int) -> Entries:
        held, first, end = self._part(part)
        views = [held.view(block, first, end) for block in self.blocks]
        return concatenate([take(view, slice(None, None, every)) for view in views])

    def _part(self, part: Part) -> tuple[Blocks, int, int]:
        return (self.given[part], *CUTS["all"]) if part in self.given else (self.own, *self.cuts[part])

    def _apply(self, change: Callable[[Blocks, Block], None], targets: list[Blocks]) -> None:
        self.history.append(change)
        for held in targets:
            self.each(partial(change, held), self.blocks)

    def _grouped(self, side: int, stripe: int) -> Grouped:
        if (side, stripe) not in self.grouped:
            self.grouped[side, stripe] = self._group(side, stripe)
        return self.grouped[side, stripe]

    def _group(self, side: int, stripe: int) -> Grouped:
        blocks = [(stripe, k) if side == ROWS else (k, stripe) for k in range(STRIPES)]
        held = self.own
        if side == COLUMNS and len(self.stripes) < STRIPES:
            held = Blocks(self.data.source.block, blocks, lambda function, items: list(map(function, items)))
            for change in self.history:
                for block in blocks:
                    change(held, block)
        i, j = np.array(blocks).T
        spans, entries = held.spans(i, j, *self.cuts["training"]), held.entries
        first, end = self.starts[side][stripe : stripe + 2]
        return splitting.group_by_owner(
            entries[side], entries[1 - side], entries.values, spans, first, end - first
        )
