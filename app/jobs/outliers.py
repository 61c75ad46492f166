"""The `outlying_values` warning of a job. Its text names ids, so it stays in the revision, to be erased."""

from typing import Any

from sqlalchemy import select

from app.jobs.queue.inputs import Inputs
from app.matrices.tables import revisions
from app.storage.database import Database

CODE = "outlying_values"


def outlier_warnings(inputs: Inputs) -> list[dict[str, Any]]:
    """As the job stores them."""
    detail = "Some values lay far from the rest. The revision that could name them has been deleted."
    return [
        {"code": CODE, "detail": detail, "revision_id": each.id}
        for each in inputs.values()
        if _detail(each.report)
    ]


def with_entries_named(database: Database, warning: dict[str, Any]) -> dict[str, Any]:
    if "revision_id" not in warning:
        return warning
    with database.read() as connection:
        report = connection.scalar(select(revisions.c.report).where(revisions.c.id == warning["revision_id"]))
    return warning | {"detail": _detail(report or {}) or warning["detail"]}


def _detail(report: dict[str, Any]) -> str | None:
    return next((each["detail"] for each in report.get("warnings", []) if each["code"] == CODE), None)
