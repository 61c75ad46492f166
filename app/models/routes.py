"""Routes that list, describe and promote models and their versions."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import FastAPI, Request

from app.background import repeating
from app.http.conventions import Name, NamePath, NumberPath
from app.http.dependencies import DatabaseDep, Page, PagingDep
from app.http.routing import access, guarded_router
from app.matrices.events.log import events_logged
from app.matrices.store import matrix_changed
from app.models import catalog
from app.models.cache import ModelCache
from app.models.parameters import VersionQuery
from app.models.schemas import LiveBody, ModelOut, TracedVersion, VersionOut
from app.models.tables import models, versions

router = guarded_router("models")


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[None]:
    app.state.cache = cache = ModelCache(app.state.database, app.state.settings.cache_bytes)
    with (
        repeating("model refresh", app.state.settings.refresh_seconds, cache.refresh_stale),
        events_logged.calling(cache.note_events),
        matrix_changed.calling(cache.note_change),
    ):
        yield


@router.get("/v1/models", summary="List models")
@access("read")
def list_models(database: DatabaseDep, paging: PagingDep, matrix: Name | None = None) -> Page[ModelOut]:
    with database.read() as connection:
        rows, cursor = paging.fetch(connection, catalog.select_models(matrix), models.c.id)
    return Page(items=[ModelOut.of(row) for row in rows], next=cursor)


@router.get("/v1/models/{name}", summary="Describe a model")
@access("read")
def describe_model(name: NamePath, database: DatabaseDep, version: VersionQuery = None) -> ModelOut:
    """`version` in the answer is the one asked for, or else the live one."""
    with database.read() as connection:
        model = ModelOut.of(catalog.find_model(connection, name))
        if version is not None:
            model.version = catalog.find_version(connection, name, version).number
    return model


@router.get("/v1/models/{name}/versions", summary="List a model's versions")
@access("read")
def list_versions(name: NamePath, database: DatabaseDep, paging: PagingDep) -> Page[VersionOut]:
    """Oldest first."""
    with database.read() as connection:
        query = catalog.select_versions().where(models.c.id == catalog.find_model(connection, name).id)
        rows, cursor = paging.fetch(connection, query, versions.c.number)
    return Page(items=[VersionOut.of(row) for row in rows], next=cursor)


@router.get("/v1/models/{name}/versions/{n}", summary="Describe a version")
@access("read")
def describe_version(name: NamePath, n: NumberPath, database: DatabaseDep) -> TracedVersion:
    with database.read() as connection:
        return TracedVersion.of(catalog.find_version(connection, name, n))


@router.put("/v1/models/{name}/live", summary="Promote a version, or roll back")
def put_live(name: NamePath, body: LiveBody, request: Request, database: DatabaseDep) -> ModelOut:
    """This server answers from the version at once, and any other within a second."""
    cache: ModelCache = request.app.state.cache
    with database.read() as connection:
        catalog.find_version(connection, name, body.version)
    # Loaded first, so that a version whose arrays are damaged never takes the place of a sound one.
    cache.get(name, body.version)
    with database.write() as connection:
        catalog.lock_model(connection, name)
        version = catalog.find_version(connection, name, body.version)
        catalog.set_live(connection, version.model_id, version.number, body.pinned)
        model = catalog.find_model(connection, name)
    cache.refresh(name)
    return ModelOut.of(model)
