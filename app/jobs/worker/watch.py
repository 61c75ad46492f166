"""What a worker does while its process runs a job: keep the lease, and notice when the job must end."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from sqlalchemy.exc import SQLAlchemyError

from app.errors import Problem
from app.jobs.queue import states
from app.jobs.queue.states import Claim, ClaimLost
from app.processes.child import CANCEL
from app.processes.supervisor import Child
from app.repeating import repeating
from app.settings import Settings
from app.storage.database import Database, now

CANCEL_CHECK_SECONDS = 0.25
CANCEL_GRACE_SECONDS = 5
BEATS_PER_LEASE = 4


class Watch:
    """Threads of its own talk to the database, so that no database can delay `check`."""

    def __init__(self, database: Database, settings: Settings, claim: Claim, child: Child) -> None:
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
            # Apart from the renewal, which a stuck process can block by holding a lock.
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
                    states.amend(
                        connection, self._claim, lease_until=now() + self._settings.job_lease_seconds
                    )
                self._renewed_at = time.monotonic()

    def _look(self) -> None:
        with suppress(SQLAlchemyError), self._database.read() as connection:
            self._lost |= not states.is_held(connection, self._claim)
            # Counted in answered looks and not by the clock, so an outage or a sleeping machine adds nothing.
            self._silent_seconds += CANCEL_CHECK_SECONDS
            if (count := self._child.progress_count) != self._progress_count:
                self._progress_count, self._silent_seconds = count, 0.0
