"""What a segment changes in a revision. Only the blocks that it touches are read."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from app.matrices.revisions.blocks import BLOCKS, NO_ENTRIES, NO_TIMED_ENTRIES, Timed, joined, selected
from app.matrices.revisions.layers import Segment, UnstoredSegment
from app.matrices.revisions.lookup import Lookup
from app.matrices.revisions.stored import StoredMatrix
from app.matrices.revisions.summary import Totals, doubling_bins
from core.entries import Entries

GROUP_ENTRIES = 100_000
# From new entries, and what their pairs had, to the entries that are stored. A value of NaN is no entry.
Rule = Callable[[Timed, Timed], Timed]


class Difference:
    """`segment` is `new` after the rule, with the entries that each of its ids gained."""

    def __init__(self, old: StoredMatrix, new: Segment, rule: Rule) -> None:
        self.old = old
        self._lookup = Lookup(old.segments, new.rows.ids, new.columns.ids)
        self._totals = Totals(
            new.rows.ids, new.columns.ids, old.value_range, old.revision.summary.get("totals")
        )
        # The lowest and the highest of the values that came or went.
        self.low, self.high = math.inf, -math.inf
        has_times = new.has_times or old.time_range is not None
        blocks, times = [NO_ENTRIES] * len(BLOCKS), [NO_TIMED_ENTRIES.times] * len(BLOCKS)
        for group in _groups(new):
            stored, start = self._apply(joined(list(group.values())), rule), 0
            for number, block in group.items():
                own = slice(start, start := start + len(block.values))
                blocks[number] = Entries(block.rows, block.columns, stored.values[own])
                if has_times:
                    times[number] = stored.times[own]
        rows = replace(new.rows, counts=self._totals.gains(0))
        columns = replace(new.columns, counts=self._totals.gains(1))
        self.segment = UnstoredSegment(rows, columns, blocks, times if has_times else None)
        self.gained = int(rows.counts.sum())
        self._counts = [
            (before.counts, before.counts + own.counts)
            for before, own in ((self._lookup.rows, rows), (self._lookup.columns, columns))
        ]

    @property
    def empties_an_id(self) -> bool:
        return any(((before > 0) & (after == 0)).any() for before, after in self._counts)

    @property
    def expected_range(self) -> tuple[float, float]:
        if "totals" in self.old.revision.summary:
            return self._totals.values.range
        low, high = self.old.value_range
        return min(low, self.low), max(high, self.high)

    def fields(self) -> dict[str, Any] | None:
        """As `Summary.fields` after the change, or None if that takes a pass over all the entries."""
        summary = self.old.revision.summary
        if "totals" not in summary:
            return None
        sides = []
        for name, (before, after) in zip(("row_entries", "column_entries"), self._counts, strict=True):
            bins, had = doubling_bins(after) - doubling_bins(before), summary["distribution"][name]["counts"]
            bins[: len(had)] += had
            sides.append(bins)
        return self._totals.fields(*sides)

    def _apply(self, new: Timed, rule: Rule) -> Timed:
        had = self._lookup.entries(new.rows, new.columns)
        stored = rule(new, had)
        for entries, sign in ((stored, 1), (had, -1)):
            entries = selected(entries, ~np.isnan(entries.values))
            self._totals.add(entries, sign)
            self.low = float(entries.values.min(initial=self.low))
            self.high = float(entries.values.max(initial=self.high))
        return stored


def _groups(segment: Segment) -> Iterator[dict[int, Timed]]:
    """The blocks that have entries, by number. Small ones come together, which saves calls of NumPy."""
    group, size = {}, 0
    for number in (filled := segment.filled_blocks):
        group[number] = segment.timed_block(*BLOCKS[number])
        size += len(group[number].values)
        if size >= GROUP_ENTRIES or number == filled[-1]:
            yield group
            group, size = {}, 0
