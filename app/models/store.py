"""A version in the database: its manifest in a row, and its named arrays in a bundle of chunks."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from sqlalchemy import Connection, Row, insert, update

from app.errors import Problem
from app.models.catalog import ensure_model, find_version, set_live
from app.models.tables import models, versions
from app.settings import Settings
from app.storage.chunks import Receipt, publish, read_arrays, staging
from app.storage.database import Database, now
from core.errors import EngineError
from core.model import Model
from core.version import Version, pack, served_model, served_names, unpack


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
