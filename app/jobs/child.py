"""The program of a worker's child process, which runs jobs one after another."""

import ctypes
import gc
import logging
import queue
import sys
from contextlib import suppress
from importlib import import_module

from sqlalchemy import select
from sqlalchemy.exc import SQLAlchemyError

from app.errors import Problem, as_problem
from app.jobs.attempt import Attempt, NewVersions
from app.jobs.kinds import KINDS
from app.jobs.publication import publish_report, publish_versions
from app.jobs.queue import Claim, ClaimLost
from app.jobs.tables import jobs
from app.processes.budget import job_too_large
from app.processes.child import Parent
from app.storage.database import open_database
from core.errors import Cancelled
from core.warmup import load_kernels, other_loads

# After this long with no job, the kernels of the other algorithms are compiled, or loaded from the cache.
IDLE_SECONDS = 2

logger = logging.getLogger(__name__)


def serve(parent: Parent) -> None:
    load_kernels()
    if parent.settings.warm_start:
        # The kinds import the engine only as they run.
        import_module("core.comparison")
        import_module("core.update")
    with suppress(SQLAlchemyError), open_database(parent.settings.database_url).read() as connection:
        connection.execute(select(jobs.c.id).limit(1))
    # What is loaded by now stays for good, so the collector need never walk it during a job.
    gc.collect()
    gc.freeze()
    parent.reply()
    loads = other_loads() if parent.settings.warm_start else []
    while True:
        try:
            claim, memory_share = parent.tasks.get(timeout=IDLE_SECONDS if loads else None)
        except queue.Empty:
            while loads and parent.tasks.empty():
                loads.pop(0)()
            continue
        parent.reply(_run(parent, claim, memory_share))
        _release_memory()


def _run(parent: Parent, claim: Claim, memory_share: int) -> Problem | None:
    """Run a job. Returns its problem, or None if it succeeded or is no longer ours. A 503 is retried."""
    try:
        work = KINDS[claim.kind](claim.request, parent.settings)
        attempt = Attempt(parent, claim)
        attempt.patiently(lambda: attempt.begin(work.inputs_for))
        manifest = attempt.version.manifest if attempt.version else None
        if (
            needed := work.total_bytes(attempt.inputs["entries"], manifest, attempt.attributes)
        ) > memory_share:
            return Problem(413, "out_of_memory", job_too_large("needs about", needed, memory_share))
        with attempt.reporting():
            if isinstance(outcome := work.run(attempt), NewVersions):
                attempt.patiently(lambda: publish_versions(attempt, outcome))
            elif outcome is not None:
                attempt.patiently(lambda: publish_report(attempt, outcome))
    except (Cancelled, ClaimLost):
        pass
    except MemoryError:
        detail = "The job ran out of memory. Use fewer factors, or allow more memory."
        return Problem(413, "out_of_memory", detail)
    except Exception as error:
        if problem := as_problem(error):
            return problem
        logger.exception("A job failed unexpectedly.", extra={"job": claim.public_id})
        detail = f"The job met a {type(error).__name__}. The worker's log has the cause."
        return Problem(500, "internal_error", detail)
    return None


def _release_memory() -> None:
    """Return freed memory to the system. glibc would keep it, and it would count against the next job."""
    gc.collect()
    if sys.platform == "linux":
        with suppress(AttributeError, OSError):
            ctypes.CDLL(None).malloc_trim(0)
