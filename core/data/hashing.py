"""The frozen hashes of pairs and entries. `core.kernels.random.mix` is the same function, compiled."""

import numpy as np

from core.entries import Entries
from core.ids import Ids

GOLDEN = 0x9E3779B97F4A7C15
MASK = 2**64 - 1


def mix(x: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64 (Steele, Lea and Flood 2014)."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def stream_key(*parts: int) -> np.uint64:
    """One key for a tuple such as (seed, round, side)."""
    key = np.zeros(1, np.uint64)
    for part in parts:
        key = mix(key + np.uint64((part + GOLDEN) & MASK))
    return key[0]


def stream_keys(*parts: int, count: int) -> np.ndarray:
    """`stream_key(*parts, k)` for each k below `count`."""
    return mix(np.arange(count, dtype=np.uint64) + np.uint64(GOLDEN) + stream_key(*parts))


def row_keys(rows: Ids, seed: int) -> np.ndarray:
    """A pair's hash is `mix(row key + column hash)`. Mixing the row first tells (a, b) from (b, a)."""
    return mix(rows.hashes ^ stream_key(seed))


def column_keys(columns: Ids, seed: int, symmetric: bool) -> np.ndarray:
    """In a symmetric matrix they are the rows' keys, so that a pair and its mirror have one hash."""
    return row_keys(columns, seed) if symmetric else columns.hashes.copy()


def fingerprint(rows: Ids, columns: Ids, entries: Entries) -> int:
    """The sum, modulo 2⁶⁴, of a hash of each (row id, column id, value): that of a matrix is its blocks'."""
    pairs = mix(mix(rows.hashes[entries.rows]) + columns.hashes[entries.columns])
    # Adding zero turns -0.0 into 0.0.
    bits = (entries.values + np.float32(0)).view(np.uint32)
    return int(mix(pairs + bits).sum(dtype=np.uint64))
