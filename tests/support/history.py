"""Entries with times."""

import numpy as np

from core.matrix import Matrix
from core.ranker import DAY


def history(size=3000):
    """Synthetic, oldest first. Rows and columns keep arriving, a column is in fashion while new, and
    later columns are better."""
    random = np.random.default_rng(0)
    when = np.sort(random.random(2 * size))
    rows = (random.random(2 * size) * (150 + 250 * when)).astype(int)
    columns = np.abs(30 + 100 * when - random.exponential(12, 2 * size)).astype(int)
    first = np.sort(np.unique(rows * 1000 + columns, return_index=True)[1])
    first = first[np.linspace(0, len(first) - 1, size).astype(int)]
    rows, columns = rows[first], columns[first]
    p, q = random.normal(size=(2, 400))
    values = 3 + columns / 50 + 0.6 * p[rows] * q[columns] + 0.2 * random.normal(size=size)
    return np.rec.fromarrays(
        [rows, columns, values, (when[first] * 100 * DAY).astype(np.int64)], names="r,c,v,t"
    )


def matrix_of(entries):
    return Matrix.from_triples(entries.r, entries.c, entries.v, times=entries.t)
