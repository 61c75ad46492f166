"""The heartbeat of a running job. It is also how a worker learns that its job was cancelled."""

import threading
import time
from collections.abc import Callable

from sqlalchemy.exc import SQLAlchemyError

from app.jobs import queue
from app.jobs.queue import Claim, ClaimLost
from app.settings import Settings
from app.storage.database import open_database

CANCEL_CHECK_SECONDS = 0.25
BEATS_PER_LEASE = 4


class Lease:
    """Renewed from a thread of its own, so that a slow database never delays the watch on memory."""

    def __init__(self, settings: Settings, claim: Claim, notify: Callable[[], object]) -> None:
        self.lost = False
        self._settings = settings
        self._claim = claim
        self._notify = notify
        self._over = threading.Event()

    def __enter__(self) -> "Lease":
        threading.Thread(target=self._keep, name="job-lease", daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._over.set()

    def _keep(self) -> None:
        database, seconds = open_database(self._settings.database_url), self._settings.job_lease_seconds
        beat = seconds / BEATS_PER_LEASE
        renewed_at = time.monotonic()
        while not self.lost and not self._over.wait(min(beat, CANCEL_CHECK_SECONDS)):
            try:
                if time.monotonic() - renewed_at >= beat:
                    with database.write() as connection:
                        queue.renew(connection, self._claim, seconds)
                    renewed_at = time.monotonic()
                else:
                    with database.read() as connection:
                        self.lost = not queue.is_held(connection, self._claim)
            except ClaimLost:
                self.lost = True
            except SQLAlchemyError:
                continue  # The work goes on through an outage. The token decides afterwards whose job it is.
        self._notify()
