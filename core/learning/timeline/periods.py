"""The part that each entry of a matrix is in, and some parts as a matrix of their own."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from core.data.hashing import mix, stream_key
from core.entries import NO_TIME, Entries, Source, block_times, contains, take
from core.ids import STRIPES, Ids
from core.kernels.splitting import TRAINING
from core.recipe import Split
from core.split import Cuts, hash_limits
from core.version import Version

BLOCKS = [(i, j) for i in range(STRIPES) for j in range(STRIPES)]
# A job reads each period several times, so one with no more entries than this keeps its blocks.
MOST_KEPT = 1_500_000


def pair_hashes(source: Source, seed: int, entries: Entries) -> np.ndarray:
    keys = mix(source.rows.hashes[entries.rows] ^ stream_key(seed))
    return mix(keys + source.columns.hashes[entries.columns])


def times_of(source: Source, i: int, j: int, block: Entries) -> np.ndarray:
    times = block_times(source, i, j)
    return np.full(len(block.values), NO_TIME) if times is None else times


@dataclass(frozen=True, eq=False)
class Divider:
    """A split of either kind, applied to a matrix. Only one with cuts reads times."""

    source: Source
    split: Split
    cuts: Cuts | None
    kept: np.ndarray

    @staticmethod
    def of(version: Version, source: Source) -> "Divider":
        return Divider(source, version.training.split, version.cuts, version.kept)

    def pairs(self, entries: Entries) -> np.ndarray:
        return pair_hashes(self.source, self.split.seed, entries)

    def read(self, i: int, j: int) -> tuple[Entries, np.ndarray]:
        """A block, and each entry's part."""
        block = self.source.block(i, j)
        parts = np.zeros(len(block.values), np.uint8)
        if self.cuts is None:
            parts += (self.pairs(block) > hash_limits(self.split)[:, None]).sum(axis=0, dtype=np.uint8)
        else:
            times = times_of(self.source, i, j, block)
            for cut in self.cuts:
                parts += times > cut.time
                if (tied := times == cut.time).any():
                    parts[tied] += self.pairs(take(block, tied)) > np.uint64(cut.pair)
        if len(self.kept):
            held = np.flatnonzero(parts)
            parts[held[contains(self.kept, self.pairs(take(block, held)))]] = TRAINING
        return block, parts

    def trained_pairs(self, i: int, j: int) -> np.ndarray:
        """The sorted hashes of a block's training pairs."""
        block, parts = self.read(i, j)
        return np.sort(self.pairs(take(block, parts == TRAINING)))


class Period:
    """The parts from `first` to `last`, as a source."""

    def __init__(self, divider: Divider, first: int, last: int, used: list[np.ndarray], size: int) -> None:
        """`used` says, for each side, which of the matrix's ids it has. Entries of others are left out."""
        self.divider, self.first, self.last, self.entry_count = divider, first, last, size
        self.rows: Ids = divider.source.rows.take(np.flatnonzero(used[0]))
        self.columns: Ids = divider.source.columns.take(np.flatnonzero(used[1]))
        self.places = [np.where(own, np.cumsum(own) - 1, -1).astype(np.int32) for own in used]
        self._kept: dict[tuple[int, int], Entries] = {}

    def __getstate__(self) -> dict[str, Any]:
        """A worker reads its own blocks."""
        return vars(self) | {"_kept": {}}

    def block(self, i: int, j: int, /) -> Entries:
        block = self._kept.get((i, j)) or self._read(i, j)[0]
        if self.entry_count <= MOST_KEPT:
            self._kept[i, j] = block
        return block

    def among(self, used: list[np.ndarray]) -> "Period":
        """Its entries whose ids are both of these."""
        period = Period(self.divider, self.first, self.last, used, self.entry_count)
        period.entry_count = sum(len(period.block(*place).values) for place in BLOCKS)
        return period

    def _read(self, i: int, j: int) -> tuple[Entries, np.ndarray]:
        block, parts = self.divider.read(i, j)
        chosen = np.flatnonzero((parts >= self.first) & (parts <= self.last))
        rows, columns = (self.places[side][block[side][chosen]] for side in (0, 1))
        used = np.minimum(rows, columns) >= 0
        return Entries(rows[used], columns[used], block.values[chosen[used]]), chosen[used]


def timed_block(source: Source, i: int, j: int) -> tuple[Entries, np.ndarray]:
    """A block of a matrix or of a period, and its times."""
    if not isinstance(source, Period):
        return (block := source.block(i, j)), times_of(source, i, j, block)
    block, chosen = source._read(i, j)
    times = block_times(source.divider.source, i, j)
    assert times is not None
    return block, times[chosen]
