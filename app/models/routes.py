"""Routes that list, describe, promote and delete models and their versions."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import APIRouter, FastAPI, Request

from app.errors import Problem
from app.http.conventions import NamePath, NumberPath
from app.http.dependencies import DatabaseDep, SettingsDep
from app.http.paging import Page, PagingDep
from app.http.problems import problems
from app.jobs.queue import cancel_model_jobs
from app.jobs.retention import free_storage, job_needing
from app.jobs.signals import job_ended
from app.models import catalog, predict
from app.models.cache import ModelCache
from app.models.parameters import VersionQuery
from app.models.schemas import LiveBody, ModelOut, TracedVersion, VersionOut
from app.models.tables import models, versions

router = APIRouter(tags=["models"])
router.include_router(predict.router)


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[None]:
    app.state.cache = ModelCache(app.state.database, app.state.settings.cache_bytes)
    with app.state.cache.following(app.state.settings.refresh_seconds):
        yield


@router.get("/v1/models", summary="List models")
def list_models(database: DatabaseDep, paging: PagingDep) -> Page[ModelOut]:
    with database.read() as connection:
        rows, cursor = paging.fetch(connection, catalog.select_models(), models.c.id)
    return Page(items=[ModelOut.of(row) for row in rows], next=cursor)


@router.get("/v1/models/{name}", summary="Describe a model", responses=problems(404))
def describe_model(name: NamePath, database: DatabaseDep, version: VersionQuery = None) -> ModelOut:
    """`version` in the answer is the one asked for, or else the live one."""
    with database.read() as connection:
        model = ModelOut.of(catalog.find_model(connection, name))
        if version is not None:
            model.version = catalog.find_version(connection, name, version).number
    return model


@router.delete("/v1/models/{name}", summary="Delete a model", status_code=204, responses=problems(404))
def delete_model(name: NamePath, request: Request, database: DatabaseDep, settings: SettingsDep) -> None:
    """Deletes every version, and cancels the model's unfinished jobs."""
    with database.write() as connection:
        catalog.lock_model(connection, name)
        model = catalog.find_model(connection, name)
        cancel_model_jobs(connection, model)
        catalog.delete_model(connection, model.id)
    job_ended.send()
    request.app.state.cache.refresh(name)
    free_storage(database, settings)


@router.get("/v1/models/{name}/versions", summary="List a model's versions", responses=problems(404))
def list_versions(name: NamePath, database: DatabaseDep, paging: PagingDep) -> Page[VersionOut]:
    """Oldest first."""
    with database.read() as connection:
        query = catalog.select_versions().where(models.c.id == catalog.find_model(connection, name).id)
        rows, cursor = paging.fetch(connection, query, versions.c.number)
    return Page(items=[VersionOut.of(row) for row in rows], next=cursor)


@router.get(
    "/v1/models/{name}/versions/{n}",
    summary="Describe a version",
    response_model=TracedVersion,
    responses=problems(404),
)
def describe_version(name: NamePath, n: NumberPath, database: DatabaseDep) -> VersionOut:
    with database.read() as connection:
        return TracedVersion.of(catalog.find_version(connection, name, n))


@router.delete(
    "/v1/models/{name}/versions/{n}",
    summary="Delete a version",
    status_code=204,
    responses=problems(404, 409),
)
def delete_version(
    name: NamePath, n: NumberPath, request: Request, database: DatabaseDep, settings: SettingsDep
) -> None:
    """Its number is never used again. The live version, and one that a job needs, cannot be deleted."""
    with database.write() as connection:
        catalog.lock_model(connection, name)
        version = catalog.find_version(connection, name, n)
        if version.live_version == n:
            detail = f"Version {n} of {name!r} is live. Promote another first, or delete the model."
            raise Problem(409, "version_is_live", detail)
        if job := job_needing(connection, version.id):
            detail = f"Job {job} needs version {n} of {name!r}. Wait for it to end, or cancel it."
            raise Problem(409, "version_in_use", detail)
        catalog.delete_versions(connection, [version.id])
    request.app.state.cache.refresh(name)
    free_storage(database, settings)


@router.put("/v1/models/{name}/live", summary="Promote a version, or roll back", responses=problems(404))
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
