"""The changes that make a revision: upload, append, replace, remove, and compacting the event log.

They run in a child process. Removing pairs adds a segment. Removing ids rewrites the matrix, so that they are
erased.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from app.errors import Problem
from app.http.receive import UploadedFile
from app.matrices.attributes.changes import erasing
from app.matrices.events.log import DAMAGED, find_log_state, read_events
from app.matrices.readers.context import Known
from app.matrices.readers.options import ReadOptions
from app.matrices.readers.result import FileEntries, ReadWarning, counted, warning
from app.matrices.revisions.appending import append_file, with_file
from app.matrices.revisions.delta import Delta, draft_of, next_revision
from app.matrices.revisions.layers import Labels, Layers, UnstoredSegment
from app.matrices.revisions.publisher import PendingRevision, Publisher, clear_segment_cache, open_for_change
from app.matrices.revisions.stored import StoredMatrix, table_fields, write_blocks, write_labels
from app.matrices.revisions.summary import summarize
from app.matrices.revisions.uploads import (
    NewEntries,
    check_append,
    check_index_base,
    check_replacement,
    from_reading,
    read_entries,
    with_symmetry_of,
)
from app.matrices.revisions.value_warnings import value_warnings
from app.matrices.store import Overtaken, Revision, find_revision
from app.settings import Settings
from app.storage.chunks import staging
from app.storage.database import Database
from app.storage.idempotency import Idempotency
from core.actions import MOST_ACTIONS
from core.changes import Rule
from core.ids import Ids, hash_ids
from core.matrix import Matrix
from core.observations import Duplicates

# The most events that go into one revision, which bounds the memory that compaction needs.
REVISION_EVENTS = 200_000
# Row ids, then column ids.
BothIds = tuple[list[str], list[str]]


def store_file(
    database: Database,
    settings: Settings,
    change: str,
    name: str,
    file: UploadedFile,
    options: ReadOptions,
    idempotency: Idempotency,
    corrects: int | None = None,
    refuses_repeat: bool = False,
) -> Revision:
    """Store a file as a new revision. `change` is "upload", "append" or "replace"."""
    publisher = Publisher(database, settings, idempotency, file.digest)
    if change == "append":
        return append_file(
            publisher,
            name,
            lambda old: _append(old, _read_like(old, file, options, settings)),
            corrects,
            refuses_repeat,
        )
    if change == "replace" and options.symmetric is None:
        with database.read() as connection:
            asked = find_revision(connection, name).summary.get("asked_symmetric")
        options = options.model_copy(update={"symmetric": asked})
    new = read_entries(file.path, options, settings)
    segment = new.segment
    with staging(database, settings.staging_lease_seconds) as staged, ThreadPoolExecutor(1) as pool:
        # Writing mostly waits for the disk, so the summary comes free beside it.
        summarizing = pool.submit(summarize, segment, new.value_range, new.actions, new.symmetric)
        write_blocks(staged, segment)
        found = summarizing.result()
        rows = replace(segment.rows, counts=found.row_counts)
        write_labels(staged, rows, replace(segment.columns, counts=found.column_counts))
        provenance = {
            "kind": new.kind,
            "files": with_file([], file.digest),
            "corner": new.corner,
            "read_as": new.read_as,
            "index_base": new.index_base,
            # A replacement is symmetric if this was said to be. If the file showed it, so must the next.
            "asked_symmetric": options.symmetric,
        }
        warnings = new.warnings + value_warnings(found.levels, found.entries, new.kind)
        draft = draft_of(change, found.entries, provenance | found.fields, {"warnings": warnings})
        receipt = staged.seal()
        if change == "upload":
            return publisher.publish(name, None, draft, [], receipt)

        def replace_entries(base: Revision) -> Revision:
            check_replacement(base.kind, new.kind, options)
            return publisher.publish(name, base, draft, [], receipt)

        return publisher.on_newest(name, replace_entries)


def remove(
    database: Database,
    settings: Settings,
    name: str,
    whole: BothIds,
    pairs: BothIds,
    mentions: Sequence[str] = (),
) -> Revision:
    """Remove `whole` rows and columns, and single `pairs`.

    `mentions` are texts to remove from other ids' attributes.
    """
    publisher = Publisher(database, settings)

    def attempt(base: Revision) -> Revision:
        old = open_for_change(database, base.id)
        ids = base.on_both_sides(whole)
        with erasing(database, settings, base.matrix_id, ids, mentions) as (swaps, described):
            return publisher.publish_pending(name, base, removal(old, ids, pairs, described), swaps)

    return publisher.on_newest(name, attempt)


def append_entries(
    old: StoredMatrix,
    rows: Sequence[str],
    columns: Sequence[str],
    values: Sequence[float] | np.ndarray,
    times: Sequence[int] | np.ndarray | None = None,
    duplicates: Duplicates = "latest",
    actions: Sequence[str] | None = None,
) -> PendingRevision:
    """Draft an append of at least one entry, whose ids are already cleaned.

    An interaction's value is its count.
    """
    if old.symmetric:
        row_ids, codes = _factorized([*rows, *columns])
        column_ids, (row_codes, column_codes) = row_ids, np.split(codes, 2)
    else:
        (row_ids, row_codes), (column_ids, column_codes) = _factorized(rows), _factorized(columns)
    reading = FileEntries(row_ids, column_ids, row_codes, column_codes, np.asarray(values, np.float32))
    reading.symmetric = old.symmetric
    reading.kind, reading.times = old.revision.kind, None if times is None else np.asarray(times)
    reading.actions = _factorized(actions) if actions else None
    return _append(old, replace(from_reading(reading, duplicates), warnings=[]))


def _read_like(old: StoredMatrix, file: UploadedFile, options: ReadOptions, settings: Settings) -> NewEntries:
    """Read a file in the way that the matrix's upload was read, as far as it has the same fields."""
    read_as, is_table = old.revision.summary["read_as"], old.revision.kind == "table"
    # The lines of a table, and baskets, are numbered on from the stored ones.
    texts = old.all_rows.ids.texts() if is_table or read_as.get("layout") == "baskets" else []
    known = Known(
        read_as,
        table_fields(old) or (),
        max((int(text) for text in texts if text.isdecimal()), default=-1) + 1,
        old.value_range,
        is_column=lambda text: bool(_is_known(old, 1, [text])[0]),
    )
    options = options.model_copy(update={"prefer": "table"}) if is_table else options
    new = read_entries(file.path, with_symmetry_of(old.revision, options), settings, known)
    if (
        not old.action_counts.keys() >= set(new.actions)
        and len({*old.action_counts, *new.actions}) > MOST_ACTIONS
    ):
        raise Problem(422, "too_many_actions", f"The matrix would have more than {MOST_ACTIONS} actions.")
    return new


def _factorized(texts: Sequence[str]) -> tuple[list[str], np.ndarray]:
    codes = {text: code for code, text in enumerate(dict.fromkeys(texts))}
    return list(codes), np.array([codes[text] for text in texts], np.int32)


def _append(old: StoredMatrix, new: NewEntries) -> PendingRevision:
    check_index_base(old.revision.summary["index_base"], new.index_base)
    check_append(old.revision.kind, new.kind)
    rule: Rule = "latest" if new.duplicates == "latest" else "last"
    delta = Delta(old, new.segment, "sum" if new.kind == "interactions" else rule, new.actions)
    lacks_times = old.time_range is not None and not new.segment.has_times
    report = {
        "read_as": new.read_as,
        "warnings": [*new.warnings, *_append_warnings(delta, lacks_times)],
        "added": delta.new_pairs,
        "overwritten": delta.old_pairs - delta.outdated,
    }
    return next_revision(delta, "append", report)


def _append_warnings(delta: Delta, lacks_times: bool) -> Iterator[ReadWarning]:
    """`lacks_times` means that the matrix has times and the appended entries have none."""
    if count := delta.outdated:
        detail = f"Left out {counted(count, 'entry', 'entries')}: the stored one of the pair is newer."
        yield warning("outdated_entries", detail, count)
    if lacks_times and (count := delta.untimed):
        detail = (
            f"The matrix has times and this file has none, so {counted(count, 'new pair')} will count as "
            "older than all others. If the file has a field of times, set `time_field`."
        )
        yield warning("no_times", detail, count)


def compact_events(database: Database, settings: Settings, name: str, matrix_id: int, through: int) -> None:
    """Make revisions of the log until the newest holds event number `through`, or the matrix is gone."""
    publisher = Publisher(database, settings)

    def is_done(newest: Revision) -> bool:
        return newest.matrix_id != matrix_id or newest.events_through >= through

    def attempt(base: Revision) -> Revision:
        return base if is_done(base) else _compact_next(publisher, name, matrix_id, base)

    while not is_done(publisher.on_newest(name, attempt)):
        pass


def _compact_next(publisher: Publisher, name: str, matrix_id: int, base: Revision) -> Revision:
    """Publish the next events as a revision.

    The same transaction marks them compacted, so none counts twice.
    """
    with publisher.database.read() as connection:
        state = find_log_state(connection, matrix_id)
        if state is None or state.revision != base.number:
            raise Overtaken
        events = read_events(connection, state, state.folded, REVISION_EVENTS)
    if events is None:
        raise Problem(500, "corrupt_data", DAMAGED)
    rows, columns, values, times, actions = zip(*events.entries, strict=True)
    pending = append_entries(
        open_for_change(publisher.database, base.id), rows, columns, values, times, actions=actions
    )
    # No file was read, so the revision goes on saying how the upload was.
    report = {key: part for key, part in pending.draft.report.items() if key != "read_as"}
    draft = replace(pending.draft, report=report, events=len(events.entries))
    return publisher.publish_pending(name, base, replace(pending, draft=draft))


def removal(old: StoredMatrix, whole: BothIds, pairs: BothIds, described: list[set[str]]) -> PendingRevision:
    """Draft a removal. `described` has, for each side, the ids of `whole` that have attributes."""
    whole = old.revision.on_both_sides(whole)
    warnings = _unknown_warnings(old, whole, pairs, described)
    delta = Delta(old, _removals(old, pairs), "last")
    if delta.empties_an_id or any(_is_known(old, side, whole[side]).any() for side in (0, 1)):
        return _rewritten(delta, whole, warnings)
    report = {"removed": {"rows": 0, "columns": 0, "entries": delta.old_pairs}, "warnings": warnings}
    if delta.gained:
        return next_revision(delta, "remove", report)
    summary, report["warnings"] = old.revision.summary, warnings + old.revision.value_warnings
    draft = draft_of("remove", old.entry_count, summary, report)
    return PendingRevision(draft, None, old.segments)


def _rewritten(delta: Delta, whole: BothIds, warnings: list[Any]) -> PendingRevision:
    """Draft a revision of one new segment, so that it shares none that held a removed id."""
    clear_segment_cache()
    old, summary = delta.old, delta.old.revision.summary
    rows, columns = _without(old.all_rows, whole[0]), _without(old.all_columns, whole[1])
    layers = Layers([*old.segments, delta.segment], rows, columns)
    found = summarize(layers, old.value_range, old.action_counts, old.symmetric)
    if not found.entries:
        raise Problem(422, "nothing_left", "That would remove every entry. Delete the matrix instead.")
    read_as = without_columns(summary["read_as"], set(whole[1]))
    draft = draft_of("remove", found.entries, summary | found.fields | {"read_as": read_as}, {})
    gone = {side: getattr(old.revision, side) - getattr(draft, side) for side in ("rows", "columns")}
    report = {
        "removed": gone | {"entries": old.revision.pairs - found.pairs},
        "warnings": warnings + value_warnings(found.levels, found.entries, old.revision.kind),
    }
    rows, columns = _not_emptied(rows, found.row_counts), _not_emptied(columns, found.column_counts)
    return PendingRevision(replace(draft, report=report), Layers(layers.segments, rows, columns))


def without_columns(read_as: dict[str, Any], gone: set[str]) -> dict[str, Any]:
    """A reading names the columns that its markers are confined to, and must not keep a removed one."""
    rest = dict(read_as)
    if "marker_fields" in rest:
        rest["marker_fields"] = {
            text: [name for name in names if name not in gone]
            for text, names in rest["marker_fields"].items()
        }
    if "missing_fields" in rest:
        rest["missing_fields"] = [name for name in rest["missing_fields"] if name not in gone]
    return rest


def _without(labels: Labels, texts: list[str]) -> Labels:
    return (
        labels.take(np.setdiff1d(np.arange(len(labels.ids)), labels.ids.lookup(texts))) if texts else labels
    )


def _not_emptied(labels: Labels, counts: np.ndarray) -> Labels:
    """Drop the ids that lost their last entry. A grid's blank lines never had one, and stay."""
    return replace(labels, counts=counts).take(np.flatnonzero((counts > 0) | (labels.counts == 0)))


def _is_known(old: StoredMatrix, side: int, texts: list[str]) -> np.ndarray:
    hashes, known = hash_ids(texts), np.zeros(len(texts), bool)
    for segment in old.segments if texts else ():
        known |= (segment.rows, segment.columns)[side].ids.find_hashes(hashes) >= 0
    return known


def _removals(old: StoredMatrix, pairs: BothIds) -> UnstoredSegment:
    """Return a segment that removes those of the pairs whose ids the matrix has."""
    known = np.flatnonzero(_is_known(old, 0, pairs[0]) & _is_known(old, 1, pairs[1])).tolist()
    rows, columns = ([texts[k] for k in known] for texts in pairs)
    matrix = Matrix.from_triples(rows, columns, np.zeros(len(known)), symmetric=old.symmetric)
    blocks = [block._replace(values=np.full_like(block.values, np.nan)) for block in matrix.blocks]
    return UnstoredSegment(_unordered(matrix.rows), _unordered(matrix.columns), blocks)


def _unordered(ids: Ids) -> Labels:
    return Labels(ids, np.zeros(len(ids), np.int64), np.zeros(len(ids), np.int64))


def _unknown_warnings(
    old: StoredMatrix, whole: BothIds, pairs: BothIds, described: list[set[str]]
) -> list[Any]:
    """Warn of unknown ids. They are counted and not named, since a warning is stored."""
    named = [list({*whole[side], *pairs[side]} - described[side]) for side in (0, 1)]
    if old.symmetric:
        named = [list({*named[0], *named[1]} - described[0] - described[1]), []]
    unknown = sum(int((~_is_known(old, side, named[side])).sum()) for side in (0, 1))
    detail = f"Ignored {counted(unknown, 'id')} that the matrix does not have."
    return [warning("unknown_ids", detail, unknown)] if unknown else []
