"""Show an upload or a job as it goes: a bar on a terminal, plain lines in a pipe."""

import os
import stat
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from app.cli.remote.client import Client, Json, route
from app.cli.remote.display import harmless, note, number, warn
from app.cli.remote.failure import ExitCode, Failure

CHUNK_BYTES = 1 << 20
POLL_SECONDS = 0.25
SECONDS_BETWEEN_LINES = 2
# A job outlives a restart of the service, so whoever waits for it should too.
SECONDS_OF_PATIENCE = 30
OPEN_STATES = ("queued", "running")

Show = Callable[[str, float | None, str], None]


@contextmanager
def meter() -> Iterator[Show]:
    """Give a function that shows a stage, how far along it is, and a remark."""
    if not sys.stderr.isatty():
        yield _plain_lines()
        return
    columns = (
        SpinnerColumn(),
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=24),
        TimeElapsedColumn(),
        TextColumn("{task.fields[remark]}", markup=False),
    )
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("", total=None, remark="")

        def show(stage: str, fraction: float | None, remark: str) -> None:
            # Short of the total, or rich would stop the clock for good when the first stage ends.
            total, done = (None, None) if fraction is None else (1, min(fraction, 0.999))
            bar.update(task, description=harmless(stage), total=total, completed=done, remark=remark)

        yield show


def _plain_lines() -> Show:
    last_stage, last_line, last_time = "", "", 0.0

    def show(stage: str, fraction: float | None, remark: str) -> None:
        nonlocal last_stage, last_line, last_time
        line = "  ".join(filter(None, [stage, "" if fraction is None else f"{fraction:.0%}", remark]))
        due = line != last_line and time.monotonic() - last_time >= SECONDS_BETWEEN_LINES
        if stage != last_stage or due:
            note(line)
            last_stage, last_line, last_time = stage, line, time.monotonic()

    return show


def send(client: Client, path: str, file: IO[bytes], query: Json, method: str = "POST") -> Json:
    status = os.fstat(file.fileno())
    size = status.st_size - file.tell() if stat.S_ISREG(status.st_mode) else None

    def chunks(show: Show) -> Iterator[bytes]:
        sent = 0
        while chunk := file.read(CHUNK_BYTES):
            sent += len(chunk)
            show("uploading", sent / size if size else None, f"{sent / 1e6:,.1f} MB")
            yield chunk
        show("reading and storing", None, "")

    # With the length up front, a file over the limit is refused before it is sent.
    headers = {"Content-Length": str(size)} if size else {}
    with meter() as show:
        answer = client.request(method, path, params=query, headers=headers, content=chunks(show))
    warn(answer["warnings"])
    return answer


def follow(client: Client, job: Json, cancel_on_interrupt: bool = True) -> Json:
    """Wait for a job and give it back, or fail unless it succeeded."""
    try:
        with meter() as show:
            while job["state"] in OPEN_STATES:
                for warning in job["warnings"]:
                    if warning["code"] == "worker_cannot_start" and client.one_worker:
                        raise Failure(warning["detail"], warning["code"], ExitCode.JOB_FAILED)
                show(*_describe(job))
                job = _poll(client, job["id"])
    except KeyboardInterrupt:
        if not cancel_on_interrupt:
            raise
        client.post(route("jobs", job["id"], "cancel"))
        detail = f"Interrupted, and asked to cancel job {job['id']}."
        raise Failure(detail, "interrupted", ExitCode.INTERRUPTED) from None
    warn(job["warnings"])
    if job["state"] == "failed":
        detail = f"Job {job['id']} failed: {job['error']['detail']}"
        raise Failure(detail, job["error"]["code"], ExitCode.JOB_FAILED)
    if job["state"] == "cancelled":
        raise Failure(f"Job {job['id']} was cancelled.", "cancelled", ExitCode.JOB_FAILED)
    return job


def _poll(client: Client, job_id: str) -> Json:
    deadline = time.monotonic() + SECONDS_OF_PATIENCE
    while True:
        try:
            return client.get(route("jobs", job_id), wait=POLL_SECONDS)
        except Failure as failure:
            if failure.exit_code != ExitCode.UNAVAILABLE:
                raise
            if time.monotonic() > deadline:
                detail = (
                    f"Lost {client.url} during job {job_id}; follow it with `a2bas jobs {job_id} --wait`."
                )
                raise Failure(detail, failure.code, failure.exit_code) from None
            time.sleep(POLL_SECONDS)


def _describe(job: Json) -> tuple[str, float | None, str]:
    progress = job["progress"]
    if not progress:
        remark = harmless(" ".join(warning["detail"] for warning in job["warnings"]))
        return "waiting for a worker" if job["state"] == "queued" else "starting", None, remark
    remark = f"step {progress['step']}" if progress["step"] else ""
    # While a ranker trains, these are still the errors of the stage before.
    if progress["stage"] != "ranking" and (errors := progress.get("validation")):
        remark += f"  validation RMSE {number(errors.get('rmse'))}  MAE {number(errors.get('mae'))}"
        remark += f"  relative {number(errors['relative'])}" if "relative" in errors else ""
    return progress["stage"], progress["fraction"], remark
