"""Storing and finding a matrix's attributes. Stored attributes are replaced whole, and never changed."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from sqlalchemy import ColumnElement, Connection, insert, select, update

from app.errors import Problem
from app.matrices.attributes.options import Side
from app.matrices.store import Overtaken, Revision, lock_revisions
from app.matrices.tables import attributes
from app.settings import Settings
from app.storage import database as db
from app.storage.chunks import BundleGone, Receipt, publish, read_array, read_arrays, staging
from app.storage.idempotency import Idempotency
from core.attributes import Attributes, Field
from core.storing.attributes import arrays_of, field_outline, names, read

PREFIX = "attributes"
LEVELS_SHOWN = 5


@dataclass(frozen=True)
class StoredAttributes:
    """A row of `attributes`."""

    id: int
    matrix_id: int | None
    side: Side
    bundle_id: int
    summary: dict[str, Any]
    report: dict[str, Any]
    created_at: float

    def load(self, database: db.Database) -> Attributes:
        outline = self.summary["fields"]
        return read(read_arrays(database, self.bundle_id, names(PREFIX, outline)), PREFIX, outline)

    def load_for_change(self, database: db.Database) -> Attributes:
        """Like `load`, but raise `Overtaken` if another change has just replaced them."""
        try:
            return self.load(database)
        except BundleGone:
            raise Overtaken from None

    def hashes(self, database: db.Database) -> np.ndarray:
        return read_array(database, self.bundle_id, f"{PREFIX}/ids/hashes")


@dataclass(frozen=True)
class StagedAttributes:
    """Attributes whose arrays are written but not yet published."""

    receipt: Receipt
    summary: dict[str, Any]
    report: dict[str, Any]


@dataclass(frozen=True)
class AttributeSwap:
    """A replacement of one side's attributes.

    `new` was made from `old`, and None leaves the side with none.
    """

    side: Side
    old: StoredAttributes | None
    new: StagedAttributes | None


def select_attributes(connection: Connection, which: ColumnElement[bool]) -> dict[Side, StoredAttributes]:
    found = connection.execute(select(attributes).where(which))
    return {row.side: StoredAttributes(**row._mapping) for row in found}


def attributes_of(connection: Connection, matrix_id: int | None) -> dict[Side, StoredAttributes]:
    return {} if matrix_id is None else select_attributes(connection, attributes.c.matrix_id == matrix_id)


def find_attributes(connection: Connection, matrix: Revision, side: Side) -> StoredAttributes:
    if found := attributes_of(connection, matrix.matrix_id).get(side):
        return found
    raise Problem(404, "attributes_not_found", f"The {side} of matrix {matrix.name!r} have no attributes.")


def unlist(connection: Connection, which: ColumnElement[bool]) -> None:
    """Detach attributes from their matrix. Retention drops them as soon as no job holds them."""
    connection.execute(update(attributes).where(which).values(matrix_id=None))


def forget_reports(connection: Connection, matrix_id: int | None) -> None:
    """Empty the attributes' reports, since a warning may quote an id that is being removed."""
    connection.execute(update(attributes).where(attributes.c.matrix_id == matrix_id).values(report={}))


def swap(connection: Connection, matrix_id: int | None, change: AttributeSwap) -> None:
    """Publish the new attributes, or raise `Overtaken` if the side's are no longer `change.old`."""
    lock_revisions(connection)
    now = attributes_of(connection, matrix_id).get(change.side)
    if (now and now.id) != (change.old and change.old.id):
        raise Overtaken
    if now:
        unlist(connection, attributes.c.id == now.id)
    if new := change.new:
        connection.execute(
            insert(attributes).values(
                matrix_id=matrix_id,
                side=change.side,
                bundle_id=publish(connection, new.receipt),
                summary=new.summary,
                report=new.report,
                created_at=db.now(),
            )
        )


@contextmanager
def staging_attributes(
    database: db.Database,
    settings: Settings,
    attributes: Attributes,
    notes: dict[str, Any],
    report: dict[str, Any],
) -> Iterator[StagedAttributes]:
    """Write the attributes' arrays, and summarize their fields.

    `notes` has what the arrays cannot tell: `id_field`, `declared`, and how many ids are `unmatched`.
    """
    summary = notes | {
        "ids": len(attributes.ids),
        "bytes": attributes.nbytes,
        "cells": sum(len(field.codes) for field in attributes.fields if field.kind != "label"),
        "fields": [_description(field) for field in attributes.fields],
    }
    with staging(database, settings.staging_lease_seconds) as staged:
        staged.write_all(arrays_of(PREFIX, attributes))
        yield StagedAttributes(staged.seal(), summary, report)


def _description(field: Field) -> dict[str, Any]:
    filled = int(np.count_nonzero(np.diff(field.starts)))
    about = field_outline(field) | {"filled": filled, "levels": len(field.levels)}
    if field.kind == "label" or not filled:
        return about
    if field.kind == "number":
        return about | {"min": float(field.numbers.min()), "max": float(field.numbers.max())}
    commonest = np.argsort(-np.bincount(field.codes), kind="stable")[:LEVELS_SHOWN]
    return about | {"commonest": [text[:100] for text in field.levels.texts(commonest)]}


def answer_for(matrix: Revision, stored: StoredAttributes, matched: int) -> dict[str, Any]:
    """Return the API's description of the attributes. `matched` of their ids are in the matrix."""
    return stored.report | {
        "matrix": matrix.name,
        "side": stored.side,
        "ids": stored.summary["ids"],
        "matched": matched,
        "unmatched": stored.summary["ids"] - matched,
        "without_attributes": getattr(matrix, stored.side) - matched,
        "fields": stored.summary["fields"],
        "created_at": stored.created_at,
    }


def without_values(field: dict[str, Any]) -> dict[str, Any]:
    return {key: own for key, own in field.items() if key in ("name", "kind", "public", "filled", "levels")}


def remember(
    connection: Connection,
    idempotency: Idempotency,
    content: str,
    stored: StoredAttributes,
    answer: dict[str, Any],
) -> None:
    """Store the answer for a repeated request, without the parts that may quote erasable ids."""
    bare = answer | {"fields": list(map(without_values, answer["fields"])), "read_as": {}, "warnings": []}
    idempotency.record(connection, content, {"id": stored.id, "answer": bare})


def recall(connection: Connection, idempotency: Idempotency, content: str) -> dict[str, Any] | None:
    if (earlier := idempotency.replay(connection, content)) is None:
        return None
    for stored in select_attributes(connection, attributes.c.id == earlier["id"]).values():
        return earlier["answer"] | stored.report | {"fields": stored.summary["fields"]}
    return earlier["answer"]
