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
from core.entries import Entries, contains, pair_keys
from core.executor.grid import Block, Grid
from core.executor.protocol import COLUMNS, ROWS, Division, Part
from core.ids import STRIPES
from core.kernels import splitting
from core.kernels.compiler import Kernel
from core.kernels.scoring import score_blocks
from core.model import Scale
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
        self.grid = Grid(data.source.block, self.blocks, self.each)
        given = {"validation": data.validation, "test": data.test}
        self.readers = {
            part: aligned_reader(own, data.source) for part, own in given.items() if own is not None
        }
        self.given = {part: Grid(read, self.blocks, self.each) for part, read in self.readers.items()}
        self.cuts = dict(CUTS)
        self.grouped: dict[tuple[int, int], tuple] = {}
        # What has been done to the grid, to do again to blocks that are read later.
        self.history: list[Callable[[Grid, Block], None]] = []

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
        kept = np.zeros(1 << (16 * len(division.kept)).bit_length(), np.uint64)
        splitting.fill_table(division.kept.copy(), kept)
        limits = division.limits.copy()
        order_keys = mix(stream_key(division.order_seed) + np.arange(STRIPES**2, dtype=np.uint64))

        def divide_block(grid: Grid, block: Block) -> None:
            entries = grid.view(block)
            parts = splitting.assign_parts(entries, *keys, limits, kept)
            for read in readers:
                given = np.sort(pair_keys(*read(*block)[:2]))
                parts[contains(given, pair_keys(*entries[:2]))] = splitting.WITHHELD
            grid.arrange(block, parts, order_keys[block[0] * STRIPES + block[1]])

        self._apply(divide_block, [self.grid])

    def standardise(self, scale: Scale) -> None:
        mean, spread = scale.mean.copy(), scale.spread.copy()
        self._apply(
            lambda grid, block: splitting.standardise(grid.view(block), mean, spread),
            [self.grid, *self.given.values()],
        )

    def train_on_all(self) -> None:
        self.cuts["training"] = CUTS["all"]
        self.grouped.clear()

    def sweep(
        self, kernel: Kernel, tables: tuple, args: tuple, part: Part, order: int, phase: int = 0
    ) -> None:
        """This shard's blocks for one phase of an epoch, which has a phase for each shard.

        At step t, row stripe i meets column stripe i XOR t XOR order. A run of 2ᵏ row stripes thus stays
        with one run of column stripes for 2ᵏ steps, and needs no barrier in between. Every stripe meets its
        blocks in the order of the steps, however they are shared out, so the result is always the same.
        """
        size = len(self.stripes)
        run = size // self.threads if size % self.threads == 0 else 1
        grid, first, end = self._part(part)
        for start in range(phase * size, (phase + 1) * size, run):
            steps = np.repeat(np.arange(start, start + run), run)
            i = np.array(self.stripes).reshape(-1, run)[:, np.tile(np.arange(run), run)]
            j = i ^ steps ^ order % STRIPES
            spans = np.zeros((*i.shape, 6), np.int64)
            spans[..., 0], spans[..., 1] = grid.cuts[i, j, first], grid.cuts[i, j, end]
            if start == 0:
                rows, columns = self.starts
                for k, edge in enumerate((rows[i], rows[i + 1], columns[j], columns[j + 1])):
                    spans[:, :run, 2 + k] = edge[:, :run]
            self.each(lambda own: kernel(grid.entries, own, *tables, *args), spans)

    def side(self, kernel: Kernel, side: int, own: tuple[np.ndarray, ...], args: tuple) -> None:
        """The lines of `own` start at this shard's first row, or column."""
        starts = self.starts[side] - self.starts[side][self.stripes[0]]

        def run(stripe: int) -> None:
            if (side, stripe) not in self.grouped:
                self.grouped[side, stripe] = self._group(side, stripe)
            lines = [array[starts[stripe] : starts[stripe + 1]] for array in own]
            kernel(self.grouped[side, stripe], *lines, *args)

        self.each(run, [stripe for stripe in self.stripes if starts[stripe + 1] > starts[stripe]])

    def score(self, tables: tuple, part: Part, width: int, limits: np.ndarray) -> np.ndarray:
        """A line of sums for each block."""
        grid, first, end = self._part(part)
        spans = np.ascontiguousarray(grid.cuts[self.stripes][..., [first, end]]).reshape(-1, 2)
        shares = np.array_split(spans, self.threads)
        return np.concatenate(
            self.each(lambda s: score_blocks(grid.entries, s, *tables, width, limits), shares)
        )

    def sample(self, part: Part, every: int) -> Entries:
        grid, first, end = self._part(part)
        views = [grid.view(block, first, end) for block in self.blocks]
        return Entries(*(np.concatenate([view[k][::every] for view in views]) for k in range(3)))

    def _part(self, part: Part) -> tuple[Grid, int, int]:
        return (self.given[part], *CUTS["all"]) if part in self.given else (self.grid, *self.cuts[part])

    def _apply(self, change: Callable[[Grid, Block], None], grids: list[Grid]) -> None:
        self.history.append(change)
        for grid in grids:
            self.each(partial(change, grid), self.blocks)

    def _group(self, side: int, stripe: int) -> tuple:
        blocks = [(stripe, k) if side == ROWS else (k, stripe) for k in range(STRIPES)]
        grid = self.grid
        if side == COLUMNS and len(self.stripes) < STRIPES:
            grid = Grid(self.data.source.block, blocks, lambda function, items: list(map(function, items)))
            for change in self.history:
                for block in blocks:
                    change(grid, block)
        first, end = self.cuts["training"]
        edges = self.starts[side][stripe : stripe + 2]
        spans = np.array([[grid.cuts[block][first], grid.cuts[block][end], *edges] for block in blocks])
        return splitting.group_by_owner(grid.entries[side], grid.entries[1 - side], grid.entries[2], spans)
