"""Replacing, adding to and erasing from a matrix's attributes. This runs in a child process."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from app.http.receive import UploadedFile
from app.matrices.attributes import store
from app.matrices.attributes.columns import MOST_FIELDS
from app.matrices.attributes.fields import Column
from app.matrices.attributes.kinds import text_kind
from app.matrices.attributes.options import SIDES, AttributeOptions, Side
from app.matrices.attributes.read import Target, read_attributes
from app.matrices.attributes.store import (
    AttributeSwap,
    StagedAttributes,
    StoredAttributes,
    answer_for,
    attributes_of,
    recall,
    remember,
    staging_attributes,
)
from app.matrices.readers.cells import LIST_MARK
from app.matrices.readers.refusal import Refusal, shown
from app.matrices.revisions.publisher import Publisher
from app.matrices.revisions.stored import StoredMatrix
from app.matrices.revisions.uploads import read_limits
from app.matrices.store import Overtaken, Revision, find_revision
from app.settings import Settings
from app.storage.chunks import discard
from app.storage.database import Database
from app.storage.idempotency import Idempotency
from core.attributes import Attributes, Field


def store_file(
    database: Database,
    settings: Settings,
    name: str,
    side: Side,
    adds: bool,
    file: UploadedFile,
    options: AttributeOptions,
    idempotency: Idempotency,
) -> dict[str, Any]:
    """Store a file as a side's attributes or, with `adds`, merge it into them. Returns the API's answer."""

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
        with staging_attributes(database, settings, new, notes, report) as staged:
            return publish(base, old, staged)

    def publish(base: Revision, old: StoredAttributes | None, new: StagedAttributes) -> dict[str, Any]:
        with database.write() as connection:
            if (earlier := recall(connection, idempotency, file.digest)) is None:
                # The matrix may have been deleted, and another given its name.
                if find_revision(connection, name, lock=True).matrix_id != base.matrix_id:
                    raise Overtaken
                store.swap(connection, base.matrix_id, AttributeSwap(side, old, new))
                stored = store.find_attributes(connection, base, side)
                answer = answer_for(base, stored, new.summary["ids"] - new.summary["unmatched"])
                remember(connection, idempotency, file.digest, stored, answer)
                return answer
        discard(database, new.receipt.bundle_id)
        return earlier

    return Publisher(database, settings).on_newest(name, attempt)


def settled_columns(old: Attributes, declared: Collection[str]) -> dict[str, Column]:
    """Say how to read more of each stored field, since a few new lines may not show its kind."""
    columns = {}
    for field in old.fields:
        if len(field.codes) or field.name in declared:
            is_settled = field.kind in ("number", "tags") or field.name in declared
            # Where tags hold commas, commas do not divide them.
            mark = LIST_MARK if np.isin(field.levels.text, list(b",;")).any() else None
            columns[field.name] = Column(
                field.name, [], field.kind if is_settled else None, mark, is_text=True
            )
    return columns


def with_access(new: Attributes, old: Attributes | None, public: bool | None) -> Attributes:
    """Mark each field public or private.

    By default it stays as stored, and an addition cannot make it public.
    """
    stored = {field.name: field for field in old.fields} if old else {}
    fields = []
    for field in new.fields:
        before = stored.get(field.name)
        if public and before and len(before.codes) and not before.public:
            detail = f"The field {shown(field.name)} is private, and adding to it cannot make it public."
            raise Refusal("private_attribute", f"{detail} Replace the attributes with PUT and `public=true`.")
        fields.append(replace(field, public=bool(before and before.public) if public is None else public))
    return replace(new, fields=tuple(fields))


def merged(old: Attributes, new: Attributes, declared: Collection[str]) -> Attributes:
    """Return the old attributes with the new cells in their place. Ids and fields that `new` lacks stay."""
    _check_fit(old, new)
    ids = old.ids.union(new.ids)
    old_lines, new_lines = old.ids.find_hashes(ids.hashes), new.ids.find_hashes(ids.hashes)
    fields = {field.name: field.take(old_lines) for field in old.fields}
    for field in new.fields:
        if field.name in fields:
            lines = np.where(new_lines < 0, np.arange(len(ids)), len(ids) + new_lines)
            both = _stacked(fields[field.name], field).take(lines)
        else:
            both = field.take(new_lines)
        if both.kind in ("category", "label") and field.name not in declared:
            both = replace(both, kind=text_kind(both.name, len(both.levels), len(both.codes)))
        fields[field.name] = both
    return Attributes(ids, tuple(fields.values()))


def _check_fit(old: Attributes, new: Attributes) -> None:
    kinds = {field.name: field.kind for field in old.fields if len(field.codes)}
    for field in new.fields:
        kind = kinds.get(field.name, field.kind)
        if kind != field.kind and (field.kind == "number" or kind == "tags"):
            detail = f"The field {shown(field.name)} is stored as {kind}, and cannot become {field.kind}."
            raise Refusal("kind_mismatch", f"{detail} Replace the attributes with PUT.")
    if (count := len({field.name for field in (*old.fields, *new.fields)})) > MOST_FIELDS:
        raise Refusal("too_many_fields", f"That would make {count} fields, and there may be {MOST_FIELDS}.")


def _stacked(upper: Field, lower: Field) -> Field:
    """Return the lines of `upper` and then those of `lower`, whose kind must suit both."""
    levels = upper.levels.union(lower.levels)
    numbers = np.zeros(len(levels) * (lower.kind == "number"))
    codes = []
    for field in (upper, lower):
        places = levels.find_hashes(field.levels.hashes)
        codes.append(places[field.codes])
        if field.kind == lower.kind == "number":
            numbers[places] = field.numbers
    starts = np.append(upper.starts, upper.starts[-1] + lower.starts[1:])
    return replace(
        lower, levels=levels, numbers=numbers, starts=starts, codes=np.concatenate(codes).astype(np.int32)
    )


@contextmanager
def erasing(
    database: Database,
    settings: Settings,
    matrix_id: int | None,
    whole: tuple[list[str], list[str]],
    mentions: Sequence[str],
) -> Iterator[tuple[list[AttributeSwap], list[set[str]]]]:
    """Stage the attributes without the ids that a removal names, for the commit that removes their entries.

    Yields the swaps to make and, for each side, the ids that had attributes.
    """
    with database.read() as connection:
        stored = attributes_of(connection, matrix_id)
    swaps, erased = [], []
    with ExitStack() as stack:
        for side, texts in zip(SIDES, whole, strict=True):
            erased.append(set[str]())
            if not (texts or mentions) or (old := stored.get(side)) is None:
                continue
            attributes = old.load_for_change(database)
            erased[-1] = {
                text for text, line in zip(texts, attributes.ids.lookup(texts), strict=True) if line >= 0
            }
            if (rest := without_ids(attributes, texts, mentions)) is not attributes:
                new = staging_attributes(database, settings, rest, old.summary, {}) if len(rest.ids) else None
                swaps.append(AttributeSwap(side, old, stack.enter_context(new) if new else None))
        yield swaps, erased


def without_ids(attributes: Attributes, texts: Sequence[str], mentions: Sequence[str]) -> Attributes:
    """Drop the lines of `texts` and the values in `mentions`. Returns the same object if there are none."""
    lines = np.setdiff1d(np.arange(len(attributes.ids)), attributes.ids.lookup(texts))
    fields = tuple(_without_levels(field, mentions) for field in attributes.fields)
    if len(lines) == len(attributes.ids) and fields == attributes.fields:
        return attributes
    return Attributes(attributes.ids, fields).take(lines)


def _without_levels(field: Field, texts: Sequence[str]) -> Field:
    """Drop these values from the field's cells. They stay in its list of levels until the next `take`."""
    if (is_kept := ~np.isin(field.codes, field.levels.lookup(texts))).all():
        return field
    return replace(field, starts=np.append(0, np.cumsum(is_kept))[field.starts], codes=field.codes[is_kept])
