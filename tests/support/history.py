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


def journeys(rows=300, columns=40, seed=0):
    """Synthetic [row, column, action, Unix seconds], oldest first.

    A row mostly goes on to the next column, and now and then back to its first. It buys those, and in
    between it views random columns, and dislikes a few.
    """
    random, log = np.random.default_rng(seed), []
    for row in range(rows):
        first = column = int(random.integers(columns))
        for time in (1_700_000_000 + random.integers(10**6) + 100 * np.arange(8)).tolist():
            again = column != first and random.random() < 0.2
            log.append([f"r{row}", f"c{first if again else column}", "buy", time])
            column = (column + (not again)) % columns
            if random.random() < 0.3:
                action = "dislike" if random.random() < 0.2 else "view"
                log.append([f"r{row}", f"c{random.integers(columns)}", action, time + 50])
    return sorted(log, key=lambda line: line[3])


def log_matrix(log):
    rows, columns, actions, seconds = zip(*log, strict=True)
    return Matrix.from_triples(rows, columns, np.ones(len(log)), "sum", 1000 * np.array(seconds), actions)


def log_csv(log):
    return "".join(",".join(map(str, line)) + "\n" for line in [["user", "item", "event", "time"], *log])
