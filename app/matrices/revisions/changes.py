"""The changes that make a revision: upload, append, replace and remove. They run in a child process."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from app.errors import Problem
from app.http.receive import Received
from app.matrices.attributes.erasing import erasing
from app.matrices.readers.options import ReadOptions
from app.matrices.readers.result import Reading, check_index_base, counted, warning
from app.matrices.revisions.incoming import Incoming, as_incoming, read_incoming
from app.matrices.revisions.kinds import check_append, check_replacement, with_totals
from app.matrices.revisions.layers import Labels, Layers, Segment, UnstoredSegment
from app.matrices.revisions.outliers import Appended
from app.matrices.revisions.publisher import PendingRevision, Publisher
from app.matrices.revisions.stored import StoredMatrix, write_blocks, write_labels
from app.matrices.revisions.summary import Summary, summarize
from app.matrices.revisions.value_warnings import value_warnings
from app.matrices.store import Draft, Revision
from app.settings import Settings
from app.storage.chunks import staging
from app.storage.database import Database
from app.storage.idempotency import Idempotency
from core.entries import Entries
from core.ids import Ids
from core.matrix import Duplicates, Matrix

MOST_SEGMENTS = 8
# Row ids, then column ids.
BothIds = tuple[list[str], list[str]]


def store_file(
    database: Database,
    settings: Settings,
    change: str,
    name: str,
    file: Received,
    options: ReadOptions,
    idempotency: Idempotency,
) -> Revision:
    incoming = read_incoming(file.path, options, settings)
    publisher = Publisher(database, settings, idempotency, file.digest)
    if change == "append":
        return publisher.publish_change(name, lambda old: _append(old, incoming))
    segment = incoming.segment
    with staging(database, settings.staging_lease_seconds) as staged, ThreadPoolExecutor(1) as pool:
        # Writing mostly waits for the disk, so the summary comes free beside it.
        summarizing = pool.submit(summarize, segment, incoming.value_range)
        write_blocks(staged, segment)
        found = summarizing.result()
        rows = replace(segment.rows, counts=found.row_counts)
        write_labels(staged, rows, replace(segment.columns, counts=found.column_counts))
        origin = {
            "kind": incoming.kind,
            "corner": incoming.corner,
            "read_as": incoming.read_as,
            "index_base": incoming.index_base,
        }
        warnings = incoming.warnings + value_warnings(segment, found, origin)
        draft, receipt = _draft(change, found, origin, {"warnings": warnings}), staged.seal()
        if change == "upload":
            return publisher.publish(name, None, draft, [], receipt)

        def replace_entries(base: Revision) -> Revision:
            check_replacement(base.kind, incoming.kind, options)
            return publisher.publish(name, base, draft, [], receipt)

        return publisher.on_newest(name, replace_entries)


def remove(database: Database, settings: Settings, name: str, whole: BothIds, pairs: BothIds) -> Revision:
    publisher = Publisher(database, settings)

    def attempt(base: Revision) -> Revision:
        old = StoredMatrix.open(database, base.id)
        with erasing(database, settings, base.matrix_id, whole) as (swaps, described):
            return publisher.publish_pending(name, base, _remove(old, whole, pairs, described), swaps)

    return publisher.on_newest(name, attempt)


def append_entries(
    old: StoredMatrix,
    rows: Sequence[str],
    columns: Sequence[str],
    values: Sequence[float] | np.ndarray,
    times: Sequence[int] | np.ndarray | None = None,
    duplicates: Duplicates = "last",
) -> PendingRevision:
    """Append at least one entry, with ids that are clean already. An interaction's value is its count."""
    (row_ids, row_codes), (column_ids, column_codes) = _coded(rows), _coded(columns)
    reading = Reading(row_ids, column_ids, row_codes, column_codes, np.asarray(values, np.float32))
    reading.kind, reading.times = old.revision.kind, None if times is None else np.asarray(times)
    return _append(old, replace(as_incoming(reading, duplicates), warnings=[]))


def _coded(texts: Sequence[str]) -> tuple[list[str], np.ndarray]:
    codes = {text: code for code, text in enumerate(dict.fromkeys(texts))}
    return list(codes), np.array([codes[text] for text in texts], np.int32)


def _append(old: StoredMatrix, incoming: Incoming) -> PendingRevision:
    summary = old.revision.summary
    check_index_base(summary["index_base"], incoming.index_base)
    check_append(old.revision.kind, incoming.kind)
    if incoming.kind == "interactions":
        incoming = with_totals(incoming, old)
    low, high = incoming.value_range
    layers = Layers([*old.segments, incoming.segment])
    found = summarize(layers, (min(low, summary["values"]["min"]), max(high, summary["values"]["max"])))
    added = found.entries - old.entry_count
    appended = Appended(incoming.entries, summary["values"]["min"], summary["values"]["max"])
    report = {
        "read_as": incoming.read_as,
        "warnings": incoming.warnings + value_warnings(layers, found, summary, appended),
        "added": added,
        "overwritten": incoming.entries - added,
    }
    return _extend(
        old, _with_gains(incoming.segment, layers, found), _draft("append", found, summary, report)
    )


def _remove(old: StoredMatrix, whole: BothIds, pairs: BothIds, described: list[set[str]]) -> PendingRevision:
    """`described` has those of each side's `whole` that have attributes."""
    rows, columns = _without(old.all_rows, whole[0]), _without(old.all_columns, whole[1])
    removals = _removals(old, *pairs)
    layers = Layers([*old.segments, *removals], rows, columns)
    summary = old.revision.summary
    found = summarize(layers, (summary["values"]["min"], summary["values"]["max"]))
    if not found.entries:
        raise Problem(422, "nothing_left", "That would remove every entry. Delete the matrix instead.")
    draft = _draft("remove", found, summary, {})
    gone = {
        side: getattr(old.revision, side) - getattr(draft, side) for side in ("rows", "columns", "entries")
    }
    warnings = _unknown_warnings(old, whole, pairs, described) + value_warnings(layers, found, summary)
    draft = replace(draft, report={"removed": gone, "warnings": warnings})
    rows, columns = _not_emptied(rows, found.row_counts), _not_emptied(columns, found.column_counts)
    if len(rows.ids) < len(old.all_rows.ids) or len(columns.ids) < len(old.all_columns.ids):
        # An id that goes is erased: the matrix is written afresh, and shares no segment that held it.
        return PendingRevision(draft, Layers(layers.segments, rows, columns))
    if not gone["entries"]:
        return PendingRevision(draft, None, old.segments)
    return _extend(old, _with_gains(removals[0], layers, found), draft)


def _extend(old: StoredMatrix, segment: Segment, draft: Draft) -> PendingRevision:
    """Add a segment. A long chain has its small, late segments merged, which keeps the large ones shared."""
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


def _draft(change: str, found: Summary, inherited: dict[str, Any], report: dict[str, Any]) -> Draft:
    rows, columns = int(np.count_nonzero(found.row_counts)), int(np.count_nonzero(found.column_counts))
    return Draft(change, rows, columns, found.entries, inherited | found.fields, report)


def _with_gains(segment: Segment, layers: Layers, found: Summary) -> Segment:
    """`segment`, with the entries that each of its ids gained by it. `layers` still has the old counts."""

    def gains(own: Labels, before: Labels, after: np.ndarray) -> Labels:
        return replace(own, counts=(after - before.counts)[before.ids.find_hashes(own.ids.hashes)])

    rows = gains(segment.rows, layers.rows, found.row_counts)
    return UnstoredSegment(rows, gains(segment.columns, layers.columns, found.column_counts), segment.block)


def _without(labels: Labels, texts: list[str]) -> Labels:
    return (
        labels.take(np.setdiff1d(np.arange(len(labels.ids)), labels.ids.lookup(texts))) if texts else labels
    )


def _not_emptied(labels: Labels, counts: np.ndarray) -> Labels:
    """Ids that lost their last entry go. A grid's blank lines never had one, and stay."""
    return replace(labels, counts=counts).take(np.flatnonzero((counts > 0) | (labels.counts == 0)))


def _removals(old: StoredMatrix, rows: list[str], columns: list[str]) -> list[Segment]:
    known = np.flatnonzero((old.rows.lookup(rows) >= 0) & (old.columns.lookup(columns) >= 0))
    if not len(known):
        return []
    matrix = Matrix.from_triples([rows[k] for k in known], [columns[k] for k in known], np.zeros(len(known)))

    def block(i: int, j: int) -> Entries:
        entries = matrix.block(i, j)
        return Entries(entries.rows, entries.columns, np.full(len(entries.values), np.nan, np.float32))

    return [UnstoredSegment(_unordered(matrix.rows), _unordered(matrix.columns), block)]


def _unordered(ids: Ids) -> Labels:
    return Labels(ids, np.zeros(len(ids), np.int64), np.zeros(len(ids), np.int64))


def _unknown_warnings(
    old: StoredMatrix, whole: BothIds, pairs: BothIds, described: list[set[str]]
) -> list[Any]:
    """Unknown ids are counted and not named, since a warning is stored."""
    sides = zip((old.all_rows, old.all_columns), whole, pairs, described, strict=True)
    unknown = sum(
        int((side.ids.lookup(list({*some, *more} - had)) < 0).sum()) for side, some, more, had in sides
    )
    detail = f"Ignored {counted(unknown, 'id')} that the matrix does not have."
    return [warning("unknown_ids", detail, unknown)] if unknown else []
