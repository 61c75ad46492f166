"""The heartbeat of a running job. It is also how a worker learns that its job was cancelled."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from sqlalchemy.exc import SQLAlchemyError

from app.jobs.queue import states
from app.jobs.queue.states import Claim, ClaimLost
from app.repeating import repeating
from app.storage.database import Database

CANCEL_CHECK_SECONDS = 0.25
BEATS_PER_LEASE = 4


@contextmanager
def leased(database: Database, claim: Claim, seconds: float) -> Iterator[threading.Event]:
    """Gives an event for the claim's loss. On its own thread, so no database delays the watch on memory."""
    lost, beat, renewed_at = threading.Event(), seconds / BEATS_PER_LEASE, time.monotonic()

    def keep() -> None:
        nonlocal renewed_at
        # The work goes on through an outage. The token decides afterwards whose job it is.
        with suppress(SQLAlchemyError, ClaimLost):
            if time.monotonic() - renewed_at >= beat:
                with database.write() as connection:
                    states.renew(connection, claim, seconds)
                renewed_at = time.monotonic()
        with suppress(SQLAlchemyError), database.read() as connection:
            if not states.is_held(connection, claim):
                lost.set()

    with repeating("renewal of a job's lease", min(beat, CANCEL_CHECK_SECONDS), keep):
        yield lost
