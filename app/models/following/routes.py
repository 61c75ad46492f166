"""The routes that start, describe and stop a model's following."""

from contextlib import suppress
from typing import Any

from fastapi import Request
from sqlalchemy import Connection, Row, update

from app.errors import Problem
from app.http.conventions import NamePath, Notice
from app.http.dependencies import DatabaseDep
from app.http.problems import problems
from app.http.routing import access, guarded_router
from app.matrices.attributes.store import attributes_of
from app.models import catalog
from app.models.following.backlog import changes_since, trained_at
from app.models.schemas import Follow, Following
from app.models.tables import models
from app.storage.database import now

PATH = "/v1/models/{name}/follow"

router = guarded_router("models")


@router.put(PATH, summary="Make a model follow its matrix", responses=problems(404, 409))
def put_follow(name: NamePath, body: Follow, request: Request, database: DatabaseDep) -> Following:
    """It holds for whichever version is live: on this server at once, and on any other within a second."""
    with database.write() as connection:
        live = catalog.live_version(connection, _set_follow(connection, name, body.model_dump()))
        if live is not None and trained_at(connection, live) is None:
            code, detail = _no_matrix(live)
            raise Problem(409, code, detail)
        answer = _describe(connection, name)
    request.app.state.cache.refresh(name)
    if body.entries:
        # Loaded now, to spare the first request the wait. If it cannot be, that request will say why.
        with suppress(Problem):
            answer.warnings += map(Notice.model_validate, request.app.state.cache.current(name).warnings)
    return answer


@router.get(PATH, summary="Describe how a model follows its matrix", responses=problems(404))
@access("read")
def describe_follow(name: NamePath, database: DatabaseDep) -> Following:
    with database.read() as connection:
        return _describe(connection, name)


@router.delete(PATH, summary="Stop a model following its matrix", status_code=204, responses=problems(404))
def delete_follow(name: NamePath, request: Request, database: DatabaseDep) -> None:
    """The live version answers alone again. An update that is already queued goes ahead."""
    with database.write() as connection:
        _set_follow(connection, name, None)
    request.app.state.cache.refresh(name)


def _set_follow(connection: Connection, name: str, follow: dict[str, Any] | None) -> int:
    catalog.lock_model(connection, name)
    model_id: int = catalog.find_model(connection, name).id
    connection.execute(update(models).where(models.c.id == model_id).values(follow=follow, updated_at=now()))
    return model_id


def _describe(connection: Connection, name: str) -> Following:
    model = catalog.find_model(connection, name)
    if model.follow is None:
        raise Problem(404, "not_following", f"Model {name!r} does not follow its matrix.")
    live, last = catalog.live_version(connection, model.id), model.last_update or {}
    mark, warnings = trained_at(connection, live), {}
    if live is not None and mark is None:
        warnings["cannot_follow"] = _no_matrix(live)[1]
    elif model.follow["update_after"] and model.pinned:
        warnings["model_pinned"] = f"Version {model.live_version} is pinned, so no update is queued."
    elif model.follow["update_after"] and last.get("refusal"):
        warnings["update_refused"] = f"The last update could not be queued. {last['refusal']}"
    stored = attributes_of(connection, mark.matrix_id) if mark and model.follow["entries"] else None
    return Following(
        **model.follow,
        model=name,
        new_entries=mark and changes_since(connection, mark)[0],
        attributes=None if stored is None else {side: own.summary["fields"] for side, own in stored.items()},
        last_update=last.get("job"),
        warnings=[Notice(code=code, detail=detail) for code, detail in warnings.items()],
    )


def _no_matrix(live: Row[Any]) -> tuple[str, str]:
    imported = live.revision_id is None
    cause = "was imported" if imported else "was trained on a matrix that has been deleted"
    detail = f"Version {live.number} {cause}, so there is nothing to follow. Train a new version."
    return "version_imported" if imported else "matrix_deleted", detail
