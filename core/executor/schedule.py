"""The order in which a pass meets the cells.

At step t, row band i meets column band i XOR t. A run of 2ᵏ row bands thus stays with one run of column
bands for 2ᵏ steps, which is a task. Every band meets its cells in the order of the steps, however long the
runs are, so the result is the same on any number of threads.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from core.kernels.turns import NO_TASK


class Schedule(NamedTuple):
    """A line for each task: the row band and the step of each of its cells, and the two tasks it follows."""

    bands: np.ndarray
    steps: np.ndarray
    after: np.ndarray


@lru_cache(8)
def schedule(bands: int, threads: int) -> Schedule:
    """With twice as many runs as threads, a thread seldom has to wait."""
    runs = 1 if threads == 1 else min(bands, 2 << (threads - 1).bit_length())
    run = bands // runs
    turn, own = np.divmod(np.arange(runs * runs), runs)
    after = (turn - 1)[:, None] * runs + np.column_stack([own, own ^ turn ^ (turn - 1)])
    after[turn == 0] = NO_TASK
    # Within a task the cells are in Z order, which keeps to a few bands at a time at every size of cache.
    places, bits = np.arange(run * run)[:, None], np.arange(run.bit_length())
    band, step = (((places >> (2 * bits + odd) & 1) << bits).sum(axis=1) for odd in (0, 1))
    return Schedule(own[:, None] * run + band, turn[:, None] * run + step, after)
