"""The ids of a matrix's rows, or of its columns.

An id's hash is XXH3-64 of its UTF-8 bytes with seed 0. This must never change, because stored matrices,
splits and random streams all depend on it. Ids are held in ascending order of hash, so nothing depends on the
order of a file. An id's place in that order is its position, and -1 stands for an unknown id.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from xxhash import xxh3_64_intdigest

from core.errors import EngineError

# The top four bits of a hash are its shard; a row shard and a column shard meet in a block.
SHARDS = 16
SHARD_SHIFT = 60
# Fewer ids than this are looked up by binary search.
FEW = 1000


def hash_id(text: str) -> int:
    return xxh3_64_intdigest(text.encode())


def hash_ids(texts: Sequence[str]) -> np.ndarray:
    return hash_bytes(map(str.encode, texts))


def hash_bytes(encoded: Iterable[bytes]) -> np.ndarray:
    return np.fromiter(map(xxh3_64_intdigest, encoded), np.uint64)


@dataclass(frozen=True, eq=False)
class Ids:
    """Id k has `hashes[k]`, and its UTF-8 bytes are `text[offsets[k]:offsets[k + 1]]`."""

    hashes: np.ndarray
    text: np.ndarray
    offsets: np.ndarray

    @staticmethod
    def of(texts: Sequence[str]) -> "tuple[Ids, np.ndarray]":
        """The ids for these distinct texts, and the position that each text gets."""
        encoded = [text.encode() for text in texts]
        hashes = hash_bytes(encoded)
        offsets = np.zeros(len(encoded) + 1, np.int64)
        np.cumsum(np.fromiter(map(len, encoded), np.int64, len(encoded)), out=offsets[1:])
        order = np.argsort(hashes, kind="stable")
        ids = Ids(hashes, np.frombuffer(b"".join(encoded), np.uint8), offsets).take(order)
        same = np.flatnonzero(ids.hashes[1:] == ids.hashes[:-1])
        if len(same):
            raise _collision(*ids.texts([same[0], same[0] + 1]))
        positions = np.empty(len(order), np.int32)
        positions[order] = np.arange(len(order), dtype=np.int32)
        return ids, positions

    def __len__(self) -> int:
        return len(self.hashes)

    @property
    def nbytes(self) -> int:
        return self.hashes.nbytes + self.text.nbytes + self.offsets.nbytes

    @cached_property
    def shard_starts(self) -> np.ndarray:
        """Shard s holds the positions from `shard_starts[s]` up to `shard_starts[s + 1]`."""
        return self.run_starts(SHARDS)

    def run_starts(self, count: int) -> np.ndarray:
        """Like `shard_starts`, for `count` equal ranges of hashes. `count` must be a power of two."""
        firsts = np.arange(count, dtype=np.uint64) * np.uint64(2**64 // count)
        return np.append(np.searchsorted(self.hashes, firsts), len(self))

    def texts(self, positions: Iterable[int] | np.ndarray | None = None) -> list[str]:
        """Return the ids at these positions as strings, or all ids."""
        chosen = self if positions is None else self.take(np.fromiter(positions, np.int64))
        data, offsets = chosen.text.tobytes(), chosen.offsets.tolist()
        return [data[offsets[k] : offsets[k + 1]].decode() for k in range(len(chosen))]

    def find(self, text: str) -> int:
        """The id's position, or -1."""
        wanted = np.uint64(hash_id(text))
        position = int(self.hashes.searchsorted(wanted))
        return position if position < len(self.hashes) and self.hashes[position] == wanted else -1

    def lookup(self, texts: Sequence[str]) -> np.ndarray:
        """Each id's position, or -1."""
        return self.find_hashes(hash_ids(texts))

    def find_hashes(self, hashes: np.ndarray) -> np.ndarray:
        """Return the position of the id with each hash, or -1."""
        if not len(self):
            return np.full(len(hashes), -1, np.int64)
        if len(hashes) < FEW:
            positions = np.minimum(np.searchsorted(self.hashes, hashes), len(self) - 1)
        else:
            shift, firsts = self._directory
            positions = firsts.take((hashes >> shift).view(np.int64)).astype(np.int64)
            # Most are the first of their bucket, and most of the rest the second.
            positions += self.hashes.take(positions) < hashes
            rest = np.flatnonzero(self.hashes.take(positions, mode="clip") < hashes)
            positions[rest] = np.searchsorted(self.hashes, hashes[rest])
        return np.where(self.hashes.take(positions, mode="clip") == hashes, positions, -1)

    @cached_property
    def _directory(self) -> tuple[np.uint64, np.ndarray]:
        """A shift that gives a hash's top bits, and for each value of those the first position that has it.

        For many lookups this is quicker than binary search, which misses the CPU's cache.
        """
        bits = len(self).bit_length() + 1
        shift = np.uint64(64 - bits)
        sizes = np.bincount((self.hashes >> shift).view(np.int64), minlength=1 << bits)
        return shift, np.minimum(np.cumsum(sizes) - sizes, len(self) - 1).astype(np.int32)

    def take(self, positions: np.ndarray) -> "Ids":
        """Return the ids at these positions. The positions must ascend if the result is to be searched."""
        starts = self.offsets[:-1][positions]
        lengths = self.offsets[1:][positions] - starts
        offsets = np.zeros(len(starts) + 1, np.int64)
        np.cumsum(lengths, out=offsets[1:])
        source = np.repeat(starts - offsets[:-1], lengths) + np.arange(offsets[-1])
        return Ids(self.hashes[positions], self.text[source], offsets)

    def match(self, other: "Ids") -> np.ndarray:
        """The position of each of the other's ids, or -1. Two texts with one hash are refused."""
        found = self.find_hashes(other.hashes)
        if not (found >= 0).any():
            return found
        mine, theirs = self.take(found[found >= 0]), other.take(np.flatnonzero(found >= 0))
        if not (np.array_equal(mine.offsets, theirs.offsets) and np.array_equal(mine.text, theirs.text)):
            raise _collision(
                *next((a, b) for a, b in zip(mine.texts(), theirs.texts(), strict=True) if a != b)
            )
        return found

    def union(self, other: "Ids") -> "Ids":
        """Return the ids that are in either set."""
        new = other.take(np.flatnonzero(self.match(other) < 0))
        if not len(new):
            return self
        both = Ids(
            np.concatenate([self.hashes, new.hashes]),
            np.concatenate([self.text, new.text]),
            np.concatenate([self.offsets, new.offsets[1:] + self.offsets[-1]]),
        )
        return both.take(np.argsort(both.hashes, kind="stable"))


def _collision(first: str, second: str) -> EngineError:
    return EngineError("id_collision", f"The ids {first!r} and {second!r} have the same hash; rename one.")


# For the rows and for the columns: each id's position among some other ids, or −1.
Places = tuple[np.ndarray, np.ndarray]


def take_lines(array: np.ndarray, places: np.ndarray, missing: float = 0) -> np.ndarray:
    """The lines at these positions, where a position of −1 gets a line of `missing`."""
    lines = array[places]
    lines[places < 0] = missing
    return lines
