"""The revision that a `Difference` makes: its summary, its warnings about values, and its segments."""

from typing import Any

from app.matrices.revisions.difference import Difference
from app.matrices.revisions.layers import Layers, Segment
from app.matrices.revisions.levels import Levels
from app.matrices.revisions.publisher import PendingRevision
from app.matrices.revisions.stored import StoredMatrix
from app.matrices.revisions.summary import Summary, summarize
from app.matrices.revisions.value_warnings import value_warnings
from app.matrices.store import Draft, Revision

MOST_SEGMENTS = 8
# A larger matrix has its values judged afresh only once this share of its entries has changed.
ALWAYS_JUDGED_ENTRIES = 10_000
JUDGED_SHARE = 0.02


def extend(difference: Difference, change: str, report: dict[str, Any]) -> PendingRevision:
    """The warnings about values are added to those of `report`."""
    old, segment, fields = difference.old, difference.segment, difference.fields()
    summary, entries = old.revision.summary, old.entry_count + difference.gained
    unjudged = summary.get("unjudged", 0) + segment.size
    warnings = None
    if fields and entries > ALWAYS_JUDGED_ENTRIES and unjudged <= JUDGED_SHARE * entries:
        warnings = _carried_warnings(old.revision, difference)
    if fields is None or warnings is None:
        layers = Layers([*old.segments, segment])
        if fields is None:
            found = summarize(layers, difference.expected_range)
        else:
            found = Summary(layers.rows.counts, layers.columns.counts, entries, fields, _levels(fields))
        fields, warnings, unjudged = found.fields, value_warnings(layers, found, summary), 0
    report = report | {"warnings": report["warnings"] + warnings}
    return _with_segment(old, segment, draft_of(change, entries, summary | fields, report, unjudged))


def draft_of(
    change: str, entries: int, summary: dict[str, Any], report: dict[str, Any], unjudged: int = 0
) -> Draft:
    """`unjudged` counts the entries that changed since the warnings about values were worked out."""
    rows, columns = (sum(summary["distribution"][f"{side}_entries"]["counts"]) for side in ("row", "column"))
    return Draft(change, rows, columns, entries, summary | {"unjudged": unjudged}, report)


def _carried_warnings(old: Revision, difference: Difference) -> list[Any] | None:
    """None if a value that came or went is outside the old range, or among the few that a warning counts."""
    warnings, levels = old.value_warnings, _levels(old.summary)
    few = JUDGED_SHARE * old.entries
    counts = [each["count"] for each in warnings if each["count"] <= few]
    at_or_below = levels.counts[levels.values <= difference.low].sum()
    at_or_above = levels.counts[levels.values >= difference.high].sum()
    return warnings if min(at_or_below, at_or_above) > max(counts, default=0) else None


def _levels(summary: dict[str, Any]) -> Levels:
    return Levels.load(summary["totals"]["values"]["levels"], float)


def _with_segment(old: StoredMatrix, segment: Segment, draft: Draft) -> PendingRevision:
    """A long chain has its small, late segments merged, which keeps the large ones shared."""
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
