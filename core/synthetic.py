"""Synthetic matrices: a planted low-rank signal, biases and noise, with skewed counts."""

import numpy as np

from core.entries import Entries, concatenate
from core.matrix import Matrix

# Entries generated at a time, which bounds the temporary arrays.
BATCH = 1 << 20


def synthetic_codes(
    rows: int,
    columns: int,
    entries: int,
    seed: int = 0,
    rank: int = 5,
    noise: float = 0.5,
    skew: float = 1.0,
    ratings: bool = True,
) -> Entries:
    """About `entries` distinct pairs. Counts are log-normal with spread `skew` (0 is even).

    With `ratings`, values are rounded to half stars from 0.5 to 5; without, the noise has exactly the
    standard deviation `noise`.
    """
    random = np.random.default_rng(seed)
    strengths = np.sqrt(0.6 / np.sqrt(rank))
    p, q = (random.normal(0, strengths, (n, rank)).astype(np.float32) for n in (rows, columns))
    c, d = (random.normal(0, 0.35, n).astype(np.float32) for n in (rows, columns))
    activity = random.lognormal(0, skew, rows)
    popularity = np.cumsum(random.lognormal(0, 1.6 * skew, columns))
    wanted = np.clip(np.round(entries * activity / activity.sum()), 1, columns).astype(np.int64)
    cuts = np.searchsorted(np.cumsum(wanted), np.arange(BATCH, wanted.sum(), BATCH))
    pieces = []
    for batch in np.split(np.arange(rows), np.unique(cuts)):
        e, u = np.divmod(_draw_pairs(batch, wanted[batch], popularity, random), columns)
        values = 3.5 + np.einsum("ij,ij->i", p[e], q[u]) + c[e] + d[u] + random.normal(0, noise, len(e))
        if ratings:
            values = np.clip(np.round(2 * values) / 2, 0.5, 5)
        pieces.append(Entries(e.astype(np.int32), u.astype(np.int32), values.astype(np.float32)))
    return concatenate(pieces)


def synthetic_matrix(
    rows: int,
    columns: int,
    entries: int,
    seed: int = 0,
    rank: int = 5,
    noise: float = 0.5,
    skew: float = 1.0,
    ratings: bool = True,
) -> Matrix:
    """The same entries as a matrix, with rows `u0`, `u1`, … and columns `i0`, `i1`, …"""
    codes = synthetic_codes(rows, columns, entries, seed, rank, noise, skew, ratings)
    return Matrix.from_codes([f"u{k}" for k in range(rows)], [f"i{k}" for k in range(columns)], *codes)


def _draw_pairs(
    rows: np.ndarray, wanted: np.ndarray, popularity: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Keys `row * columns + column`. Popular columns come up twice, so what is missing is drawn again."""
    columns = len(popularity)
    keys = np.empty(0, np.int64)
    for attempt in range(12):
        have = np.diff(np.searchsorted(keys, np.append(rows, rows[-1:] + 1) * columns))
        e = np.repeat(rows, wanted - have)
        if not len(e):
            break
        share = random.random(len(e))
        u = np.searchsorted(popularity, share * popularity[-1]) if attempt < 3 else share * columns
        keys = np.sort(np.concatenate([keys, e * columns + u.astype(np.int64)]))
        keys = keys[np.append(True, keys[1:] != keys[:-1])]
    return keys
