"""The routes that delete a matrix, its attributes, a revision, a model or a version."""

from typing import Any

from fastapi import Request
from sqlalchemy import delete, exists, select, update

from app.deletion.retention import (
    IS_NEEDED,
    erase,
    free_storage,
    job_needing,
    users_of,
)
from app.errors import Problem
from app.http.conventions import NamePath, NumberPath
from app.http.dependencies import DatabaseDep, SettingsDep
from app.http.problems import problems
from app.http.routing import guarded_router
from app.jobs.inputs import drop_unused_attributes
from app.jobs.queue import cancel_model_jobs, job_ended
from app.jobs.tables import job_inputs
from app.matrices.attributes import routes as attribute_routes
from app.matrices.attributes.store import find_attributes, unlist
from app.matrices.store import drop_revisions, find_revision, matrix_changed
from app.matrices.tables import attributes, matrices, revisions
from app.models import catalog

router = guarded_router("Deleting")
_DELETES: dict[str, Any] = {"status_code": 204, "responses": problems(404, 409)}


@router.delete("/v1/matrices/{name}", summary="Delete a matrix", **_DELETES)
def delete_matrix(name: NamePath, database: DatabaseDep) -> None:
    """Its models go on serving. Each version keeps the entries that it was trained on until it is deleted."""
    with database.write() as connection:
        matrix_id = find_revision(connection, name, lock=True).matrix_id
        if connection.scalar(select(exists().where(job_inputs.c.matrix_id == matrix_id))):
            detail = f"A queued or running job uses matrix {name!r}. Wait for it, or cancel it."
            raise Problem(409, "matrix_in_use", detail)
        own = revisions.c.matrix_id == matrix_id
        drop_revisions(connection, connection.scalars(select(revisions.c.id).where(own, ~IS_NEEDED)).all())
        # The name is free at once. Revisions that versions need stay, unlisted, until those versions go.
        connection.execute(update(revisions).where(own).values(matrix_id=None))
        unlist(connection, attributes.c.matrix_id == matrix_id)
        drop_unused_attributes(connection)
        connection.execute(delete(matrices).where(matrices.c.id == matrix_id))
    matrix_changed.send(name)
    erase(database)


@router.delete(
    attribute_routes.PATH, summary="Delete a side's attributes", status_code=204, responses=problems(404)
)
def delete_attributes(name: NamePath, side: attribute_routes.SidePath, database: DatabaseDep) -> None:
    """Each version keeps those that it was made with, and so does a job until it ends."""
    with database.write() as connection:
        stored = find_attributes(connection, find_revision(connection, name, lock=True), side)
        unlist(connection, attributes.c.id == stored.id)
        drop_unused_attributes(connection)
    matrix_changed.send(name)
    erase(database)


@router.delete("/v1/matrices/{name}/revisions/{n}", summary="Delete an old revision", **_DELETES)
def delete_revision(name: NamePath, n: NumberPath, database: DatabaseDep) -> None:
    """Refused for the newest revision, and for one that a version or an open job needs."""
    with database.write() as connection:
        revision = find_revision(connection, name, n, lock=True)
        if n == find_revision(connection, name).number:
            detail = f"Revision {n} is the newest of {name!r}. Revert first, or delete the matrix."
            raise Problem(409, "revision_is_newest", detail)
        if connection.scalar(select(revisions.c.id).where(revisions.c.id == revision.id, IS_NEEDED)):
            detail = f"Revision {n} of {name!r} is needed by {users_of(connection, revision.id)}."
            raise Problem(409, "revision_in_use", detail)
        drop_revisions(connection, [revision.id])
    erase(database)


@router.delete("/v1/models/{name}", summary="Delete a model", status_code=204)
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


@router.delete("/v1/models/{name}/versions/{n}", summary="Delete a version", **_DELETES)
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
