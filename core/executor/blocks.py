"""Some blocks of a matrix, end to end in three arrays."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from core.entries import Entries
from core.ids import STRIPES
from core.kernels.arguments import AHEAD, SPAN
from core.kernels.splitting import arrange

Block = tuple[int, int]
# Runs a function over items, perhaps on several threads, and gives the results in order.
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]


class Blocks:
    """Part p of block (i, j) is the entries from `cuts[i, j, p]` up to `cuts[i, j, p + 1]`."""

    def __init__(self, read: Callable[[int, int], Entries], blocks: Sequence[Block], each: Mapper) -> None:
        self.blocks = blocks
        self.cuts = np.zeros((STRIPES, STRIPES, 5), np.int64)
        loaded = dict(zip(blocks, each(lambda block: read(*block), blocks), strict=True))
        size = 0
        for block in blocks:
            self.cuts[block][0] = size
            size += len(loaded[block].values)
            self.cuts[block][1:] = size
        self.entries = Entries(*(np.zeros(size + AHEAD, kind) for kind in (np.int32, np.int32, np.float32)))

        def move_in(block: Block) -> None:
            for target, array in zip(self.view(block), loaded.pop(block), strict=True):
                target[:] = array

        each(move_in, blocks)

    def view(self, block: Block, first: int = 0, end: int = 4) -> Entries:
        cuts = self.cuts[block]
        return Entries(*(array[cuts[first] : cuts[end]] for array in self.entries))

    def spans(self, i: np.ndarray, j: np.ndarray, first: int, end: int) -> np.ndarray:
        """Some parts of the blocks (i, j), as a kernel takes them."""
        spans = np.zeros(i.shape, SPAN)
        spans["first"], spans["end"] = self.cuts[i, j, first], self.cuts[i, j, end]
        return spans

    def arrange(self, block: Block, parts: np.ndarray, key: np.uint64) -> None:
        cuts = np.empty(5, np.int64)
        arrange(self.view(block), parts, key, cuts)
        self.cuts[block] = self.cuts[block][0] + cuts
