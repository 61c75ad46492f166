"""The description of a side's attributes, and keeping it for a repeated request."""

from typing import Any

from sqlalchemy import Connection

from app.matrices.attributes.store import StoredAttributes, select_attributes
from app.matrices.store import Revision
from app.matrices.tables import attributes
from app.storage.idempotency import Idempotency


def answer_for(matrix: Revision, stored: StoredAttributes, matched: int) -> dict[str, Any]:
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
    """Less the parts that may quote an id or its attributes, and so must be erasable."""
    bare = answer | {"fields": list(map(without_values, answer["fields"])), "read_as": {}, "warnings": []}
    idempotency.record(connection, content, {"id": stored.id, "answer": bare})


def recall(connection: Connection, idempotency: Idempotency, content: str) -> dict[str, Any] | None:
    if (earlier := idempotency.replay(connection, content)) is None:
        return None
    for stored in select_attributes(connection, attributes.c.id == earlier["id"]).values():
        return earlier["answer"] | stored.report | {"fields": stored.summary["fields"]}
    return earlier["answer"]
