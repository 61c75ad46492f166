"""Replacing and adding attributes from a file. It runs in a child process."""

from typing import Any

from app.http.receive import Received
from app.matrices.attributes import store
from app.matrices.attributes.answers import answer_for, recall, remember
from app.matrices.attributes.merging import merged, settled_columns, with_access
from app.matrices.attributes.options import AttributeOptions, Side
from app.matrices.attributes.read import Target, read_attributes
from app.matrices.attributes.store import StoredAttributes, Swap, Written
from app.matrices.attributes.writing import written
from app.matrices.revisions.incoming import read_limits
from app.matrices.revisions.publisher import Publisher
from app.matrices.revisions.stored import StoredMatrix
from app.matrices.store import Overtaken, Revision, find_revision
from app.settings import Settings
from app.storage.chunks import discard
from app.storage.database import Database
from app.storage.idempotency import Idempotency


def store_file(
    database: Database,
    settings: Settings,
    name: str,
    side: Side,
    adds: bool,
    file: Received,
    options: AttributeOptions,
    idempotency: Idempotency,
) -> dict[str, Any]:
    def attempt(base: Revision) -> dict[str, Any]:
        ids = getattr(StoredMatrix.open(database, base.id), side)
        with database.read() as connection:
            old = store.attributes_of(connection, base.matrix_id).get(side)
        target, before, declared = Target(side, ids), None, []
        if adds and old:
            before, declared = old.load_for_change(database), old.summary["declared"]
            target = Target(side, ids, old.summary["id_field"], settled_columns(before, declared))
        reading = read_attributes(file.path, options, read_limits(settings), target, file.path.parent)
        declared = sorted({*declared, *reading.declared})
        new = with_access(reading.attributes, before, options.public if side == "rows" else None)
        new = merged(before, new, declared) if before else new
        report: dict[str, Any] = {"read_as": reading.read_as, "warnings": reading.warnings}
        if adds:
            added = len(new.ids) - (len(before.ids) if before else 0)
            report |= {"added": added, "overwritten": len(reading.attributes.ids) - added}
        notes = {
            "id_field": target.id_field or reading.read_as["id_field"],
            "declared": declared,
            "unmatched": int((ids.find_hashes(new.ids.hashes) < 0).sum()),
        }
        with written(database, settings, new, notes, report) as staged:
            return publish(base, old, staged)

    def publish(base: Revision, old: StoredAttributes | None, new: Written) -> dict[str, Any]:
        with database.write() as connection:
            if (earlier := recall(connection, idempotency, file.digest)) is None:
                # The matrix may have been deleted, and another given its name.
                if find_revision(connection, name, lock=True).matrix_id != base.matrix_id:
                    raise Overtaken
                store.swap(connection, base.matrix_id, Swap(side, old, new))
                stored = store.find_attributes(connection, base, side)
                answer = answer_for(base, stored, new.summary["ids"] - new.summary["unmatched"])
                remember(connection, idempotency, file.digest, stored, answer)
                return answer
        discard(database, new.receipt.bundle_id)
        return earlier

    return Publisher(database, settings).on_newest(name, attempt)
