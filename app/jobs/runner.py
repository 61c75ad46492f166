"""Running an attempt in the job's process, and putting a name to whatever stops it."""

import ctypes
import gc
import logging
import sys
import threading
from contextlib import suppress

from sqlalchemy import select
from sqlalchemy.exc import SQLAlchemyError

from app.errors import as_problem
from app.jobs.attempt import Attempt
from app.jobs.memory import needed_bytes, too_large
from app.jobs.process import Ending
from app.jobs.queue import Claim, ClaimLost
from app.jobs.tables import jobs
from app.jobs.tasks import TASKS
from app.settings import Settings
from app.storage.database import open_database
from core.errors import Cancelled, EngineError
from core.warmup import load_kernels

logger = logging.getLogger(__name__)


def warm_up(settings: Settings) -> None:
    load_kernels()
    with suppress(SQLAlchemyError), open_database(settings.database_url).read() as connection:
        connection.execute(select(jobs.c.id).limit(1))
    # What is loaded by now stays for good, so the collector need never walk it during a job.
    gc.collect()
    gc.freeze()


def run_attempt(
    settings: Settings, threads: int, order: tuple[Claim, int], cancelled: threading.Event
) -> Ending:
    claim, memory_share = order
    try:
        attempt = Attempt(settings, threads, claim, cancelled)
        parent = attempt.version.manifest if attempt.version else None
        needed = needed_bytes(settings, claim.kind, attempt.request, attempt.inputs["entries"], parent)
        if needed > memory_share:
            return Ending("out_of_memory", too_large(needed, memory_share).detail)
        with attempt.reporting():
            TASKS[claim.kind](attempt)
    except (Cancelled, ClaimLost):
        pass
    except EngineError as error:
        return Ending(error.code, error.detail)
    except MemoryError:
        return Ending("out_of_memory", "The job ran out of memory. Use fewer factors, or allow more memory.")
    except Exception as error:
        if problem := as_problem(error):
            return Ending(problem.code, problem.detail, retry=problem.status == 503)
        logger.exception("A job failed unexpectedly.", extra={"job": claim.public_id})
        return Ending(
            "internal_error", f"The job met a {type(error).__name__}. The worker's log has the cause."
        )
    return Ending()


def release_memory() -> None:
    """glibc keeps freed memory for reuse, which would count against the next job's share."""
    gc.collect()
    if sys.platform == "linux":
        with suppress(AttributeError, OSError):
            ctypes.CDLL(None).malloc_trim(0)
