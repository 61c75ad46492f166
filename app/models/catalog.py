"""Models and versions in the database: which exist, which is live, and how one is stored and loaded.

A version has its manifest in a row, and its named arrays in a bundle of chunks.

Whatever changes a model, or ends one of its jobs, first takes `lock_model`. One order of locking means
that Postgres never has a deadlock to break.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from sqlalchemy import Connection, Row, Select, delete, func, insert, select, update

from app.errors import Problem, not_found
from app.matrices.tables import matrices, revisions
from app.models.tables import models, versions
from app.settings import Settings
from app.storage.chunks import Receipt, publish, read_arrays, release, staging
from app.storage.database import Database, lock, now
from core.errors import EngineError
from core.model import Model
from core.version import Version, pack, served_model, served_names, unpack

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


@dataclass(frozen=True)
class StagedVersion:
    """A version whose arrays are written. Nobody can read it until `add_version` commits."""

    manifest: dict[str, Any]
    arrays: list[str]
    receipt: Receipt


@contextmanager
def staged_version(
    database: Database,
    settings: Settings,
    version: Version,
    extra_arrays: Mapping[str, np.ndarray] | None = None,
) -> Iterator[StagedVersion]:
    """Write the arrays in short transactions. They are discarded if the block fails."""
    manifest, arrays = pack(version)
    arrays |= extra_arrays or {}
    with staging(database, settings.staging_lease_seconds) as staged:
        staged.write_all(arrays)
        yield StagedVersion(manifest, sorted(arrays), staged.seal())


def add_version(
    connection: Connection, model_id: int, staged: StagedVersion, parent: int | None, **origin: Any
) -> int:
    """Publish a staged version, with the columns in `origin`, under the model's lock. Gives its number."""
    number: int = connection.execute(
        update(models)
        .where(models.c.id == model_id)
        .values(last_version=models.c.last_version + 1, updated_at=now())
        .returning(models.c.last_version)
    ).scalar_one()
    connection.execute(
        insert(versions).values(
            model_id=model_id,
            number=number,
            parent=parent,
            ever_pinned=False,
            bundle_id=publish(connection, staged.receipt),
            created_at=now(),
            arrays=staged.arrays,
            manifest=staged.manifest,
            **origin,
        )
    )
    return number


def import_version(
    database: Database,
    settings: Settings,
    name: str,
    version: Version,
    promote: bool = True,
    extra_arrays: Mapping[str, np.ndarray] | None = None,
) -> Row[Any]:
    """Store a version made elsewhere, making the model if it is new. A pinned version stays live."""
    with staged_version(database, settings, version, extra_arrays) as staged, database.write() as connection:
        model = ensure_model(connection, name)
        number = add_version(connection, model.id, staged, parent=None, summary={})
        if promote and not model.pinned:
            set_live(connection, model.id, number, pinned=False)
        return find_version(connection, name, number)


def load_served(database: Database, row: Row[Any]) -> Model:
    """Load only the model that answers requests. A refitted version also stores its held-out model."""
    with _readable(row):
        return served_model(row.manifest, read_arrays(database, row.bundle_id, served_names(row.manifest)))


def load_version(database: Database, row: Row[Any]) -> Version:
    with _readable(row):
        return unpack(row.manifest, read_arrays(database, row.bundle_id, row.arrays))


@contextmanager
def _readable(row: Row[Any]) -> Iterator[None]:
    try:
        yield
    except EngineError as error:
        detail = f"Version {row.number} of model {row.model!r} cannot be read. {error.detail}"
        raise Problem(500, "corrupt_data", detail) from error
