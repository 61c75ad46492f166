"""Applying a segment of changes to a revision, and drafting the revision that results.

Only the blocks that the changes touch are read, so a small change to a large matrix is quick.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from app.matrices.revisions.blocks import BLOCKS
from app.matrices.revisions.layers import Layers, Segment, UnstoredSegment
from app.matrices.revisions.publisher import PendingRevision
from app.matrices.revisions.statistics import DistinctCounts
from app.matrices.revisions.stored import Lookup, StoredMatrix
from app.matrices.revisions.summary import RunningTotals, doubling_bins, summarize
from app.matrices.revisions.value_warnings import value_warnings
from app.matrices.store import Draft
from core.changes import NO_CHANGES, Changes, Rule, has_value, is_outdated, merge
from core.entries import NO_TIME, concatenate, contains, take
from core.observations import in_order, keys_of, runs, with_repeats

# Small blocks are merged in groups of about this many entries.
GROUP_ENTRIES = 100_000
# From this many segments on, a change also merges the small ones.
MOST_SEGMENTS = 8


class Delta:
    """The effect of merging the `new` segment into the `old` revision by a rule.

    `segment` is what must be stored: the merged entries, the observations that they add, and the number of
    entries that each id gained. `gained` is the net number of entries gained in all.
    """

    def __init__(self, old: StoredMatrix, new: Segment, rule: Rule, actions: Iterable[str] = ()) -> None:
        """`actions` has the names of those in `new`."""
        self.old, self._new, self.actions = old, new, {*old.action_counts, *actions}
        self._lookup = Lookup(old.segments, new.rows.ids, new.columns.ids)
        self._totals = RunningTotals(
            new.rows.ids, new.columns.ids, old.value_range, self.actions, old.symmetric, old.revision
        )
        # The lowest and the highest of the values that were added or removed.
        self.low, self.high = math.inf, -math.inf
        # How many pairs had no entry and how many had one, how many of those lost to a newer stored one, and
        # how many of the new ones came without a time. A pair and its mirror count once.
        self.new_pairs = self.old_pairs = self.outdated = self.untimed = 0
        has_times = new.has_times or old.time_range is not None
        self._has_history = bool(old.action_counts) or any(segment.has_repeats for segment in old.segments)
        self._keeps_observations = has_times or new.has_actions or self._has_history
        blocks, repeats = [NO_CHANGES] * len(BLOCKS), [NO_CHANGES] * len(BLOCKS)
        for group in _groups(new):
            had = self._lookup.entries(*(every := concatenate(list(group.values())))[:2])
            stored, start, added, dropped = self._apply(had, every, rule), 0, [], []
            for number, block in group.items():
                own = slice(start, start := start + len(block.values))
                blocks[number] = take(stored, own)
                *observed, repeats[number] = self._observed(
                    BLOCKS[number], block, take(had, own), blocks[number], rule
                )
                added.append(observed[0])
                dropped.append(observed[1])
            self._totals.observe(concatenate(added))
            self._totals.observe(concatenate(dropped), -1)
        rows = replace(new.rows, counts=self._totals.gains(0))
        columns = replace(new.columns, counts=self._totals.gains(1))
        self.segment = UnstoredSegment(
            rows,
            columns,
            [block.entries for block in blocks],
            [block.times for block in blocks] if has_times else None,
            [block.actions for block in blocks] if new.has_actions else None,
            repeats,
        )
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
        """Return `RevisionSummary.fields` after the change, or None if that needs a pass over all entries."""
        summary = self.old.revision.summary
        if "totals" not in summary:
            return None
        sides = []
        for name, (before, after) in zip(("row_entries", "column_entries"), self._counts, strict=True):
            bins, had = doubling_bins(after) - doubling_bins(before), summary["distribution"][name]["counts"]
            bins[: len(had)] += had
            sides.append(bins)
        return self._totals.fields(*sides)

    def _observed(
        self, place: tuple[int, ...], new: Changes, had: Changes, stored: Changes, rule: Rule
    ) -> tuple[Changes, Changes, Changes]:
        """Return the observations that a block adds, those that it drops, and its repeats."""
        # A change either removes all its pairs, or none.
        is_old, is_removal = has_value(had.values), not has_value(new.values[0])
        if is_removal and self._has_history:
            before = self._old_layers.observations(*place)
            return NO_CHANGES, take(before, contains(keys_of(new), keys_of(before))), NO_CHANGES
        if is_removal or not self._keeps_observations:
            return NO_CHANGES if is_removal else stored, take(had, is_old), NO_CHANGES
        added = with_repeats(new, self._new.repeats(*place))
        if len(added.values) == len(new.values) and not is_old.any():
            return added, NO_CHANGES, NO_CHANGES
        sizes = runs(added.rows, added.columns)[1]
        if rule != "sum":
            # A value with no time is a correction, so it is as old as the entry that it corrects.
            is_correction = (new.times == NO_TIME).repeat(sizes) & (added.times == NO_TIME)
            added = in_order(
                added._replace(times=np.where(is_correction, stored.times.repeat(sizes), added.times))
            )
        return added, NO_CHANGES, take(added, (is_old | (sizes > 1)).repeat(sizes))

    @cached_property
    def _old_layers(self) -> Layers:
        return Layers(self.old.segments, self._new.rows, self._new.columns)

    def _apply(self, had: Changes, new: Changes, rule: Rule) -> Changes:
        stored = merge(had, new, rule)
        once, is_new = self._totals.once(new), ~has_value(had.values)
        self.new_pairs += int(is_new[once].sum())
        self.old_pairs += int((~is_new)[once].sum())
        self.untimed += int(((new.times == NO_TIME) & is_new)[once].sum())
        if rule == "latest":
            self.outdated += int(is_outdated(had, new)[once].sum())
        for entries, sign in ((stored, 1), (had, -1)):
            entries = take(entries, has_value(entries.values))
            self._totals.add(entries, sign)
            self.low = float(entries.values.min(initial=self.low))
            self.high = float(entries.values.max(initial=self.high))
        return stored


def _groups(segment: Segment) -> Iterator[dict[int, Changes]]:
    """Yield the blocks that have entries, by their index. Small ones are grouped, to save calls of NumPy."""
    group, size = {}, 0
    for number in (filled := segment.filled_blocks):
        group[number] = segment.timed_block(*BLOCKS[number])
        size += len(group[number].values)
        if size >= GROUP_ENTRIES or number == filled[-1]:
            yield group
            group, size = {}, 0


def next_revision(delta: Delta, change: str, report: dict[str, Any]) -> PendingRevision:
    """Draft the revision that adds the delta to its base.

    Warnings about values are added to those of `report`.
    """
    old, segment, fields = delta.old, delta.segment, delta.fields()
    summary, entries = old.revision.summary, old.entry_count + delta.gained
    if fields is None:
        found = summarize(
            Layers([*old.segments, segment]), delta.expected_range, delta.actions, old.symmetric
        )
        fields, levels = found.fields, found.levels
    else:
        levels = _levels(fields)
    report = report | {"warnings": report["warnings"] + value_warnings(levels, entries, old.revision.kind)}
    return _with_segment(old, segment, draft_of(change, entries, summary | fields, report))


def draft_of(change: str, entries: int, summary: dict[str, Any], report: dict[str, Any]) -> Draft:
    rows, columns = (sum(summary["distribution"][f"{side}_entries"]["counts"]) for side in ("row", "column"))
    return Draft(change, rows, columns, entries, summary, report)


def _levels(summary: dict[str, Any]) -> DistinctCounts:
    return DistinctCounts.load(summary["totals"]["values"]["levels"], float)


def _with_segment(old: StoredMatrix, segment: Segment, draft: Draft) -> PendingRevision:
    """Put the segment on top of the old ones. A tall stack has its small, recent segments merged into it."""
    shared = list(old.segments)
    if len(shared) < MOST_SEGMENTS:
        return PendingRevision(draft, segment, shared)
    merged = [shared.pop()]
    # Sizes at least double towards the oldest, so an entry is rewritten a logarithmic number of times.
    while shared and shared[-1].size <= 2 * sum(each.size for each in merged):
        merged.insert(0, shared.pop())
    if len(merged) == 1 and len(shared) < 4 * MOST_SEGMENTS:
        return PendingRevision(draft, segment, old.segments)
    return PendingRevision(draft, Layers([*merged, segment], keep_removals=bool(shared)), shared)
