"""Running a tracker in the background, and making requests wait for the changes that concern them.

The tracker has a thread of its own, so a database that does not answer holds up no request for long. This
process's events are passed to it in memory. Other changes are found by polling.
"""

import logging
import threading
import time
from collections.abc import Iterable
from dataclasses import replace

from app.errors import as_problem, is_database_down
from app.matrices.events.log import Event, Events
from app.models.following.tracker import Tracker
from app.models.served import Served
from app.storage.database import Database

# Nobody waits for a tracker that has made no progress for so long.
STALL_SECONDS = 1.5
# Beyond the first number of queued events, their ids are not indexed, so every request waits. Beyond the
# second, they are not queued either, and are read from the log.
MOST_INDEXED, MOST_QUEUED = 5_000, 200_000

logger = logging.getLogger(__name__)


class Follower:
    """Keeps one version current, and gives each request the view to answer from."""

    def __init__(self, database: Database, trained: Served, cache_bytes: int) -> None:
        self.tracker = Tracker(database, trained, cache_bytes, self._record_progress)
        self._state = threading.Condition()
        self._queued: list[Events] = []
        self._queued_count = 0
        self._must_read = False
        # Each batch of events and each poll gets a ticket. These are the last issued, waited for and done.
        self._issued = self._awaited = self._done = 0
        # The tickets that requests wait for: those about a certain id, about any one pair, and all others.
        self._for_id: dict[str, int] = {}
        self._for_pairs = self._for_all = 0
        # When the thread last made progress, if it is at work.
        self._active_at: float | None = None
        self._failure: str | None = None

    def peek(self, row: str, column: str) -> Served | None:
        """Return the view that answers for one pair, or None if events about it are still to be applied."""
        wanted = max(self._for_pairs, self._for_id.get(row, 0), self._for_id.get(column, 0))
        return self._view() if wanted <= self._done else None

    def current(self) -> Served:
        """Return a view with every event that this process has acknowledged. This may block."""
        if self._for_all > self._done:
            self._wait(self._for_all)
        return self._view()

    def hand(self, events: Events) -> None:
        """Queue events that this process has just logged."""
        with self._state:
            self._for_all = self._issued = self._issued + 1
            self._queued_count += len(events.entries)
            if self._queued_count > MOST_QUEUED:
                self._must_read = True
            else:
                self._queued.append(events)
            if self._queued_count > MOST_INDEXED or len(self._for_id) > 4 * MOST_INDEXED:
                self._for_pairs = self._issued
            else:
                self._for_id.update((text, self._issued) for event in events.entries for text in event[:2])

    def poll(self, wait: bool = False) -> None:
        """Have the tracker check the database for changes."""
        with self._state:
            self._must_read, self._issued = True, self._issued + 1
            self._start()
            if wait:
                self._wait(self._issued)

    def _view(self) -> Served:
        view, active_at = self.tracker.view, self._active_at
        stalled = active_at is not None and time.monotonic() - active_at > STALL_SECONDS
        if (stalled or self._failure) and not view.warnings:
            cause = self._failure or "The database is slow to answer."
            return view.warning("not_current", f"The matrix's latest changes may be missing. {cause}")
        return view

    def _wait(self, ticket: int) -> None:
        with self._state:
            self._awaited = max(self._awaited, ticket)
            self._start()
            while self._done < ticket and self._active_at is not None:
                if (left := self._active_at + STALL_SECONDS - time.monotonic()) < 0:
                    return
                self._state.wait(left)

    def _start(self) -> None:
        if self._active_at is None and self._done < self._issued:
            threading.Thread(target=self._work, name="follower", daemon=True).start()
            self._record_progress()

    def _record_progress(self) -> None:
        self._active_at = time.monotonic()

    def _work(self) -> None:
        """Catch up until nobody is waiting. Events that nobody waits for stay queued until the next poll."""
        while True:
            with self._state:
                ticket, queued, must_read = self._issued, self._queued, self._must_read
                self._queued, self._queued_count, self._must_read = [], 0, False
                self._record_progress()
            self._catch_up(queued, must_read)
            with self._state:
                self._done = ticket
                self._for_id = {text: own for text, own in self._for_id.items() if own > ticket}
                self._state.notify_all()
                if not (self._must_read or self._awaited > ticket):
                    self._active_at = None
                    return

    def _catch_up(self, queued: list[Events], must_read: bool) -> None:
        tracker, size = self.tracker, self.tracker.nbytes
        try:
            if not all([tracker.apply_events(events) for events in _coalesced(queued)]) or must_read:
                tracker.catch_up()
                self._failure = None
            if tracker.nbytes > size:
                tracker.trained.on_growth(tracker.trained)
        except Exception as error:
            problem = as_problem(error)
            if self._failure is None and not is_database_down(error):
                logger.error(f"Following {tracker.matrix!r} failed. {problem or ''}", exc_info=not problem)
            self._failure = problem.detail if problem else "The server's log has the cause."


def _coalesced(queued: Iterable[Events]) -> list[Events]:
    """Join consecutive batches of events, since applying many events costs little more than applying one."""
    runs: list[tuple[Events, list[Event]]] = []
    end = None
    for events in queued:
        if (events.timeline, events.after) == end:
            runs[-1][1].extend(events.entries)
        else:
            runs.append((events, list(events.entries)))
        end = events.timeline, events.through
    return [replace(first, entries=entries) for first, entries in runs]
