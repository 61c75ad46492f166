"""The routes that delete a matrix or a revision."""

from typing import Any

from sqlalchemy import delete, exists, select, update

from app.deletion.revisions import IS_NEEDED, drop, erase, users_of
from app.errors import Problem
from app.http.conventions import NamePath, NumberPath
from app.http.dependencies import DatabaseDep
from app.http.problems import problems
from app.http.routing import guarded_router
from app.jobs.tables import job_inputs
from app.matrices.store import find_revision
from app.matrices.tables import matrices, revisions

router = guarded_router("Matrices")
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
        drop(connection, connection.scalars(select(revisions.c.id).where(own, ~IS_NEEDED)).all())
        # The name is free at once. Revisions that versions need stay, unlisted, until those versions go.
        connection.execute(update(revisions).where(own).values(matrix_id=None))
        connection.execute(delete(matrices).where(matrices.c.id == matrix_id))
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
        drop(connection, [revision.id])
    erase(database)
