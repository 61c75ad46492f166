"""The entries that a version was trained on, indexed by row or by column and cached with the version.

`known_entries` and `known_history` decide how much of them a read key's request may use.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sqlalchemy import Row

from app.keys import Role
from app.matrices.revisions.stored import StoredMatrix
from app.models.served import Served
from app.storage.chunks import read_arrays
from app.storage.database import Database
from core.actions import NEGATIVE
from core.changes import Changes
from core.entries import Entries, take
from core.history import History, Log
from core.ids import SHARD_SHIFT, SHARDS
from core.model import AXES, Axis, Model, opposite, oriented
from core.queries.known import EntryIndex, KnownShards, index_known

# An imported version has no revision, so it keeps the pairs that came with it under these names.
KNOWN_ARRAYS = ("known/starts", "known/columns")
# With a ranker, it also keeps each pair's strength.
STRENGTHS_ARRAY = "known/strengths"
# With a ranker that reads their order, it keeps the observations: with strengths, and times from the newest.
LOG_ARRAYS = tuple(f"known/log/{name}" for name in ("rows", "columns", "strengths", "times"))
# A revision with more observations is indexed a shard at a time, as its ids are asked for.
MOST_INDEXED_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class _Revision:
    """A stored matrix, with the size that the cache counts it at."""

    matrix: StoredMatrix

    @property
    def nbytes(self) -> int:
        # Each id also has a count and a place in the upload order.
        return sum(ids.nbytes + 16 * len(ids) for ids in (self.matrix.rows, self.matrix.columns))


def known_pairs(database: Database, served: Served, axis: Axis, position: int) -> EntryIndex | None:
    """An index that covers `position`. None for a version that was imported without its pairs."""
    side = AXES.index(axis)
    if served.overlay:
        return served.overlay.known(side, position)
    if served.revision_id is None:
        return _imported(database, served, axis)
    shard = int(served.model.sides[side].ids.hashes[position]) >> SHARD_SHIFT
    return known_index(database, served, side, shard)


def known_index(database: Database, served: Served, side: int, shard: int) -> EntryIndex:
    """An index of the version's revision that covers this shard."""
    matrix, axis = stored_revision(database, served), AXES[side]
    shards = range(shard, shard + 1) if matrix.observation_count > MOST_INDEXED_AT_ONCE else range(SHARDS)
    return served.derived(("known", axis, shards), lambda: index_known(matrix, served.model, axis, shards))


def stored_revision(database: Database, served: Served) -> StoredMatrix:
    revision_id = served.revision_id
    assert revision_id is not None
    return served.derived("revision", lambda: _Revision(StoredMatrix.open(database, revision_id))).matrix


def known_shards(database: Database, version: Row[Any], model: Model) -> KnownShards:
    """Reads the known entries a shard of rows at a time, for one pass over all rows. Nothing is cached."""
    if version.revision_id is None:
        imported = _read_imported(database, version)
        return lambda shard: imported
    matrix = StoredMatrix.open(database, version.revision_id)
    return lambda shard: index_known(matrix, model, "row", [shard])


def known_entries(
    known: EntryIndex, served: Served, axis: Axis, position: int, role: Role
) -> tuple[np.ndarray, np.ndarray]:
    """An id's stored positions and values. A read key gets the model's estimates in place of the values.

    So does any key if the version was imported, since an export holds no values.
    Anything that is computed from a stored value gives it away, since a caller can send guesses in
    `known` until the answers match.
    """
    others, values = known.of(position)
    served.ready(opposite(axis), others)
    if values is None or role == "read":
        served.ready(axis, np.array([position]))
        values = served.model.predict(*oriented(axis, np.full(len(others), position), others))
    return others, values


def known_history(known: EntryIndex, served: Served, axis: Axis, position: int, role: Role) -> History:
    """As `known_entries`, with strengths and in order.

    For a read key, every interaction has a strength of 1, unless it was rejected. Scores would give away the
    order and the times of the stored ones, so those are one basket. Only what a following model has taken in
    since it was trained comes after them in order.
    """
    ranker = served.model.ranker
    assert ranker is not None
    if role == "write":
        return known.history(position, ranker)
    if served.model.has_values:
        others, values = known_entries(known, served, axis, position, role)
        history = History(others, ranker.signal.strength(values))
    else:
        others, strengths, _ = replace(known, observed=None).history(position, ranker)
        history = History(others, np.where(strengths < 0, NEGATIVE, 1).astype(np.float32))
    if not (served.overlay and axis == "row" and ranker.reads_order):
        return history
    later, order = served.overlay.later(position), np.argsort(others)
    later = take(later, np.isin(later.columns, others))
    _, log = Log.of(
        later._replace(values=history.strengths[order[others.searchsorted(later.columns, sorter=order)]])
    )
    return history._replace(
        log=take(history.ordered, ~np.isin(history.ordered.columns, log.columns)).followed_by(log)
    )


def _imported(database: Database, served: Served, axis: Axis) -> EntryIndex | None:
    by_row = served.derived(("known", "row"), lambda: _read_imported(database, served))
    if by_row is None or axis == "row":
        return by_row
    return served.derived(("known", "column"), lambda: by_row.transposed(len(served.model.columns.ids)))


def _read_imported(database: Database, version: Row[Any] | Served) -> EntryIndex | None:
    if not (
        names := [name for name in (*KNOWN_ARRAYS, STRENGTHS_ARRAY, *LOG_ARRAYS) if name in version.arrays]
    ):
        return None
    arrays = read_arrays(database, version.bundle_id, names)
    log = [arrays[name] for name in LOG_ARRAYS if name in arrays]
    observed = Changes.of(Entries(*log[:3]), log[3]) if log else None
    starts, columns = (arrays[name] for name in KNOWN_ARRAYS)
    return EntryIndex(0, starts, columns, None, arrays.get(STRENGTHS_ARRAY), observed)
