"""The routes that delete a model or a version."""

from fastapi import Request

from app.deletion.retention import free_storage, job_needing
from app.errors import Problem
from app.http.conventions import NamePath, NumberPath
from app.http.dependencies import DatabaseDep, SettingsDep
from app.http.problems import problems
from app.http.routing import guarded_router
from app.jobs.queue.signals import job_ended
from app.jobs.queue.states import cancel_model_jobs
from app.models import catalog

router = guarded_router("models")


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


@router.delete(
    "/v1/models/{name}/versions/{n}",
    summary="Delete a version",
    status_code=204,
    responses=problems(409),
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
