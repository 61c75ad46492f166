"""How an executor holds its entries, and the order in which its threads visit them."""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from core.entries import Entries, take
from core.executor.protocol import Subshards
from core.ids import SHARDS
from core.kernels.arguments import AHEAD, PARTS, SPAN
from core.kernels.splitting import arrange
from core.kernels.turns import NO_TASK

Block = tuple[int, int]
# Runs a function over items, perhaps on several threads, and gives the results in order.
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]


class Blocks:
    """Some blocks of a matrix, end to end in three arrays, with each block's subblocks together.

    Part p of subblock (i, j) runs from `cuts[i, j, p]` to `cuts[i, j, p + 1]`.
    """

    def __init__(self, blocks: Sequence[Block], subshards: Subshards, whole_size: int) -> None:
        """`whole_size` counts the entries of every block of the matrix, from which these get their share."""
        self.blocks, self.subshards = blocks, subshards
        self.cuts = np.zeros((subshards.count, subshards.count, PARTS + 1), np.int64)
        room = whole_size * len(blocks) // SHARDS**2 + AHEAD
        self.entries = Entries(*(np.zeros(room, kind) for kind in (np.int32, np.int32, np.float32)))

    def fill(self, read: Callable[[int, int], Entries], each: Mapper, at_a_time: int) -> "Blocks":
        """Read the blocks, a few at a time, since each is held twice while it is copied in."""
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
        """Return a view of some parts of each of the block's subblocks."""
        subblocks = self._cuts(block).reshape(-1, PARTS + 1).tolist()
        return [take(self.entries, slice(cuts[first], cuts[end])) for cuts in subblocks]

    def spans(self, i: np.ndarray, j: np.ndarray, first: int, end: int) -> np.ndarray:
        """Describe some parts of the subblocks (i, j), as a kernel takes them."""
        spans = np.zeros(np.broadcast(i, j).shape, SPAN)
        spans["first"], spans["end"] = self.cuts[i, j, first], self.cuts[i, j, end]
        return spans

    def arrange(self, block: Block, parts: np.ndarray, key: np.uint64) -> None:
        entries, cuts, side = self.view(block), self._cuts(block), self.subshards.per_shard
        edges = np.empty(side * side * PARTS + 1, np.int64)
        arrange(entries, parts + PARTS * self.subshards.subblocks(entries) if side > 1 else parts, key, edges)
        edges += cuts[0, 0, 0]
        cuts[..., :PARTS] = edges[:-1].reshape(side, side, PARTS)
        cuts[..., PARTS] = edges[PARTS::PARTS].reshape(side, side)

    def _move_in(self, block: Block, entries: Entries) -> None:
        for target, array in zip(self.view(block), entries, strict=True):
            target[:] = array
        if self.subshards.per_shard > 1:
            self.arrange(block, np.zeros(len(entries.values), np.uint16), np.uint64(0))

    def _cuts(self, block: Block) -> np.ndarray:
        side, (i, j) = self.subshards.per_shard, block
        return self.cuts[i * side : (i + 1) * side, j * side : (j + 1) * side]


class TaskOrder(NamedTuple):
    """For each task: the row subshard and the step of each of its subblocks, and the two tasks it follows."""

    subshards: np.ndarray
    steps: np.ndarray
    after: np.ndarray


@lru_cache(8)
def task_order(subshards: int, threads: int) -> TaskOrder:
    """Plan the order in which a pass visits the subblocks.

    At step t, row subshard i meets column subshard i XOR t. A run of 2ᵏ row subshards thus stays with one run
    of column subshards for 2ᵏ steps, which is a task. Every subshard meets its subblocks in the order of the
    steps, however long the runs are, so the result is the same on any number of threads. With twice as many
    runs as threads, a thread seldom has to wait.
    """
    runs = 1 if threads == 1 else min(subshards, 2 << (threads - 1).bit_length())
    run = subshards // runs
    turn, own = np.divmod(np.arange(runs * runs), runs)
    after = (turn - 1)[:, None] * runs + np.column_stack([own, own ^ turn ^ (turn - 1)])
    after[turn == 0] = NO_TASK
    # Within a task the subblocks are in Z order, which keeps to a few subshards at a time at every size of
    # cache.
    places, bits = np.arange(run * run)[:, None], np.arange(run.bit_length())
    subshard, step = (((places >> (2 * bits + odd) & 1) << bits).sum(axis=1) for odd in (0, 1))
    return TaskOrder(own[:, None] * run + subshard, turn[:, None] * run + step, after)
