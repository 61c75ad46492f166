"""Replacing and adding attributes from a file. It runs in a child process."""

from typing import Any

from app.http.receive import Received
from app.matrices.attributes import store
from app.matrices.attributes.answers import answer_for, recall, remember
from app.matrices.attributes.merging import merged
from app.matrices.attributes.options import AttributeOptions, Side
from app.matrices.attributes.read import Target, read_attributes
from app.matrices.attributes.store import StoredAttributes, Swap
from app.matrices.attributes.writing import written
from app.matrices.readers.refusal import Refusal, shown
from app.matrices.readers.tables.text_table import MOST_FIELDS
from app.matrices.revisions.incoming import read_limits
from app.matrices.revisions.publisher import Publisher
from app.matrices.revisions.stored import StoredMatrix
from app.matrices.store import Overtaken, Revision, find_revision
from app.settings import Settings
from app.storage.chunks import discard
from app.storage.database import Database
from app.storage.idempotency import Idempotency
from core.attributes import Attributes, Kind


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
        joined = old if adds else None
        target = Target(side, ids)
        if joined:
            target = Target(side, ids, joined.summary["id_field"], _settled_kinds(joined))
        reading = read_attributes(file.path, options, read_limits(settings), target, file.path.parent)
        new, declared = reading.attributes, reading.declared
        report: dict[str, Any] = {"read_as": reading.read_as, "warnings": reading.warnings}
        before = None
        if joined:
            before = joined.load_for_change(database)
            _check_fit(before, new)
            declared = sorted({*declared, *joined.summary["declared"]})
            new = merged(before, new, declared)
        if adds:
            added = len(new.ids) - (len(before.ids) if before else 0)
            report |= {"added": added, "overwritten": len(reading.attributes.ids) - added}
        matched = int((ids.find_hashes(new.ids.hashes) >= 0).sum())
        notes = {
            "id_field": target.id_field or reading.read_as["id_field"],
            "declared": declared,
            "unmatched": len(new.ids) - matched,
        }
        with written(database, settings, new, notes, report) as staged:
            with database.write() as connection:
                if (earlier := recall(connection, idempotency, file.digest)) is None:
                    if find_revision(connection, name, lock=True).matrix_id != base.matrix_id:
                        raise Overtaken
                    store.swap(connection, base.matrix_id, Swap(side, old, staged))
                    stored = store.find_attributes(connection, base, side)
                    answer = answer_for(base, stored, matched)
                    remember(connection, idempotency, file.digest, stored, answer)
                    return answer
            discard(database, staged.receipt.bundle_id)
            return earlier

    return Publisher(database, settings).on_newest(name, attempt)


def _settled_kinds(old: StoredAttributes) -> dict[str, Kind | None]:
    """A few new lines say less of a field's kind than the old ones did. None is any kind of text."""
    return {
        field["name"]: field["kind"]
        if field["kind"] in ("number", "tags") or field["name"] in old.summary["declared"]
        else None
        for field in old.summary["fields"]
        if field["filled"] or field["name"] in old.summary["declared"]
    }


def _check_fit(old: Attributes, new: Attributes) -> None:
    kinds = {field.name: field.kind for field in old.fields if len(field.codes)}
    for field in new.fields:
        kind = kinds.get(field.name, field.kind)
        if kind != field.kind and (field.kind == "number" or kind == "tags"):
            detail = (
                f"The stored field {shown(field.name)} is of kind {kind}, and cannot become {field.kind}."
            )
            raise Refusal("kind_mismatch", f"{detail} Replace the attributes with PUT.")
    if (count := len({field.name for field in (*old.fields, *new.fields)})) > MOST_FIELDS:
        raise Refusal("too_many_fields", f"That would make {count} fields, and there may be {MOST_FIELDS}.")
