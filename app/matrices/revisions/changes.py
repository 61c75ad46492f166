"""The changes that make a revision: upload, append, replace and remove. They run in a child process."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from app.http.receive import Received
from app.matrices.attributes.erasing import erasing
from app.matrices.readers.options import Kind, ReadOptions
from app.matrices.readers.result import Reading, check_index_base
from app.matrices.readers.tables.entries import Joined
from app.matrices.revisions.append_rule import AppendRule
from app.matrices.revisions.difference import Difference
from app.matrices.revisions.extending import draft_of, extend
from app.matrices.revisions.incoming import Incoming, as_incoming, read_incoming
from app.matrices.revisions.kinds import check_append, check_replacement
from app.matrices.revisions.publisher import PendingRevision, Publisher
from app.matrices.revisions.recent import open_for_change
from app.matrices.revisions.removing import BothIds, removal
from app.matrices.revisions.stored import StoredMatrix, write_blocks, write_labels
from app.matrices.revisions.summary import summarize
from app.matrices.revisions.table_fields import table_fields
from app.matrices.revisions.value_warnings import value_warnings
from app.matrices.store import Revision, find_revision
from app.settings import Settings
from app.storage.chunks import staging
from app.storage.database import Database
from app.storage.idempotency import Idempotency
from core.matrix import Duplicates


def store_file(
    database: Database,
    settings: Settings,
    change: str,
    name: str,
    file: Received,
    options: ReadOptions,
    idempotency: Idempotency,
) -> Revision:
    publisher = Publisher(database, settings, idempotency, file.digest)
    if change == "append" and _kind_of(database, name) == "table":
        return publisher.publish_change(
            name, lambda old: _append(old, _more_lines(old, file, options, settings))
        )
    incoming = read_incoming(file.path, options, settings)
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
        draft = draft_of(change, found.entries, origin | found.fields, {"warnings": warnings})
        receipt = staged.seal()
        if change == "upload":
            return publisher.publish(name, None, draft, [], receipt)

        def replace_entries(base: Revision) -> Revision:
            check_replacement(base.kind, incoming.kind, options)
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
    """`mentions` are texts to take out of the attributes of other ids."""
    publisher = Publisher(database, settings)

    def attempt(base: Revision) -> Revision:
        old = open_for_change(database, base.id)
        with erasing(database, settings, base.matrix_id, whole, mentions) as (swaps, described):
            return publisher.publish_pending(name, base, removal(old, whole, pairs, described), swaps)

    return publisher.on_newest(name, attempt)


def append_entries(
    old: StoredMatrix,
    rows: Sequence[str],
    columns: Sequence[str],
    values: Sequence[float] | np.ndarray,
    times: Sequence[int] | np.ndarray | None = None,
    duplicates: Duplicates = "latest",
) -> PendingRevision:
    """Append at least one entry, with ids that are clean already. An interaction's value is its count."""
    (row_ids, row_codes), (column_ids, column_codes) = _coded(rows), _coded(columns)
    reading = Reading(row_ids, column_ids, row_codes, column_codes, np.asarray(values, np.float32))
    reading.kind, reading.times = old.revision.kind, None if times is None else np.asarray(times)
    return _append(old, replace(as_incoming(reading, duplicates), warnings=[]))


def _kind_of(database: Database, name: str) -> Kind:
    with database.read() as connection:
        return find_revision(connection, name).kind


def _more_lines(old: StoredMatrix, file: Received, options: ReadOptions, settings: Settings) -> Incoming:
    """The file is read as the table was, unless it is plainly of entries."""
    positions = [int(text) for text in old.all_rows.ids.texts() if text.isdecimal()]
    id_field = old.revision.summary["read_as"].get("id_field")
    joined = Joined(
        table_fields(old) or (), max(positions, default=-1) + 1, "none" if id_field is None else str(id_field)
    )
    return read_incoming(file.path, options.model_copy(update={"prefer": "table"}), settings, joined)


def _coded(texts: Sequence[str]) -> tuple[list[str], np.ndarray]:
    codes = {text: code for code, text in enumerate(dict.fromkeys(texts))}
    return list(codes), np.array([codes[text] for text in texts], np.int32)


def _append(old: StoredMatrix, incoming: Incoming) -> PendingRevision:
    check_index_base(old.revision.summary["index_base"], incoming.index_base)
    check_append(old.revision.kind, incoming.kind)
    rule = AppendRule(incoming.kind == "interactions", incoming.duplicates == "latest")
    difference = Difference(old, incoming.segment, rule)
    lacks_times = old.time_range is not None and not incoming.segment.has_times
    report = {
        "read_as": incoming.read_as,
        "warnings": incoming.warnings + rule.warnings(lacks_times),
        "added": difference.gained,
        "overwritten": incoming.entries - difference.gained - rule.outdated,
    }
    return extend(difference, "append", report)
