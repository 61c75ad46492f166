"""The lowest and the highest distinct numbers of a collection that both grows and shrinks."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Levels:
    """Ascending distinct numbers with exact counts: all that there are, but for those inside `gap`."""

    values: np.ndarray
    counts: np.ndarray
    gap: tuple[Any, Any] | None = None

    @staticmethod
    def load(saved: dict[str, Any] | None, dtype: type) -> "Levels":
        saved = saved or {"values": [], "counts": [], "gap": None}
        gap = saved["gap"] and tuple(saved["gap"])
        return Levels(np.array(saved["values"], dtype), np.array(saved["counts"], np.int64), gap)

    def saved(self) -> dict[str, Any]:
        return {"values": self.values.tolist(), "counts": self.counts.tolist(), "gap": self.gap}

    def changed(self, numbers: np.ndarray, sign: int, most: int) -> "Levels":
        """With `numbers` added, or taken away if `sign` is -1. Each end keeps up to `most` levels."""
        if self.gap:
            numbers = numbers[(numbers <= self.gap[0]) | (numbers >= self.gap[1])]
        if not len(numbers):
            return self
        # Unlike `np.unique`, this costs next to nothing for numbers that are in order already.
        ordered = np.sort(numbers, kind="stable")
        starts = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1]))
        new, new_counts = ordered[starts], np.diff(starts, append=len(ordered))
        values = np.union1d(self.values, new)
        counts = np.zeros(len(values), np.int64)
        counts[values.searchsorted(self.values)] = self.counts
        counts[values.searchsorted(new)] += sign * new_counts
        return Levels(values[counts > 0], counts[counts > 0], self.gap)._trimmed(most)

    def has_at_each_end(self, least: int) -> bool:
        """False once so many have gone that the collection has to be seen again."""
        return self.gap is None or min(self._below_gap(), len(self.values) - self._below_gap()) >= least

    def _below_gap(self) -> int:
        assert self.gap
        return int(self.values.searchsorted(self.gap[0], "right"))

    def _trimmed(self, most: int) -> "Levels":
        size = len(self.values)
        if self.gap is None and size <= 2 * most:
            return self
        below = self._below_gap() if self.gap else most
        low, high = self.gap or self.values[[most - 1, most]].tolist()
        if below > most:
            low = self.values[most - 1].item()
        if size - below > most:
            high = self.values[-most].item()
        outside = (self.values <= low) | (self.values >= high)
        return Levels(self.values[outside], self.counts[outside], (low, high))
