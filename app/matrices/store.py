"""The database's records of matrices and revisions: finding, adding, holding and dropping them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

from sqlalchemy import Connection, bindparam, delete, insert, select, update
from sqlalchemy.exc import SQLAlchemyError

from app.background import Signal
from app.errors import Problem, not_found
from app.http.dependencies import Paging
from app.matrices.readers.options import Kind
from app.matrices.tables import events, matrices, revision_holds, revision_segments, revisions
from app.storage import database as db
from app.storage.chunks import release
from app.storage.idempotency import Idempotency

_REVISIONS = select(revisions, matrices.c.name).select_from(revisions.outerjoin(matrices))
_NEWEST = revisions.c.number == matrices.c.revision
# Every change runs these, and building a statement costs more than running it.
_NAMED = _REVISIONS.where(matrices.c.name == bindparam("name"))
_FIND_NEWEST, _FIND_NUMBER = _NAMED.where(_NEWEST), _NAMED.where(revisions.c.number == bindparam("number"))
_FIND_ID = _REVISIONS.where(revisions.c.id == bindparam("id"))
_SEGMENT_IDS = (
    select(revision_segments.c.bundle_id)
    .where(revision_segments.c.revision_id == bindparam("id"))
    .order_by(revision_segments.c.position)
)
_INSERT = insert(revisions).values(created_at=db.now()).returning(revisions.c.id)
_OTHERS = revision_segments.alias()
_UNSHARED_SEGMENTS = select(revision_segments.c.bundle_id).where(
    revision_segments.c.revision_id == bindparam("revision_id"),
    ~select(_OTHERS)
    .where(
        _OTHERS.c.bundle_id == revision_segments.c.bundle_id,
        _OTHERS.c.revision_id != revision_segments.c.revision_id,
    )
    .exists(),
)
_DELETE_REVISION = (
    delete(revision_segments).where(revision_segments.c.revision_id == bindparam("revision_id")),
    delete(revisions).where(revisions.c.id == bindparam("revision_id")),
)
VALUE_WARNINGS = ("all_values_equal",)
# A hold on a revision expires after this long, in case its reader has died.
HOLD_SECONDS = 3600
# Sent with the matrix's name after any change but events, before its request is answered. A listener
# may block. It reaches this process only, and others find out by polling.
matrix_changed: Signal[[str]] = Signal()


@dataclass(frozen=True)
class Revision:
    """A row of `revisions`. `matrix_id` and `name` are None once the matrix has been deleted."""

    id: int
    matrix_id: int | None
    name: str | None
    number: int
    change: str
    rows: int
    columns: int
    entries: int
    summary: dict[str, Any]
    report: dict[str, Any]
    created_at: float
    events: int | None = None
    events_through: int = 0

    @property
    def kind(self) -> Kind:
        """Revisions that were stored before there were kinds hold values."""
        return self.summary.get("kind", "values")

    @property
    def observations(self) -> int:
        """Revisions that were stored before observations were kept have one for each entry."""
        return self.summary.get("observations", self.entries)

    @property
    def symmetric(self) -> bool:
        """A symmetric matrix stores both directions of a pair. Only `entries` counts them both."""
        return self.summary.get("symmetric", False)

    @property
    def pairs(self) -> int:
        return sum(self.summary["distribution"]["values"]["counts"]) if self.symmetric else self.entries

    @property
    def stored_observations(self) -> int:
        return self.entries + (self.observations - self.pairs) * (1 + self.symmetric)

    def on_both_sides(self, whole: tuple[list[str], list[str]]) -> tuple[list[str], list[str]]:
        """In a symmetric matrix, an id that is named as a row is a column too, and the other way round."""
        both = list(dict.fromkeys([*whole[0], *whole[1]]))
        return (both, both) if self.symmetric else whole

    @property
    def actions(self) -> dict[str, int]:
        return self.summary.get("actions", {})

    @property
    def value_warnings(self) -> list[dict[str, Any]]:
        """The warnings about the entries themselves, as opposed to the file or request that brought them."""
        return [each for each in self.report.get("warnings", []) if each["code"] in VALUE_WARNINGS]


@dataclass(frozen=True)
class Draft:
    """The description of a revision that is not published yet."""

    change: str
    rows: int
    columns: int
    entries: int
    summary: dict[str, Any]
    report: dict[str, Any] = field(default_factory=dict)
    # If it compacts the log, the number of events. They directly follow those of the revision before it.
    events: int | None = None


class Overtaken(Exception):
    """Another change was published first, so this one must be worked out again on top of it."""


def lock_revisions(connection: Connection) -> None:
    """Take the lock that guards adding, dropping and starting to use a revision.

    Keep the transaction small.
    """
    db.lock(connection, "revisions")


def find_revision(
    connection: Connection, name: str, number: int | None = None, lock: bool = False
) -> Revision:
    """A matrix's revision, by default its newest. With `lock`, it stays until the transaction ends."""
    if lock:
        lock_revisions(connection)
    query = _FIND_NEWEST if number is None else _FIND_NUMBER
    row = connection.execute(query, {"name": name, "number": number}).first()
    if row is not None:
        return Revision(**row._mapping)
    if not exists(connection, name):
        raise not_found("matrix", name)
    raise Problem(404, "revision_not_found", f"Matrix {name!r} has no revision {number}.")


def revision_by_id(connection: Connection, revision_id: int) -> Revision:
    row = connection.execute(_FIND_ID, {"id": revision_id}).first()
    if row is None:
        raise Problem(409, "data_deleted", "The matrix, or this revision of it, has been deleted.")
    return Revision(**row._mapping)


def exists(connection: Connection, name: str) -> bool:
    return connection.scalar(select(matrices.c.id).where(matrices.c.name == name)) is not None


def require_free(connection: Connection, name: str) -> None:
    if exists(connection, name):
        raise Problem(
            409,
            "name_taken",
            f"There is already a matrix {name!r}. Choose another name, or add this file's entries to it "
            f"with POST /v1/matrices/{name}/entries.",
        )


def segment_ids(connection: Connection, revision_id: int) -> list[int]:
    return list(connection.scalars(_SEGMENT_IDS, {"id": revision_id}))


def list_matrices(connection: Connection, paging: Paging) -> tuple[list[Revision], str | None]:
    rows, cursor = paging.fetch(connection, _REVISIONS.where(_NEWEST), revisions.c.matrix_id)
    return [Revision(**row._mapping) for row in rows], cursor


def list_revisions(connection: Connection, name: str, paging: Paging) -> tuple[list[Revision], str | None]:
    own = revisions.c.matrix_id == find_revision(connection, name).matrix_id
    rows, cursor = paging.fetch(connection, _REVISIONS.where(own), revisions.c.number)
    return [Revision(**row._mapping) for row in rows], cursor


def create_matrix(connection: Connection, name: str, draft: Draft, bundle_id: int) -> Revision:
    lock_revisions(connection)
    require_free(connection, name)
    created = connection.execute(insert(matrices).values(name=name, revision=1).returning(matrices.c.id))
    return _insert(connection, created.scalar_one(), 1, draft, [bundle_id])


def add_revision(connection: Connection, base: Revision, draft: Draft, bundle_ids: Sequence[int]) -> Revision:
    """Publish the revision after `base`, or raise `Overtaken` if `base` is no longer the newest."""
    lock_revisions(connection)
    unchanged = (matrices.c.id == base.matrix_id) & (matrices.c.revision == base.number)
    # After a failover or a restore, the same number may be another revision's.
    unchanged &= select(revisions.c.id).where(revisions.c.id == base.id).exists()
    number = base.number + 1
    moved: dict[str, Any] = (
        {"folded": matrices.c.folded + draft.events} if draft.events else {"last_change": number}
    )
    if draft.summary.get("kind", "values") != base.kind:
        # Events that came during this change were checked against the old kind, so they count as before it.
        moved["folded"] = matrices.c.logged
    swap = update(matrices).where(unchanged).values(revision=number, **moved).returning(matrices.c.folded)
    folded = connection.scalar(swap)
    if folded is None:
        raise Overtaken
    if not draft.events:
        # This change may erase an id, which the log must then not hold either.
        connection.execute(
            delete(events).where(events.c.matrix_id == base.matrix_id, events.c.through <= folded)
        )
    return _insert(connection, base.matrix_id, number, draft, bundle_ids, folded)


def add_unlisted(connection: Connection, number: int, draft: Draft, bundle_id: int) -> Revision:
    """Add a revision that belongs to no matrix. Something must refer to it by the commit, or it is pruned."""
    lock_revisions(connection)
    return _insert(connection, None, number, draft, [bundle_id])


def revert(connection: Connection, name: str, number: int) -> Revision:
    """Add a revision with an old one's segments, so that revision numbers only ever grow."""
    old = find_revision(connection, name, number, lock=True)
    newest = find_revision(connection, name)
    return add_revision(connection, newest, _reverting(old), segment_ids(connection, old.id))


def list_before_newest(connection: Connection, matrix: Revision, unlisted: Sequence[Revision]) -> Revision:
    """Add these revisions to the matrix, and after them its newest entries again. Returns the newest."""
    newest = find_revision(connection, matrix.name or "", lock=True)
    for number, each in enumerate(unlisted, newest.number + 1):
        place = {"matrix_id": newest.matrix_id, "number": number, "events_through": each.events_through}
        connection.execute(update(revisions).where(revisions.c.id == each.id).values(place))
    if not unlisted:
        return newest
    number = newest.number + len(unlisted) + 1
    own = update(matrices).where(matrices.c.id == newest.matrix_id)
    connection.execute(own.values(revision=number, last_change=number))
    bundle_ids = segment_ids(connection, newest.id)
    return _insert(
        connection, newest.matrix_id, number, _reverting(newest), bundle_ids, newest.events_through
    )


def _reverting(old: Revision) -> Draft:
    report = {"reverted_to": old.number, "warnings": old.value_warnings}
    return Draft("revert", old.rows, old.columns, old.entries, old.summary, report)


def drop_revisions(connection: Connection, revision_ids: Sequence[int]) -> list[int]:
    """Delete revisions, and return the bundles that no revision uses any more."""
    released: list[int] = []
    for revision_id in revision_ids:
        given = {"revision_id": revision_id}
        released += (own := connection.scalars(_UNSHARED_SEGMENTS, given).all())
        for statement in _DELETE_REVISION:
            connection.execute(statement, given)
        release(connection, own)
    return released


def _insert(
    connection: Connection,
    matrix_id: int | None,
    number: int,
    draft: Draft,
    bundle_ids: Sequence[int],
    events_through: int = 0,
) -> Revision:
    place = {"matrix_id": matrix_id, "number": number, "events_through": events_through}
    revision_id = connection.execute(_INSERT, vars(draft) | place).scalar_one()
    connection.execute(
        insert(revision_segments),
        [
            {"revision_id": revision_id, "position": position, "bundle_id": bundle_id}
            for position, bundle_id in enumerate(bundle_ids)
        ],
    )
    return revision_by_id(connection, revision_id)


def remember(connection: Connection, idempotency: Idempotency, content: str, revision: Revision) -> None:
    """Store the answer for a repeated request, without the parts that may quote erasable ids."""
    report = {name: count for name, count in revision.report.items() if name not in ("warnings", "read_as")}
    summary: dict[str, Any] = revision.summary | {"read_as": {}, "corner": None}
    idempotency.record(connection, content, vars(replace(revision, summary=summary, report=report)))


def recall(connection: Connection, idempotency: Idempotency, content: str) -> Revision | None:
    """Return the revision that an earlier request with this Idempotency-Key made, if there was one."""
    answer = idempotency.replay(connection, content)
    if answer is None:
        return None
    row = connection.execute(select(revisions).where(revisions.c.id == answer["id"])).first()
    return Revision(**answer | ({"summary": row.summary, "report": row.report} if row else {}))


IS_HELD = (
    select(revision_holds.c.id)
    .where(revision_holds.c.revision_id == revisions.c.id, revision_holds.c.expires_at > db.now())
    .exists()
)


@contextmanager
def holding(database: db.Database, revision_id: int) -> Iterator[None]:
    """Keep a revision from being pruned while it is read. Under a stream of events, it is old in seconds.

    A request to delete it still does so. If the disk is too full to record the hold, reading goes on.
    """
    hold = None
    new = insert(revision_holds).values(revision_id=revision_id, expires_at=db.now() + HOLD_SECONDS)
    with suppress(SQLAlchemyError):
        with database.write() as connection:
            lock_revisions(connection)
            revision_by_id(connection, revision_id)
            made = connection.scalar(new.returning(revision_holds.c.id))
        hold = made
    try:
        yield
    finally:
        with suppress(SQLAlchemyError), database.write() as connection:
            connection.execute(delete(revision_holds).where(revision_holds.c.id == hold))
