"""Some blocks of a matrix, end to end in three arrays."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from core.data.bands import Bands
from core.entries import Entries, take
from core.ids import SHARDS
from core.kernels.arguments import AHEAD, SPAN
from core.kernels.splitting import PARTS, arrange

Block = tuple[int, int]
# Runs a function over items, perhaps on several threads, and gives the results in order.
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]


class Blocks:
    """A block's cells are together. Part p of cell (i, j) is from `cuts[i, j, p]` to `cuts[i, j, p + 1]`."""

    def __init__(self, blocks: Sequence[Block], bands: Bands, whole_size: int) -> None:
        """`whole_size` counts the entries of every block of the matrix, from which these get their share."""
        self.blocks, self.bands = blocks, bands
        self.cuts = np.zeros((bands.count, bands.count, PARTS + 1), np.int64)
        room = whole_size * len(blocks) // SHARDS**2 + AHEAD
        self.entries = Entries(*(np.zeros(room, kind) for kind in (np.int32, np.int32, np.float32)))

    def fill(self, read: Callable[[int, int], Entries], each: Mapper, at_a_time: int) -> "Blocks":
        """A few blocks at a time, since each is held twice while it moves in."""
        size = 0
        for first in range(0, len(self.blocks), at_a_time):
            some = self.blocks[first : first + at_a_time]
            loaded = list(zip(some, each(lambda block: read(*block), some), strict=True))
            for block, entries in loaded:
                cuts = self._cuts(block)
                cuts[:] = size + len(entries.values)
                cuts[0, 0, 0], size = size, size + len(entries.values)
            for array in self.entries:
                # No view of it is alive, and a large array grows without being copied.
                array.resize(max(len(array), size + AHEAD), refcheck=False)
            each(lambda pair: self._move_in(*pair), loaded)
        return self

    def view(self, block: Block) -> Entries:
        cuts = self._cuts(block)
        return take(self.entries, slice(cuts[0, 0, 0], cuts[-1, -1, PARTS]))

    def parts(self, block: Block, first: int, end: int) -> list[Entries]:
        """A view for each of the block's cells."""
        cells = self._cuts(block).reshape(-1, PARTS + 1).tolist()
        return [take(self.entries, slice(cuts[first], cuts[end])) for cuts in cells]

    def spans(self, i: np.ndarray, j: np.ndarray, first: int, end: int) -> np.ndarray:
        """Some parts of the cells (i, j), as a kernel takes them."""
        spans = np.zeros(np.broadcast(i, j).shape, SPAN)
        spans["first"], spans["end"] = self.cuts[i, j, first], self.cuts[i, j, end]
        return spans

    def arrange(self, block: Block, parts: np.ndarray, key: np.uint64) -> None:
        entries, cuts, side = self.view(block), self._cuts(block), self.bands.per_shard
        edges = np.empty(side * side * PARTS + 1, np.int64)
        arrange(entries, parts + PARTS * self.bands.cells(entries) if side > 1 else parts, key, edges)
        edges += cuts[0, 0, 0]
        cuts[..., :PARTS] = edges[:-1].reshape(side, side, PARTS)
        cuts[..., PARTS] = edges[PARTS::PARTS].reshape(side, side)

    def _move_in(self, block: Block, entries: Entries) -> None:
        for target, array in zip(self.view(block), entries, strict=True):
            target[:] = array
        if self.bands.per_shard > 1:
            self.arrange(block, np.zeros(len(entries.values), np.uint16), np.uint64(0))

    def _cuts(self, block: Block) -> np.ndarray:
        side, (i, j) = self.bands.per_shard, block
        return self.cuts[i * side : (i + 1) * side, j * side : (j + 1) * side]
