"""Keeping erasure possible for a validation or test matrix that has been deleted.

No request can remove an id from a deleted matrix, yet each update would pass it on to a new version. So an
update makes a copy of it that has only the ids of the training matrix, and shares no data with the old one.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from app.jobs.attempt import Attempt
from app.jobs.inputs import PARTS
from app.matrices import store
from app.matrices.revisions.layers import Labels, Layers
from app.matrices.revisions.stored import StoredMatrix, write_blocks, write_labels
from app.matrices.revisions.summary import summarize
from app.storage.chunks import publish, staging


def narrow_deleted_parts(attempt: Attempt) -> None:
    for part in PARTS:
        if part in attempt.inputs and attempt.inputs[part].matrix_id is None:
            attempt.patiently(partial(_narrow, attempt, part))


def _narrow(attempt: Attempt, part: str) -> None:
    database = attempt.database
    entries = StoredMatrix.open(database, attempt.inputs["entries"].id)
    old = StoredMatrix.open(database, attempt.inputs[part].id)
    rows, columns = _shared(old.all_rows, entries.all_rows), _shared(old.all_columns, entries.all_columns)
    if len(rows.ids) == len(old.all_rows.ids) and len(columns.ids) == len(old.all_columns.ids):
        return
    layers, values = Layers(old.segments, rows, columns), old.revision.summary["values"]
    found = summarize(layers, (values["min"], values["max"]), old.action_counts)
    if not found.entries:
        with attempt.changing_inputs() as (connection, inputs):
            del inputs[part]
        return
    rows, columns = replace(rows, counts=found.row_counts), replace(columns, counts=found.column_counts)
    draft = store.Draft(
        "remove", len(rows.filled().ids), len(columns.filled().ids), found.entries, found.fields
    )
    with staging(database, attempt.settings.staging_lease_seconds) as staged:
        write_blocks(staged, layers)
        write_labels(staged, rows, columns)
        receipt = staged.seal()
        with attempt.changing_inputs() as (connection, inputs):
            inputs[part] = store.add_unlisted(
                connection, old.revision.number, draft, publish(connection, receipt)
            )


def _shared(own: Labels, other: Labels) -> Labels:
    return own.take(np.flatnonzero(other.ids.find_hashes(own.ids.hashes) >= 0))
