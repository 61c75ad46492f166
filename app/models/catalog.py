"""Which models and versions exist, and which version is live.

Whatever changes a model, or ends one of its jobs, first takes `lock_model`. One order of locking means
that Postgres never has a deadlock to break.
"""

from collections.abc import Sequence
from typing import Any

from sqlalchemy import Connection, Row, Select, delete, func, insert, select, update

from app.errors import Problem, not_found
from app.matrices.tables import matrices, revisions
from app.models.tables import models, versions
from app.storage.chunks import release
from app.storage.database import Database, lock, now

_OF_MODEL = (models.c.name.label("model"), models.c.live_version, models.c.pinned, models.c.follow)


def lock_model(connection: Connection, name: str) -> None:
    """The lock is on the name and not the row, so that it also covers a model that is about to be made."""
    lock(connection, f"model:{name}")


def select_models(matrix: str | None = None) -> Select[Any]:
    count = select(func.count()).where(versions.c.model_id == models.c.id).scalar_subquery()
    source = (
        select(matrices.c.name)
        .select_from(
            versions.outerjoin(revisions, revisions.c.id == versions.c.revision_id).outerjoin(matrices)
        )
        .where(versions.c.model_id == models.c.id)
        .where(versions.c.number == func.coalesce(models.c.live_version, models.c.last_version))
        .scalar_subquery()
    )
    query = select(models, count.label("versions"), source.label("matrix"))
    return query if matrix is None else query.where(source == matrix)


def select_versions() -> Select[Any]:
    return select(versions, *_OF_MODEL).join_from(versions, models)


def find_model(connection: Connection, name: str) -> Row[Any]:
    model = connection.execute(select_models().where(models.c.name == name)).first()
    if model is None:
        raise not_found("model", name)
    return model


def ensure_model(connection: Connection, name: str) -> Row[Any]:
    """Lock the model, making it if it is new."""
    lock_model(connection, name)
    if connection.scalar(select(models.c.id).where(models.c.name == name)) is None:
        connection.execute(
            insert(models).values(name=name, pinned=False, last_version=0, created_at=now(), updated_at=now())
        )
    return find_model(connection, name)


def read_version(database: Database, name: str, number: int | None) -> Row[Any]:
    with database.read() as connection:
        return find_version(connection, name, number)


def find_version(connection: Connection, name: str, number: int | None = None) -> Row[Any]:
    """A version by its number, or the live one."""
    wanted = models.c.live_version if number is None else number
    version = connection.execute(
        select_versions().where(models.c.name == name, versions.c.number == wanted)
    ).first()
    if version is not None:
        return version
    find_model(connection, name)
    if number is None:
        raise Problem(
            404,
            "no_live_version",
            f"Model {name!r} has no live version. Wait for its job to finish, or promote a version.",
        )
    raise Problem(404, "version_not_found", f"Model {name!r} has no version {number}.")


def version_by_id(connection: Connection, version_id: int) -> Row[Any] | None:
    return connection.execute(select_versions().where(versions.c.id == version_id)).first()


def live_version(connection: Connection, model_id: int) -> Row[Any] | None:
    return connection.execute(
        select_versions().where(models.c.id == model_id, versions.c.number == models.c.live_version)
    ).first()


def follows_entries(version: Any) -> bool:
    """Whether this version is live in a model whose answers follow its matrix's changes."""
    return version.number == version.live_version and bool(version.follow and version.follow["entries"])


def set_live(connection: Connection, model_id: int, number: int, pinned: bool) -> None:
    connection.execute(
        update(models)
        .where(models.c.id == model_id)
        .values(live_version=number, pinned=pinned, updated_at=now())
    )
    if pinned:
        connection.execute(
            update(versions)
            .where(versions.c.model_id == model_id, versions.c.number == number)
            .values(ever_pinned=True)
        )


def delete_versions(connection: Connection, version_ids: Sequence[int]) -> None:
    """Delete these versions. Their arrays are freed at the next `chunks.sweep`."""
    for version_id in version_ids:
        deleted = delete(versions).where(versions.c.id == version_id).returning(versions.c.bundle_id)
        release(connection, connection.scalars(deleted).all())


def delete_model(connection: Connection, model_id: int) -> None:
    owned = connection.scalars(select(versions.c.id).where(versions.c.model_id == model_id)).all()
    delete_versions(connection, owned)
    connection.execute(delete(models).where(models.c.id == model_id))
