"""Workers. Each is a thread that claims jobs, keeps their leases and watches the process that runs them."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from sqlalchemy.exc import SQLAlchemyError

from app.background import repeating
from app.errors import Problem, as_problem
from app.jobs import queue
from app.jobs.queue import Claim, ClaimLost, job_ended, job_queued
from app.processes.budget import job_too_large, shared_limit
from app.processes.child import CANCEL
from app.processes.supervisor import ChildProcess, Died, Preempted, TooLarge
from app.settings import MIB, Settings
from app.storage.database import Database, now, open_database

PROGRAM = "app.jobs.child"
POLL_SECONDS = 0.2
# This is far longer than compiling the kernels takes, even at low priority.
START_SECONDS = 900
LONGEST_RESPAWN_SECONDS = 30
STOP_SECONDS = 10
# An idle process that still holds this much more than it started with is replaced.
LEFTOVER_BYTES = 512 * MIB
CANCEL_CHECK_SECONDS = 0.25
CANCEL_GRACE_SECONDS = 5
BEATS_PER_LEASE = 4

logger = logging.getLogger(__name__)


@contextmanager
def running_workers(settings: Settings, count: int) -> Iterator[None]:
    """Run `count` jobs at a time while the block runs, then hand back those that have not finished."""
    stopping = threading.Event()
    workers = [Worker(settings, count, stopping) for _ in range(count)]

    def wake_all() -> None:
        for worker in workers:
            worker.wake.set()

    with job_ended.calling(wake_all), job_queued.calling(wake_all):
        for worker in workers:
            worker.start()
        try:
            yield
        finally:
            stopping.set()
            wake_all()
            for worker in workers:
                worker.join(STOP_SECONDS)


class _Stopping(Exception):
    """The worker has been told to stop."""


class Worker(threading.Thread):
    """One of `count` workers in this process, which share its threads and its memory equally."""

    def __init__(self, settings: Settings, count: int, stopping: threading.Event) -> None:
        super().__init__(name="job-worker", daemon=True)
        self.wake = threading.Event()
        self._settings = settings
        self._database = open_database(settings.database_url)
        self._threads = max(1, settings.threads // count)
        self._memory_share = shared_limit(settings) // count
        self._stopping = stopping

    def run(self) -> None:
        with suppress(_Stopping):
            while True:
                self._wait(0)
                if not self._settings.warm_start:
                    self._wait_for_a_job()
                child = self._ready_child()
                while child.alive() and not self._stopping.is_set():
                    try:
                        self._take_turn(child)
                    except Exception as error:
                        if as_problem(error) is None:
                            logger.exception("A job worker met an error, and goes on.")
                        self._stopping.wait(POLL_SECONDS)
                child.kill()

    def _wait(self, seconds: float) -> None:
        if self._stopping.wait(seconds):
            raise _Stopping

    def _wait_for_a_job(self) -> None:
        while True:
            with suppress(SQLAlchemyError, OSError):
                if queue.any_runnable(self._database):
                    return
            self.wake.wait(POLL_SECONDS)
            self.wake.clear()
            self._wait(0)

    def _ready_child(self) -> ChildProcess:
        """Start a child process, retrying until one is ready. Each cause of failure is logged once."""
        pause, logged = 1, set[str]()
        while True:
            try:
                child = self._start_child()
            except Died as cause:
                detail = f"A worker takes no jobs for now, since its process {cause}."
                if detail not in logged:
                    logged.add(detail)
                    logger.error(detail, extra=cause.log_fields)
            else:
                if logged:
                    logger.info("The worker's process has started, so it takes jobs again.")
                return child
            for _ in range(pause):
                with suppress(SQLAlchemyError):
                    queue.warn_queued(self._database, "worker_cannot_start", detail)
                self._wait(1)
            pause = min(2 * pause, LONGEST_RESPAWN_SECONDS)

    def _start_child(self) -> ChildProcess:
        deadline = time.monotonic() + START_SECONDS

        def check() -> None:
            self._wait(0)
            if time.monotonic() > deadline:
                raise Died(f"was not ready after {START_SECONDS} seconds")

        try:
            child = ChildProcess(self._settings, PROGRAM, self._threads, self._settings.job_niceness)
        except (OSError, RuntimeError, MemoryError) as error:  # The system gave no process, or no thread.
            raise Died(f"could not be made: {error!r}") from None
        child.wait_until_ready(check)
        return child

    def _take_turn(self, child: ChildProcess) -> None:
        settings = self._settings
        if claim := queue.claim_next(self._database, settings.job_lease_seconds, settings.job_attempts):
            self._attempt(child, claim)
        else:
            if not self.wake.wait(POLL_SECONDS) and child.growth() > LEFTOVER_BYTES:
                child.kill()
            self.wake.clear()

    def _attempt(self, child: ChildProcess, claim: Claim) -> None:
        about = {"job": claim.public_id, "kind": claim.kind, "attempt": claim.attempt}
        logger.info("A job started.", extra=about)
        try:
            problem = self._call(child, claim)
        except _Stopping:
            self._change_state(queue.requeue, claim, use_attempt=False)
            logger.info("A job was handed back.", extra=about)
        except Preempted as stopped:
            self._change_state(queue.requeue, claim, use_attempt=False)
            logger.warning("A job did not fit in memory beside earlier work, and will wait.", extra=about)
            # Otherwise this worker would take it again at once, only to stop it at the same place.
            while not child.budget.has_room(stopped.task, stopped.used_bytes):
                if self._stopping.wait(POLL_SECONDS):
                    break
        else:
            if problem is None:
                logger.info("A job ended.", extra=about)
            elif problem.status == 503 and claim.attempt < self._settings.job_attempts:
                self._change_state(queue.requeue, claim, use_attempt=True)
                logger.warning(f"A job will be tried again. {problem.detail}", extra=about)
            else:
                last = f" That was the last of {claim.attempt} attempts." if problem.status == 503 else ""
                self._change_state(queue.fail, claim, code=problem.code, detail=problem.detail + last)
                # The detail may quote an id, and ids that have been erased must not live on in logs.
                logger.warning("A job failed.", extra=about | {"code": problem.code})
        job_ended.send()

    def _call(self, child: ChildProcess, claim: Claim) -> Problem | None:
        """Run the job in the child. Returns its problem, or None if it succeeded or is no longer ours."""
        watchdog = Watchdog(self._database, self._settings, claim, child)

        def check() -> None:
            self._wait(0)
            watchdog.check()

        try:
            with watchdog.running():
                return child.call((claim, self._memory_share), self._memory_share, check, count_warm=True)
        except ClaimLost:
            return None
        except Problem as overdue:
            return overdue
        except Died as cause:
            return Problem(503, "worker_crashed", f"The job's process {cause}.")
        except TooLarge as stopped:
            detail = job_too_large("was stopped at", stopped.used_bytes, self._memory_share)
            return Problem(413, "out_of_memory", detail)

    def _change_state(self, change: Callable[..., None], claim: Claim, **arguments: object) -> None:
        """Apply `change`, retrying through a short outage. After a long one the lease has lapsed anyway."""
        deadline = time.monotonic() + self._settings.job_lease_seconds
        while True:
            try:
                with suppress(ClaimLost), self._database.write() as connection:
                    change(connection, claim, **arguments)
                return
            except SQLAlchemyError:
                if time.monotonic() > deadline or self._stopping.wait(POLL_SECONDS):
                    raise


class Watchdog:
    """Renews a running job's lease, and notices when the job is cancelled, overdue or stalled.

    It uses the database only from threads of its own, so that a slow database cannot delay `check`.
    """

    def __init__(self, database: Database, settings: Settings, claim: Claim, child: ChildProcess) -> None:
        self._database, self._settings, self._claim, self._child = database, settings, claim, child
        self._beat_seconds = settings.job_lease_seconds / BEATS_PER_LEASE
        self._began = self._renewed_at = time.monotonic()
        self._lost = False
        self._give_up_at = math.inf
        self._progress_count = child.progress_count
        self._silent_seconds = 0.0

    @contextmanager
    def running(self) -> Iterator[None]:
        with (
            repeating("renewal of a job's lease", min(self._beat_seconds, CANCEL_CHECK_SECONDS), self._renew),
            # This is a separate thread, since a stuck process can block the renewal by holding a lock.
            repeating("look at a running job", CANCEL_CHECK_SECONDS, self._look),
        ):
            yield

    def check(self) -> None:
        """Raises `ClaimLost`, or the `Problem` that the job fails with, when its process must be ended."""
        if self._lost and self._give_up_at == math.inf:
            self._child.send(CANCEL)
            self._give_up_at = time.monotonic() + CANCEL_GRACE_SECONDS
        if time.monotonic() > self._give_up_at:
            raise ClaimLost
        if time.monotonic() - self._began > (self._settings.max_job_seconds or math.inf):
            raise self._over("max_job_seconds", "job_timed_out", "The job ran for too long")
        if self._silent_seconds > self._settings.max_job_silence_seconds:
            raise self._over("max_job_silence_seconds", "job_stalled", "The job stopped making progress")

    def _over(self, limit: str, code: str, what: str) -> Problem:
        return Problem(413, code, self._settings.over_limit(limit, what).detail)

    def _renew(self) -> None:
        # The work goes on through an outage. The token decides afterwards whose job it is.
        if time.monotonic() - self._renewed_at >= self._beat_seconds:
            with suppress(SQLAlchemyError, ClaimLost):
                with self._database.write() as connection:
                    queue.amend(connection, self._claim, lease_until=now() + self._settings.job_lease_seconds)
                self._renewed_at = time.monotonic()

    def _look(self) -> None:
        with suppress(SQLAlchemyError), self._database.read() as connection:
            self._lost |= not queue.is_held(connection, self._claim)
            # Silence is counted in successful checks, so an outage or a sleeping machine adds nothing.
            self._silent_seconds += CANCEL_CHECK_SECONDS
            if (count := self._child.progress_count) != self._progress_count:
                self._progress_count, self._silent_seconds = count, 0.0
