"""Finding a matrix's attributes, and swapping them. What is stored is replaced, and never changed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sqlalchemy import ColumnElement, Connection, insert, select, update

from app.errors import Problem
from app.matrices.attributes.options import Side
from app.matrices.store import Overtaken, Revision, lock_revisions
from app.matrices.tables import attributes
from app.storage import database as db
from app.storage.chunks import BundleGone, Receipt, publish, read_array, read_arrays
from core.attributes import Attributes
from core.storing import attributes as stored

PREFIX = "attributes"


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
        return stored.read(
            read_arrays(database, self.bundle_id, stored.names(PREFIX, outline)), PREFIX, outline
        )

    def load_for_change(self, database: db.Database) -> Attributes:
        try:
            return self.load(database)
        except BundleGone:
            raise Overtaken from None

    def hashes(self, database: db.Database) -> np.ndarray:
        return read_array(database, self.bundle_id, f"{PREFIX}/ids/hashes")


@dataclass(frozen=True)
class Written:
    """Attributes whose arrays are staged."""

    receipt: Receipt
    summary: dict[str, Any]
    report: dict[str, Any]


@dataclass(frozen=True)
class Swap:
    """`new` was worked out from `old`. With no `new`, the side is left with none."""

    side: Side
    old: StoredAttributes | None
    new: Written | None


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
    """Retention then drops them, as soon as no job holds them."""
    connection.execute(update(attributes).where(which).values(matrix_id=None))


def forget_reports(connection: Connection, matrix_id: int | None) -> None:
    """A warning may quote any line of its file, and no id may outlast its removal."""
    connection.execute(update(attributes).where(attributes.c.matrix_id == matrix_id).values(report={}))


def swap(connection: Connection, matrix_id: int | None, change: Swap) -> None:
    """Or raise `Overtaken`, if the side's attributes are no longer `change.old`."""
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
