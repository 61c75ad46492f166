"""A row's history as a ranker reads it: how strongly it has chosen each column, and in what order."""

from typing import NamedTuple

import numpy as np

from core.changes import Changes
from core.entries import NO_TIME, concatenate, take
from core.observations import runs


class Log(NamedTuple):
    """A row's observations, oldest first. Those with one time are a *basket*, and have no order."""

    columns: np.ndarray
    strengths: np.ndarray
    # How many baskets came later, and how many milliseconds later the newest came.
    steps: np.ndarray
    ages: np.ndarray
    # The size of each one's basket to the power −½, so that a large basket does not drown the others.
    shares: np.ndarray

    @staticmethod
    def of(observed: Changes) -> "tuple[np.ndarray, Log]":
        """Return the logs of some rows end to end, and the row of each element. The values are strengths."""
        observed = take(observed, observed.values != 0)
        order = np.lexsort((observed.values, observed.columns, observed.times, observed.rows))
        rows, columns, strengths, times, _ = take(observed, order)
        (firsts, sizes), basket_sizes = runs(rows), runs(rows, times)[1]
        baskets = np.arange(len(basket_sizes), dtype=np.int32).repeat(basket_sizes)
        newest = (firsts + sizes - 1).repeat(sizes)
        ages = np.where(times == NO_TIME, 0, times[newest] - times.astype(np.float64)).astype(np.float32)
        shares = (basket_sizes**-0.5).astype(np.float32).repeat(basket_sizes)
        return rows, Log(columns, strengths, baskets[newest] - baskets, ages, shares)

    @staticmethod
    def newest(columns: np.ndarray, strengths: np.ndarray, in_order: bool) -> "Log":
        """Return the log of choices that were just made: one after another, or in one basket."""
        count = len(columns)
        steps, shares = (
            (np.arange(count)[::-1], 1) if in_order else (np.zeros(count, int), max(count, 1) ** -0.5)
        )
        return Log(columns, strengths, steps, np.zeros(count), np.full(count, shares, np.float32))

    def followed_by(self, later: "Log") -> "Log":
        return concatenate([self._replace(steps=self.steps + later.steps.max(initial=-1) + 1), later])

    def recent(self, memory: float) -> np.ndarray:
        """Return each one's strength, of which a quarter is left `memory` steps back."""
        return self.strengths * self.shares / (1 + self.steps / memory) ** 2

    def frequent(self, half_life: float) -> np.ndarray:
        return self.strengths * np.exp2(-self.ages / half_life)


class History(NamedTuple):
    """An id's entries: positions on the other side, and their strengths. A rejected one's is negative."""

    others: np.ndarray
    strengths: np.ndarray
    # None if the order is not known.
    log: Log | None = None

    @property
    def ordered(self) -> Log:
        """The log or, with none, all entries as one basket."""
        if self.log is not None:
            return self.log
        used = self.strengths != 0
        return Log.newest(self.others[used], self.strengths[used], in_order=False)

    def overwritten(self, others: np.ndarray, strengths: np.ndarray) -> "History":
        """Return the history with these entries as its newest basket, in place of their earlier ones."""
        kept, log, given = ~np.isin(self.others, others), self.ordered, History(others, strengths)
        log = take(log, ~np.isin(log.columns, others)).followed_by(given.ordered)
        return History(np.append(self.others[kept], others), np.append(self.strengths[kept], strengths), log)

    @property
    def rejected(self) -> np.ndarray:
        return self.others[self.strengths < 0]


NO_HISTORY = History(np.empty(0, np.int32), np.empty(0, np.float32))
