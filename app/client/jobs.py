"""Starting jobs, and waiting for them."""

from __future__ import annotations

import time
import uuid
from collections.abc import Mapping
from contextlib import suppress
from itertools import islice
from typing import TYPE_CHECKING, Any, NoReturn

from .connection import Connection
from .errors import Error, Interrupted, JobFailed, Unavailable
from .options import CompareKeywords, EraseKeywords, EvaluateKeywords, UpdateKeywords
from .progress import Show, figure
from .values import Json, Records, given, ids_of

if TYPE_CHECKING:
    from typing_extensions import Unpack

POLL_SECONDS = 0.25
# A poll is answered at once, so a long silence means that the connection is dead.
POLL_TIMEOUT = 30
OPEN_STATES = ("queued", "running")


class Jobs(Connection):
    """The methods that start and follow jobs.

    One that starts a job waits for it and returns its result. With `wait=False` it returns the job at once.
    """

    def train(self, matrix: str, *, wait: bool = True, **recipe: Any) -> Json:
        """Make a version of the model, which has the matrix's name unless `model` is given.

        The keywords are the fields of the request, such as `factors` or `refine`. The service checks them,
        and lists them at `/docs`.
        """
        return self._run("POST /v1/matrices/{name}/train", matrix, recipe, wait)

    def refine(self, model: str, *, wait: bool = True, **recipe: Any) -> Json:
        """Refine a version into a new one. The keywords are the fields of the request, as in `train`."""
        return self._run("POST /v1/models/{name}/refine", model, recipe, wait)

    def update(self, model: str, *, wait: bool = True, **options: Unpack[UpdateKeywords]) -> Json:
        """Bring a version up to its matrix's newest revision."""
        return self._run("POST /v1/models/{name}/update", model, options, wait)

    def evaluate(
        self, model: str, matrix: str, *, wait: bool = True, **options: Unpack[EvaluateKeywords]
    ) -> Json:
        """Score a version on a matrix."""
        return self._run("POST /v1/models/{name}/evaluate", model, {"matrix": matrix, **options}, wait)

    def compare(self, matrix: str, *, wait: bool = True, **options: Unpack[CompareKeywords]) -> Json:
        """Score several recipes on the same splits."""
        return self._run("POST /v1/matrices/{name}/compare", matrix, options, wait)

    def erase(self, matrix: str, *, wait: bool = True, **ids: Unpack[EraseKeywords]) -> Json:
        """Delete all that holds these ids. Each live version that has them is trained again without them."""
        sides = {"whole_rows": ids.get("whole_rows", ()), "whole_columns": ids.get("whole_columns", ())}
        body = {**ids, **{side: ids_of(own) for side, own in sides.items()}}
        return self._run("POST /v1/matrices/{name}/erase", matrix, body, wait)

    def job(self, job: Json | str) -> Json:
        return self._json("GET /v1/jobs/{id}", _id(job))

    def jobs(
        self,
        *,
        state: str | None = None,
        kind: str | None = None,
        model: str | None = None,
        matrix: str | None = None,
        limit: int | None = None,
    ) -> Records:
        """List jobs, newest first."""
        found = self._pages("GET /v1/jobs", state=state, kind=kind, model=model, matrix=matrix)
        return Records(islice(found, limit))

    def history(self, job: Json | str, after: int | None = None) -> Records:
        """Return the job's learning curve so far."""
        return Records(self._pages("GET /v1/jobs/{id}/history", _id(job), after=after, limit=1000))

    def cancel(self, job: Json | str) -> Json:
        return self._json("POST /v1/jobs/{id}/cancel", _id(job))

    def wait(self, job: Json | str, *, cancel_on_interrupt: bool = True) -> Json:
        """Wait for the job, and return it with its `result`. Raise `JobFailed` if it does not succeed."""
        return succeeded(self._warned(self._ended(job, cancel_on_interrupt)))

    def _run(self, route: str, name: str, options: Mapping[str, Any], wait: bool) -> Json:
        body = given(**options)
        key = body.pop("idempotency_key", None) or uuid.uuid4().hex
        try:
            job = self._json(route, name, body=body, key=key)
        except KeyboardInterrupt:
            # It may be queued already, and only the same request can tell its id.
            with suppress(Error):
                self._abandon(self._json(route, name, body=body, key=key, retries=0, timeout=POLL_TIMEOUT))
            raise
        return self.wait(job)["result"] if wait else job

    def _ended(self, job: Json | str, cancel_on_interrupt: bool = True, errors: bool = True) -> Json:
        """Show the job's progress, with its `errors` or without, until it ends, and return it."""
        seen = self.job(job) if isinstance(job, str) else job
        try:
            with self._meter() as show:
                while seen["state"] in OPEN_STATES:
                    self._show_job(seen, show, errors)
                    seen = self._poll(seen, show)
        except KeyboardInterrupt:
            if cancel_on_interrupt:
                self._abandon(seen)
            raise
        return seen

    def _abandon(self, job: Json) -> NoReturn:
        """Cancel the job after Ctrl-C, and raise `Interrupted`."""
        try:
            self._json("POST /v1/jobs/{id}/cancel", job["id"], retries=1, timeout=POLL_TIMEOUT)
        except Error as error:
            raise Interrupted(f"Interrupted, but job {job['id']} was not cancelled: {error.detail}") from None
        raise Interrupted(f"Interrupted, and asked to cancel job {job['id']}.") from None

    def _poll(self, job: Json, show: Show) -> Json:
        """Poll the job once. A job outlives a restart of the service, so this waits through one too."""
        deadline = time.monotonic() + self.patience
        query = {"wait": POLL_SECONDS}
        while True:
            try:
                return self._json(
                    "GET /v1/jobs/{id}", job["id"], query=query, retries=0, timeout=POLL_TIMEOUT
                )
            except Unavailable as error:
                if time.monotonic() > deadline:
                    detail = f"Lost {self.url} during job {job['id']}."
                    raise Unavailable(error.code, detail, error.status, job=job) from error
                # Too many are waiting, and a poll that does not wait is not counted.
                query = {} if error.status == 429 else query
                show("waiting for the service", None, "")
                time.sleep(POLL_SECONDS)

    def _show_job(self, job: Json, show: Show, with_errors: bool) -> None:
        progress = job["progress"]
        if not progress:
            remark = " ".join(warning["detail"] for warning in job["warnings"])
            show("waiting for a worker" if job["state"] == "queued" else "starting", None, remark)
            return
        remarks = [f"step {progress['step']}"] if progress["step"] else []
        # While a ranker trains, these are still the errors of the stage before.
        errors = (progress.get("validation") or {}) if with_errors and progress["stage"] != "ranking" else {}
        titles = {"rmse": "validation RMSE", "mae": "MAE", "relative": "relative"}
        remarks += [
            f"{titles[name]} {figure(errors[name])}" for name in titles if errors.get(name) is not None
        ]
        show(progress["stage"], progress["fraction"], "  ".join(remarks))


def _id(job: Json | str) -> str:
    return job if isinstance(job, str) else job["id"]


def succeeded(job: Json) -> Json:
    if job["state"] == "failed":
        raise JobFailed(job["error"]["code"], job["error"]["detail"], job=job)
    if job["state"] == "cancelled":
        raise JobFailed("cancelled", f"Job {job['id']} was cancelled.", job=job)
    return job
