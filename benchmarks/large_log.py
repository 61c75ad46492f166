"""The default job on a synthetic log with a long tail."""

import resource
import time
from argparse import Namespace
from functools import partial

import numpy as np

from benchmarks.logs import Trained
from benchmarks.report import seconds, spread, table
from core.matrix import Matrix
from core.ranker import DAY

# A log of ten million observations has this many columns and rows.
COLUMNS, ROWS = 500_000, 500_000


def synthetic_log(size: int) -> Matrix:
    """A row's next choice is near its last, or a popular column, or its last again. Every column occurs."""
    random, rows, columns = np.random.default_rng(0), ROWS * size // 10**7, COLUMNS * size // 10**7
    lengths = random.lognormal(0, 1, rows)
    owners = np.sort(random.choice(rows, size, p=lengths / lengths.sum())).astype(np.int32)
    is_jump = (random.random(size) < 0.3) | np.append(True, owners[1:] != owners[:-1])
    jumps = np.maximum.accumulate(np.arange(size) * is_jump)
    starts = (columns * random.random(size) ** 4).astype(np.int64) * 7919
    walked = np.cumsum(random.geometric(0.25, size) - 1)
    chosen = ((starts[jumps] + walked - walked[jumps]) % columns).astype(np.int32)
    chosen[random.choice(size, columns, replace=False)] = np.arange(columns)
    steps = np.arange(size) - np.searchsorted(owners, owners)
    times = random.integers(90 * DAY, size=rows)[owners] + steps * 600_000
    del is_jump, jumps, starts, walked, steps
    texts = (list(map(str, range(count))) for count in (rows, columns))
    return Matrix.from_codes(next(texts), next(texts), owners, chosen, np.ones(size), "sum", times=times)


def run(arguments: Namespace) -> None:
    log, began = synthetic_log(arguments.entries), time.perf_counter()
    shape = f"{len(log.rows):,} × {len(log.columns):,}"
    print(f"{log.observation_count:,} observations of {log.entry_count:,} pairs, {shape}\n")
    ours = Trained(log, arguments)
    elapsed, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    rows, columns = log.rows.texts(range(200)), log.columns.texts(range(200))
    lists = {
        "a row's list, ms": [partial(ours.for_row, row, 10, False) for row in rows],
        "with repeats, ms": [partial(ours.for_row, row, 10, True) for row in rows],
        "a visitor's, after ten clicks, ms": [
            partial(ours.for_visitor, columns[k:][:10], 10, False) for k in range(190)
        ],
    }
    ndcg = (report["test"]["ndcg"] for report in (ours.report, ours.report["popular"]))
    lines = [
        ["the job, s", f"{elapsed:.0f}"],
        ["its CPU time, s", f"{ours.seconds:.0f}"],
        ["the process's peak memory, GB", f"{peak / 1e9:.2f}"],
        ["the served model, GB", f"{ours.model.nbytes / 1e9:.2f}"],
        ["test NDCG@10, and the popular list's", " and ".join(f"{own:.3f}" for own in ndcg)],
        *([name, spread(list(map(seconds, calls))[1:], 1000)] for name, calls in lists.items()),
    ]
    table("The default job", ["", ""], lines)
