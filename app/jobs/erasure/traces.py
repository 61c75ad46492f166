"""Which stored things hold some ids."""

import re
from typing import Any

import numpy as np
from sqlalchemy import Row

from app.matrices.attributes.changes import without_ids
from app.matrices.attributes.store import StoredAttributes
from app.matrices.revisions.changes import BothIds
from app.matrices.revisions.stored import StoredMatrix, StoredSegment, table_fields
from app.matrices.store import Revision
from app.models.store import load_served
from app.storage.database import Database
from core.attributes import Attributes
from core.ids import Ids
from core.subset import BLOCKS

# Such an id may as well be an age, a postcode or a country where it stands among other ids' attributes.
_AMBIGUOUS = re.compile(r"[\d.-]{1,5}|\D{1,2}")
# A message may have cut a longer id short.
QUOTED_LENGTH = 20


class Traces:
    def __init__(self, database: Database, whole: BothIds) -> None:
        self._database, self.whole = database, whole
        # The ids that are also looked for as values, such as a row's `manager` or a column's `author`.
        self.mentions = [text for texts in whole for text in texts if not _AMBIGUOUS.fullmatch(text)]
        self._quoted = [repr(text[:QUOTED_LENGTH])[1:-1] for texts in whole for text in texts]
        self._segments: list[StoredSegment] = []
        self._in_bundle: dict[int, bool] = {}

    def in_revision(self, revision: Revision) -> bool:
        """An id that a later segment has removed is still stored in an earlier one."""
        matrix = StoredMatrix.open(self._database, revision.id, self._segments)
        self._segments, whole = matrix.segments, self.ids_in(matrix)
        return any(_has(own.rows.ids, whole[0]) or _has(own.columns.ids, whole[1]) for own in matrix.segments)

    def ids_in(self, matrix: StoredMatrix) -> BothIds:
        """With a table's columns for the levels that name an erased id, or that only erased rows have."""
        if not (categories := [field for field in table_fields(matrix) or () if field.levels]):
            return self.whole
        # For each column: whether another row has a 1 in it, and whether an erased row has.
        is_used, erased = np.zeros((2, len(matrix.columns)), bool), matrix.rows.lookup(self.whole[0])
        for place in BLOCKS:
            rows, columns, values = matrix.block(*place)
            is_used[np.isin(rows[values > 0], erased).astype(int), columns[values > 0]] = True
        only_theirs = set(matrix.columns.texts(np.flatnonzero(is_used[1] & ~is_used[0])))
        levels = [
            column
            for field in categories
            for level, column in zip(field.levels, field.columns, strict=True)
            if column in only_theirs or level in self.mentions or field.name in self.whole[1]
        ]
        return self.whole[0], self.whole[1] + levels

    def in_stored_attributes(self, stored: StoredAttributes) -> bool:
        return self._in_attributes(stored.load(self._database), self.whole[stored.side == "columns"])

    def in_version(self, version: Row[Any]) -> bool:
        if version.bundle_id not in self._in_bundle:
            sides = zip(load_served(self._database, version).sides, self.whole, strict=True)
            self._in_bundle[version.bundle_id] = any(
                _has(side.ids, texts) or self._in_attributes(side.attributes, texts) for side, texts in sides
            )
        return self._in_bundle[version.bundle_id]

    def in_message(self, message: dict[str, Any]) -> bool:
        """For a warning or an error, which quotes the ids that it names."""
        detail = message["detail"]
        return any(
            len(start) >= QUOTED_LENGTH or re.search(rf"(?<!\w){re.escape(start)}(?!\w)", detail)
            for start in self._quoted
            if start in detail
        )

    def _in_attributes(self, attributes: Attributes | None, texts: list[str]) -> bool:
        return attributes is not None and without_ids(attributes, texts, self.mentions) is not attributes


def _has(ids: Ids, texts: list[str]) -> bool:
    return bool((ids.lookup(texts) >= 0).any())
