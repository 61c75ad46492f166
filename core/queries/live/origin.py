"""What an overlay starts from: a trained model, and the entries of its revision."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from core.ids import SHARD_SHIFT, SHARDS
from core.model import Model
from core.queries.guesses import attribute_only
from core.queries.known import Known
from core.queries.live.moving import Mover


@dataclass(frozen=True, eq=False)
class Origin:
    model: Model
    # For a side and a shard, an index that covers it. Those of the rows must be at hand.
    index: Callable[[int, int], Known]

    @cached_property
    def counts(self) -> list[np.ndarray]:
        """Each id's entries in the revision, those that were held out included."""
        rows, columns = (np.zeros(len(side.ids), np.int64) for side in self.model.sides)
        for known in {id(own): own for own in (self.index(0, k) for k in range(SHARDS))}.values():
            rows[known.first :][: len(known.starts) - 1] = np.diff(known.starts)
            columns += np.bincount(known.others, minlength=len(columns))
        return [rows, columns]

    @cached_property
    def guessed(self) -> tuple[np.ndarray, np.ndarray]:
        return attribute_only(self.model.rows), attribute_only(self.model.columns)

    @cached_property
    def movers(self) -> tuple[Mover, Mover]:
        return Mover(self.model, 0), Mover(self.model, 1)

    def entries(self, side: int, position: int) -> tuple[np.ndarray, np.ndarray]:
        hashes = self.model.sides[side].ids.hashes
        if position >= len(hashes):
            return np.empty(0, np.int32), np.empty(0, np.float32)
        others, values = self.index(side, int(hashes[position]) >> SHARD_SHIFT).of(position)
        assert values is not None
        return others, values

    def values(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Each pair's value, or NaN. The rows ascend."""
        values = np.full(len(rows), np.nan, np.float32)
        ends = np.searchsorted(rows, self.model.rows.ids.shard_starts)
        for shard in np.flatnonzero(np.diff(ends)).tolist():
            own = slice(ends[shard], ends[shard + 1])
            values[own] = self.index(0, shard).values_at(rows[own], columns[own])
        return values
