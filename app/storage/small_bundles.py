"""Bundles so small that they come, and go, within the transaction that adds or drops the reference.

That saves the transactions of staging and sweeping, each of which waits for the disk.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sqlalchemy import Connection, bindparam, delete, func, insert, select

from app.storage.chunks import chunks_of
from app.storage.tables import bundles, chunks

SMALL_BYTES = 1024**2

_IDS = bindparam("bundle_ids", expanding=True, type_=bundles.c.id.type)
_ADD_BUNDLE = insert(bundles).values(state="published").returning(bundles.c.id)
_SIZE = select(func.sum(func.length(chunks.c.data))).where(chunks.c.bundle_id.in_(_IDS))
_DELETES = delete(chunks).where(chunks.c.bundle_id.in_(_IDS)), delete(bundles).where(bundles.c.id.in_(_IDS))


class SmallBundle:
    """Its arrays wait in memory."""

    def __init__(self) -> None:
        self._chunks: list[dict[str, Any]] = []

    def write(self, name: str, array: np.ndarray) -> None:
        self._chunks += chunks_of(name, array)

    def publish(self, connection: Connection) -> int:
        bundle_id = connection.execute(_ADD_BUNDLE).scalar_one()
        connection.execute(insert(chunks), [chunk | {"bundle_id": bundle_id} for chunk in self._chunks])
        return bundle_id


def delete_if_small(connection: Connection, bundle_ids: Sequence[int]) -> bool:
    """For bundles that this transaction has released. False if they are left for a sweep."""
    given = {"bundle_ids": bundle_ids}
    if bundle_ids:
        if (connection.scalar(_SIZE, given) or 0) > SMALL_BYTES:
            return False
        for statement in _DELETES:
            connection.execute(statement, given)
    return True
