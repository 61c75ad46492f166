"""Workers. Each is a thread that claims jobs, keeps their leases and watches the process that runs them."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from sqlalchemy import Connection
from sqlalchemy.exc import SQLAlchemyError

from app.errors import as_problem
from app.jobs import queue
from app.jobs.lease import Lease
from app.jobs.memory import memory_share, outgrown
from app.jobs.process import CANCEL, Ending, JobProcess
from app.jobs.queue import Claim, ClaimLost
from app.jobs.retention import apply_retention
from app.jobs.signals import job_ended, job_queued
from app.settings import MIB, Settings
from app.storage.database import open_database

POLL_SECONDS = 0.2
WATCH_SECONDS = 0.05
CANCEL_GRACE_SECONDS = 5
RESPAWN_SECONDS = 1
RETENTION_SECONDS = 60
STOP_SECONDS = 10
# An idle process that still holds this much more than it started with is replaced.
LEFTOVER_BYTES = 512 * MIB

logger = logging.getLogger(__name__)


@contextmanager
def running_workers(settings: Settings, count: int) -> Iterator[None]:
    """Run `count` jobs at a time while the block runs, then hand back those that have not finished."""
    stopping, tidy = threading.Event(), threading.Event()
    workers = [Worker(settings, count, stopping) for _ in range(count)]
    threads = [threading.Thread(target=worker.run, name="job-worker", daemon=True) for worker in workers]
    with ExitStack() as stack:
        stack.enter_context(job_ended.calling(tidy.set))
        for worker, thread in zip(workers, threads, strict=True):
            stack.enter_context(job_queued.calling(worker.wake.set))
            stack.enter_context(job_ended.calling(worker.wake.set))
            thread.start()
        threading.Thread(
            target=_keep_tidy, args=(settings, tidy, stopping), name="retention", daemon=True
        ).start()
        try:
            yield
        finally:
            stopping.set()
            tidy.set()
            for worker in workers:
                worker.wake.set()
            for thread in threads:
                thread.join(STOP_SECONDS)


def _keep_tidy(settings: Settings, tidy: threading.Event, stopping: threading.Event) -> None:
    while True:
        tidy.wait(RETENTION_SECONDS)
        tidy.clear()
        if stopping.is_set():
            return
        try:
            apply_retention(open_database(settings.database_url), settings)
        except Exception as error:
            if as_problem(error) is None:
                logger.exception("Old versions, revisions and jobs could not be dropped.")


class Worker:
    """One of `count` in this process, which share its threads and its memory equally."""

    def __init__(self, settings: Settings, count: int, stopping: threading.Event) -> None:
        self.wake = threading.Event()
        self._settings = settings
        self._database = open_database(settings.database_url)
        self._threads = max(1, settings.threads // count)
        self._memory_bytes = memory_share(settings, count)
        self._stopping = stopping
        self._process: JobProcess | None = None

    def run(self) -> None:
        while not self._stopping.is_set():
            try:
                self._take_turn()
            except Exception as error:
                if as_problem(error) is None:
                    logger.exception("A job worker met an error, and goes on.")
                self._stopping.wait(POLL_SECONDS)
        if self._process is not None:
            self._process.kill()

    def _take_turn(self) -> None:
        process = self._process
        if process is None or (process.dead and process.ready):
            process = self._respawn()
        claim = None
        # While kernels load, jobs are left for a worker that is ready. But a process that cannot even
        # start does take them, so that they fail with the cause and do not wait for ever.
        if process.ready or process.dead:
            claim = queue.claim_next(
                self._database, self._settings.job_lease_seconds, self._settings.job_attempts
            )
        if claim is not None:
            self._attempt(process, claim)
        if process.dead and not process.ready:
            logger.error(f"The job process {process.cause_of_death()} as it started.")
            if not self._stopping.wait(RESPAWN_SECONDS):
                self._respawn()
        elif claim is None and not self._pause(POLL_SECONDS) and self._is_bloated(process):
            self._respawn()

    def _respawn(self) -> JobProcess:
        if self._process is not None:
            self._process.kill()
        self._process = JobProcess(self._settings, self._threads, self.wake.set)
        return self._process

    def _is_bloated(self, process: JobProcess) -> bool:
        return process.ready and process.resident_bytes() > process.idle_bytes + LEFTOVER_BYTES

    def _pause(self, seconds: float) -> bool:
        woken = self.wake.wait(seconds)
        self.wake.clear()
        return woken

    def _attempt(self, process: JobProcess, claim: Claim) -> None:
        about = {"job": claim.public_id, "kind": claim.kind, "attempt": claim.attempt}
        logger.info("A job started.", extra=about)
        process.send((claim, self._memory_bytes))
        try:
            ending = self._watch(process, claim)
        except BaseException:
            process.kill()
            raise
        if ending is None:
            process.kill()
            self._settle(lambda connection: queue.requeue(connection, claim, use_attempt=False))
            logger.info("A job was handed back.", extra=about)
        elif ending.code is None:
            logger.info("A job ended.", extra=about)
        elif ending.retry and claim.attempt < self._settings.job_attempts:
            self._settle(lambda connection: queue.requeue(connection, claim, use_attempt=True))
            logger.warning(f"A job will be tried again. {ending.detail}", extra=about)
        else:
            code = ending.code
            detail = ending.detail + (
                f" That was the last of {claim.attempt} attempts." if ending.retry else ""
            )
            self._settle(lambda connection: queue.fail(connection, claim, code, detail))
            # The detail may quote an id, and ids that have been erased must not live on in logs.
            logger.warning("A job failed.", extra=about | {"code": code})
        job_ended.send()

    def _watch(self, process: JobProcess, claim: Claim) -> Ending | None:
        """Until the attempt ends. None means that this worker is stopping."""
        with Lease(self._settings, claim, self.wake.set) as lease:
            give_up_at = None
            while True:
                dead = process.dead  # Read first: its last words are in by the time this is true.
                if process.endings:
                    return process.endings.popleft()
                if self._stopping.is_set():
                    return None
                if dead:
                    return Ending(
                        "worker_crashed", f"The job's process {process.cause_of_death()}.", retry=True
                    )
                if (resident := process.resident_bytes()) > self._memory_bytes:
                    process.kill()
                    return Ending("out_of_memory", outgrown(resident, self._memory_bytes))
                if lease.lost and give_up_at is None:
                    process.send(CANCEL)
                    give_up_at = time.monotonic() + CANCEL_GRACE_SECONDS
                if give_up_at is not None and time.monotonic() > give_up_at:
                    process.kill()
                    return Ending()
                self._pause(WATCH_SECONDS)

    def _settle(self, change: Callable[[Connection], None]) -> None:
        """Outlast a short outage. After a long one the lease has lapsed, which settles the job anyway."""
        deadline = time.monotonic() + self._settings.job_lease_seconds
        while True:
            try:
                with suppress(ClaimLost), self._database.write() as connection:
                    change(connection)
                return
            except SQLAlchemyError:
                if time.monotonic() > deadline or self._stopping.wait(POLL_SECONDS):
                    raise
