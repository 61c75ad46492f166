"""The part that each entry of a matrix is in."""

from dataclasses import dataclass

import numpy as np

from core.data.hashing import mix, stream_key
from core.entries import Entries, Source, contains, take
from core.kernels.splitting import TRAINING
from core.recipe import Split
from core.split import Cuts, hash_limits
from core.subset import timed_block
from core.version import Version


def pair_hashes(source: Source, seed: int, entries: Entries) -> np.ndarray:
    keys = mix(source.rows.hashes[entries.rows] ^ stream_key(seed))
    return mix(keys + source.columns.hashes[entries.columns])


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
        if self.cuts is None:
            block = self.source.block(i, j)
            parts = (self.pairs(block) > hash_limits(self.split)[:, None]).sum(axis=0, dtype=np.uint8)
        else:
            block, times = timed_block(self.source, i, j)
            parts = np.zeros(len(block.values), np.uint8)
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

    def between(self, first: int, last: int, i: int, j: int) -> tuple[Entries, np.ndarray]:
        """A block, and whether each entry is in one of the parts from `first` to `last`."""
        block, parts = self.read(i, j)
        return block, (parts >= first) & (parts <= last)
