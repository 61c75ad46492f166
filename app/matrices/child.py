"""The program of a child process: warm up, then run the server's tasks one at a time."""

import logging
import os
import pickle
import pkgutil
import queue
import sys
import tempfile
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from app.errors import Problem, as_problem
from app.logs import configure_logging
from app.matrices.readers.options import ReadOptions
from app.matrices.readers.refusal import Refusal
from app.processes.memory import memory_limit
from app.settings import PREFIX, Settings
from app.storage.database import open_database
from core.errors import EngineError

LIMITS = {
    "unpacked_too_large": "max_unpacked_bytes",
    "line_too_long": "max_line_bytes",
    "id_too_long": "max_id_bytes",
    "too_many_entries": "max_memory_bytes",
}

logger = logging.getLogger("app.matrices.child")


def main() -> None:
    # The pipe is for answers alone, so whatever a library prints goes to the log.
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
    settings = pickle.load(sys.stdin.buffer)
    # A client is waiting for this process, so it ranks between the server and the jobs.
    os.nice(settings.job_niceness // 2)
    configure_logging(settings)
    threading.Thread(target=_listen, args=(sys.stdin.buffer, inbox), daemon=True).start()
    _warm_up(settings)
    answer: Any = "ready"
    while True:
        pickle.dump(answer, answers)
        answers.flush()
        answer = _run(settings, *inbox.get())


def _listen(tasks: BinaryIO, inbox: queue.SimpleQueue[Any]) -> None:
    """The pipe closes when the server ends, however it ends, and so does this process, even mid-task."""
    try:
        while True:
            inbox.put(pickle.load(tasks))
    finally:
        os._exit(0)


def _warm_up(settings: Settings) -> None:
    """Read a tiny file, which imports and loads all that a large one needs."""
    os.environ["NUMBA_NUM_THREADS"] = str(settings.threads)
    from app.matrices.revisions import changes

    # A full disk or a tiny limit is for a real request to report.
    with suppress(OSError, Refusal), tempfile.TemporaryDirectory(dir=settings.temp_dir) as folder:
        path = Path(folder, "upload")
        path.write_text("row,column,value\n1,1,1\n1,2,2\n2,1,3\n")
        incoming = changes.read_incoming(path, ReadOptions.model_validate({}), settings)
        changes.survey(incoming.segment, incoming.value_range)
    open_database(settings.database_url)


def _run(settings: Settings, task: str, arguments: tuple[Any, ...]) -> tuple[bool, Any]:
    try:
        return True, pkgutil.resolve_name(task)(open_database(settings.database_url), settings, *arguments)
    except Refusal as refusal:
        limit = _limit_behind(refusal, settings)
        return False, Problem(refusal.status, refusal.code, refusal.detail, refusal.line, **limit)
    except EngineError as error:
        return False, Problem(422, error.code, error.detail)
    except Exception as error:
        problem = as_problem(error)
        if problem is None:
            logger.exception("A request failed unexpectedly in a child process.", extra={"task": task})
            problem = Problem(500, "internal_error", "The server failed. Its log has the cause.")
        return False, problem


def _limit_behind(refusal: Refusal, settings: Settings) -> dict[str, Any]:
    """The members by which every other 413 names its setting."""
    if (name := LIMITS.get(refusal.code)) is None:
        return {}
    value = memory_limit(settings) if name == "max_memory_bytes" else int(getattr(settings, name))
    return {"limit": f"{PREFIX}{name.upper()}", "limit_value": value}


if __name__ == "__main__":
    main()
