"""Named arrays in the database, cut into checksummed chunks.

A *bundle* is a set of arrays that appears, and goes, as one. It is written in short transactions while
*staged* under a lease, *published* in the small transaction that makes it reachable, *released* in the one
that makes it unreachable, and then swept.
"""

import logging
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import xxhash
from sqlalchemy import Connection, Row, bindparam, delete, func, insert, select, tuple_, update
from sqlalchemy.exc import SQLAlchemyError

from app.background import repeating
from app.errors import Problem
from app.storage.database import Database, now
from app.storage.tables import bundles, chunks

FORMAT = 1
CHUNK_BYTES = 4 * 1024**2
TRANSACTION_BYTES = 16 * 1024**2
CHUNKS_PER_DELETE = 500
# Built once, since building a statement costs more than running it.
_RELEASE = update(bundles).where(bundles.c.id == bindparam("bundle_id")).values(state="released")
_READABLE = (
    select(chunks).join(bundles).where(bundles.c.state != "released").execution_options(binary_rows=True)
)
_CHUNK = _READABLE.where(*(chunks.c[key] == bindparam(key) for key in ("bundle_id", "name", "part")))
_FIRST_CHUNKS = _READABLE.where(
    chunks.c.bundle_id.in_(bindparam("bundle_ids", expanding=True)),
    chunks.c.name.in_(bindparam("names", expanding=True)),
    chunks.c.part == 0,
)

logger = logging.getLogger(__name__)


class CorruptChunk(Problem):
    """Stored bytes are not the ones that were written."""


class BundleGone(Problem):
    """The arrays were deleted, or their staging lapsed, while they were in use."""


@dataclass(frozen=True)
class Receipt:
    """All that another process needs to publish a bundle that has been written in full."""

    bundle_id: int
    chunk_count: int


def chunks_of(name: str, array: np.ndarray) -> Iterator[dict[str, Any]]:
    """The rows of `chunks` that hold a copy of the array, less their bundle's id."""
    if array.dtype.kind not in "biuf":
        raise TypeError(f"Only numbers can be stored, and {name!r} is {array.dtype}.")
    dtype = array.dtype.newbyteorder("<")
    shape = ",".join(map(str, array.shape))
    raw = np.ascontiguousarray(array, dtype).reshape(-1).view(np.uint8)
    for part, start in enumerate(range(0, max(len(raw), 1), CHUNK_BYTES)):
        data = raw[start : start + CHUNK_BYTES].tobytes()
        yield {
            "name": name,
            "part": part,
            "format": FORMAT,
            "dtype": dtype.str,
            "shape": shape,
            "checksum": _checksum(name, part, dtype.str, shape, data),
            "data": data,
        }


class Staging:
    """A bundle being written. Small arrays share a transaction; `seal` writes what is left."""

    def __init__(self, database: Database, lease_seconds: float) -> None:
        self._database = database
        self._lease_seconds = lease_seconds
        self._pending: list[dict[str, Any]] = []
        self._pending_bytes = 0
        self._written = 0
        self._written_bytes = 0
        self._lock = threading.Lock()
        with database.write() as connection:
            self.bundle_id: int = connection.execute(
                insert(bundles)
                .values(state="staged", lease_until=now() + lease_seconds)
                .returning(bundles.c.id)
            ).scalar_one()

    def write(self, name: str, array: np.ndarray) -> None:
        """Add an array of numbers. It is copied, and several threads may call this at once."""
        for chunk in chunks_of(name, array):
            with self._lock:
                self._pending.append(chunk | {"bundle_id": self.bundle_id})
                self._pending_bytes += len(chunk["data"])
                if self._pending_bytes >= TRANSACTION_BYTES:
                    self._flush()

    def write_all(self, arrays: Mapping[str, np.ndarray]) -> None:
        for name, array in arrays.items():
            self.write(name, array)

    def seal(self) -> Receipt:
        """Make everything durable. Call it before opening the transaction that publishes."""
        with self._lock:
            self._flush()
            return Receipt(self.bundle_id, self._written)

    def renew(self, connection: Connection) -> None:
        renewed = connection.execute(
            update(bundles)
            .where(bundles.c.id == self.bundle_id, bundles.c.state == "staged")
            .values(lease_until=now() + self._lease_seconds)
        )
        if not renewed.rowcount:
            raise _lapsed()

    def _flush(self) -> None:
        if not self._pending:
            return
        self._written_bytes += self._pending_bytes
        # SQLite writes each byte twice, and needs room in its log even to delete. Were the disk filled to
        # the last byte, this bundle could not be taken back, nor any job's failure be recorded.
        self._database.require_space(
            2 * self._pending_bytes + min(self._written_bytes, 3 * TRANSACTION_BYTES)
        )
        with self._database.write() as connection:
            self.renew(connection)
            connection.execute(insert(chunks), self._pending)
        self._written += len(self._pending)
        self._pending, self._pending_bytes = [], 0


@contextmanager
def staging(database: Database, lease_seconds: float) -> Iterator[Staging]:
    """Stage a bundle, renewing its lease while the block runs, and discarding it if the block fails."""
    staged = Staging(database, lease_seconds)

    def keep_lease() -> None:
        # If the lease is really lost, the next write or the publication says so.
        with suppress(SQLAlchemyError, BundleGone), database.write() as connection:
            staged.renew(connection)

    with repeating("renewal of a staging lease", lease_seconds / 3, keep_lease):
        try:
            yield staged
        except BaseException:
            discard(database, staged.bundle_id)
            raise


def publish(connection: Connection, receipt: Receipt) -> int:
    """Keep the bundle, in the transaction that stores the reference to it. Returns its id."""
    claimed = connection.execute(
        update(bundles)
        .where(bundles.c.id == receipt.bundle_id, bundles.c.state == "staged")
        .values(state="published", lease_until=None)
    )
    stored = connection.scalar(select(func.count()).where(chunks.c.bundle_id == receipt.bundle_id))
    if not claimed.rowcount or stored != receipt.chunk_count:
        raise _lapsed()
    return receipt.bundle_id


def release(connection: Connection, bundle_ids: Iterable[int]) -> None:
    """Give bundles up, in the transaction that drops the last reference. `sweep` frees their bytes."""
    for bundle_id in sorted(bundle_ids):
        connection.execute(_RELEASE, {"bundle_id": bundle_id})


def discard(database: Database, bundle_id: int) -> None:
    """Drop a bundle that is still staged. If the database is down, its lease lapses instead."""
    try:
        with database.write() as connection:
            connection.execute(
                update(bundles)
                .where(bundles.c.id == bundle_id, bundles.c.state == "staged")
                .values(state="released")
            )
        sweep(database)
    except SQLAlchemyError:
        logger.warning("Staged data was left for a later sweep.", extra={"bundle": bundle_id})


def sweep(database: Database) -> int:
    """Delete released bundles and lapsed staging, a little in each transaction. Returns how many."""
    lapsed = (bundles.c.state == "staged") & (bundles.c.lease_until < now())
    with database.read() as connection:
        candidates = connection.scalars(
            select(bundles.c.id).where((bundles.c.state == "released") | lapsed)
        ).all()
    for bundle_id in candidates:
        doomed = (bundles.c.id == bundle_id) & ((bundles.c.state == "released") | lapsed)
        while True:
            with database.write() as connection:
                # Checked again under the row's lock: its writer may have renewed or published it since.
                if not connection.execute(update(bundles).where(doomed).values(state="released")).rowcount:
                    break
                if not _delete_some_chunks(connection, bundle_id):
                    connection.execute(delete(bundles).where(bundles.c.id == bundle_id))
                    break
    if candidates:
        database.erase_freed_space()
    return len(candidates)


def delete_released(connection: Connection) -> None:
    """What a sweep does, but all within this transaction, for data that must be gone once it commits."""
    released = update(bundles).where(bundles.c.state == "released").values(state="released")
    for bundle_id in connection.scalars(released.returning(bundles.c.id)).all():
        connection.execute(delete(chunks).where(chunks.c.bundle_id == bundle_id))
        connection.execute(delete(bundles).where(bundles.c.id == bundle_id))


def _delete_some_chunks(connection: Connection, bundle_id: int) -> bool:
    """Delete only a few chunks, since SQLite overwrites every byte. Returns whether any are left."""
    own = chunks.c.bundle_id == bundle_id
    sizes = connection.execute(
        select(chunks.c.name, chunks.c.part, func.length(chunks.c.data)).where(own)
    ).all()
    batch, total = [], 0
    for name, part, size in sizes[:CHUNKS_PER_DELETE]:
        if total < TRANSACTION_BYTES:
            batch.append((name, part))
            total += size
    connection.execute(delete(chunks).where(own, tuple_(chunks.c.name, chunks.c.part).in_(batch)))
    return len(batch) < len(sizes)


def read_array(database: Database, bundle_id: int, name: str) -> np.ndarray:
    return read_arrays(database, bundle_id, [name])[name]


def read_arrays(
    database: Database, bundle_id: int, names: Iterable[str] | None = None
) -> dict[str, np.ndarray]:
    """The named arrays, or all of them, checked against their checksums. Each is a writable copy."""
    with database.read() as connection:
        if names is None:
            _require_bundle(connection, bundle_id)
            stored = select(chunks.c.name).where(chunks.c.bundle_id == bundle_id).distinct()
            names = sorted(connection.scalars(stored))
        return {name: _assemble(connection, _read_chunk(connection, bundle_id, name, 0)) for name in names}


def read_bundles(
    connection: Connection, bundle_ids: Sequence[int], names: Sequence[str]
) -> dict[int, dict[str, np.ndarray]]:
    """Those of the named arrays that each bundle still has. One query fetches all the small ones."""
    found: dict[int, dict[str, np.ndarray]] = {bundle_id: {} for bundle_id in bundle_ids}
    for row in connection.execute(_FIRST_CHUNKS, {"bundle_ids": bundle_ids, "names": names}).all():
        first = _checked(row, row.bundle_id, row.name, 0)
        found[first.bundle_id][first.name] = _assemble(connection, first)
    return found


def _require_bundle(connection: Connection, bundle_id: int) -> None:
    if connection.scalar(select(bundles.c.state).where(bundles.c.id == bundle_id)) in (None, "released"):
        raise BundleGone(409, "data_deleted", "The data was deleted while it was being read. Try again.")


def _assemble(connection: Connection, first: Row[Any]) -> np.ndarray:
    array = np.empty([int(size) for size in first.shape.split(",") if size], first.dtype)
    raw = array.reshape(-1).view(np.uint8)
    part = filled = 0
    while filled < len(raw):
        data = _read_chunk(connection, first.bundle_id, first.name, part).data if part else first.data
        raw[filled : filled + len(data)] = np.frombuffer(data, np.uint8)
        part, filled = part + 1, filled + len(data)
    return array


def _read_chunk(connection: Connection, bundle_id: int, name: str, part: int) -> Row[Any]:
    chunk = connection.execute(_CHUNK, {"bundle_id": bundle_id, "name": name, "part": part}).first()
    if chunk is None:
        _require_bundle(connection, bundle_id)
    return _checked(chunk, bundle_id, name, part)


def _checked(chunk: Row[Any] | None, bundle_id: int, name: str, part: int) -> Row[Any]:
    if chunk is None:
        fault = "is missing"
    elif chunk.format != FORMAT:
        fault = f"has format {chunk.format}, and this release reads format {FORMAT}"
    elif chunk.checksum != _checksum(name, part, chunk.dtype, chunk.shape, chunk.data):
        fault = "fails its checksum"
    else:
        return chunk
    raise CorruptChunk(
        500,
        "corrupt_data",
        f"Stored data is damaged: chunk {part} of {name!r} in bundle {bundle_id} {fault}. "
        "Restore a backup, or upload or train again.",
    )


def _checksum(name: str, part: int, dtype: str, shape: str, data: bytes) -> str:
    digest = xxhash.xxh3_64(f"{name}|{part}|{dtype}|{shape}|".encode())
    digest.update(data)
    return digest.hexdigest()


def _lapsed() -> BundleGone:
    return BundleGone(
        503, "staging_lapsed", "Writing stalled for too long, so nothing was stored. Try again."
    )


SMALL_BYTES = 1024**2

_IDS = bindparam("bundle_ids", expanding=True, type_=bundles.c.id.type)
_ADD_BUNDLE = insert(bundles).values(state="published").returning(bundles.c.id)
_SIZE = select(func.sum(func.length(chunks.c.data))).where(chunks.c.bundle_id.in_(_IDS))
_DELETES = delete(chunks).where(chunks.c.bundle_id.in_(_IDS)), delete(bundles).where(bundles.c.id.in_(_IDS))


class SmallBundle:
    """A bundle whose arrays wait in memory, and are written in the transaction that adds the reference.

    That saves the transactions of staging and sweeping, each of which waits for the disk.
    """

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
