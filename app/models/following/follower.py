"""When a tracker catches up, and who waits for it.

It works in a thread of its own, so that a database which does not answer holds up no request for long. This
process's events are handed to it in memory, and a request waits only for those that bear on its answer.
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
PATIENCE_SECONDS = 1.5
# With more events than this waiting, their ids are not noted; with more than that, they are left in the log.
MOST_NOTED, MOST_HANDED = 5_000, 200_000

logger = logging.getLogger(__name__)


class Follower:
    def __init__(self, database: Database, trained: Served, cache_bytes: int) -> None:
        self.tracker = Tracker(database, trained, cache_bytes, self._note_progress)
        self._state = threading.Condition()
        self._handed: list[Events] = []
        self._handed_count = 0
        self._must_read = False
        # Each piece of news gets a ticket. These are the last given, waited for, and dealt with.
        self._given = self._awaited = self._done = 0
        # The ticket that answers wait for: those about an id, those about one pair, and all others.
        self._for_id: dict[str, int] = {}
        self._for_pairs = self._for_all = 0
        # When the thread last made progress, if it is at work.
        self._active_at: float | None = None
        self._failure: str | None = None

    def peek(self, row: str, column: str) -> Served | None:
        """What answers for one pair, or None if that must be waited for."""
        wanted = max(self._for_pairs, self._for_id.get(row, 0), self._for_id.get(column, 0))
        return self._view() if wanted <= self._done else None

    def current(self) -> Served:
        """With every event that this process has acknowledged. This may block."""
        if self._for_all > self._done:
            self._wait(self._for_all)
        return self._view()

    def hand(self, events: Events) -> None:
        with self._state:
            self._for_all = self._given = self._given + 1
            self._handed_count += len(events.entries)
            if self._handed_count > MOST_HANDED:
                self._must_read = True
            else:
                self._handed.append(events)
            if self._handed_count > MOST_NOTED or len(self._for_id) > 4 * MOST_NOTED:
                self._for_pairs = self._given
            else:
                self._for_id.update((text, self._given) for event in events.entries for text in event[:2])

    def poll(self, wait: bool = False) -> None:
        """Look at the database."""
        with self._state:
            self._must_read, self._given = True, self._given + 1
            self._start()
            if wait:
                self._wait(self._given)

    def _view(self) -> Served:
        view, active_at = self.tracker.view, self._active_at
        stalled = active_at is not None and time.monotonic() - active_at > PATIENCE_SECONDS
        if (stalled or self._failure) and not view.warnings:
            cause = self._failure or "The database is slow to answer."
            return view.warning("not_current", f"The matrix's latest changes may be missing. {cause}")
        return view

    def _wait(self, ticket: int) -> None:
        with self._state:
            self._awaited = max(self._awaited, ticket)
            self._start()
            while self._done < ticket and self._active_at is not None:
                if (left := self._active_at + PATIENCE_SECONDS - time.monotonic()) < 0:
                    return
                self._state.wait(left)

    def _start(self) -> None:
        if self._active_at is None and self._done < self._given:
            threading.Thread(target=self._work, name="follower", daemon=True).start()
            self._note_progress()

    def _note_progress(self) -> None:
        self._active_at = time.monotonic()

    def _work(self) -> None:
        """Events that nobody waits for are left to gather until the next poll."""
        while True:
            with self._state:
                ticket, handed, must_read = self._given, self._handed, self._must_read
                self._handed, self._handed_count, self._must_read = [], 0, False
                self._note_progress()
            self._catch_up(handed, must_read)
            with self._state:
                self._done = ticket
                self._for_id = {text: own for text, own in self._for_id.items() if own > ticket}
                self._state.notify_all()
                if not (self._must_read or self._awaited > ticket):
                    self._active_at = None
                    return

    def _catch_up(self, handed: list[Events], must_read: bool) -> None:
        tracker, size = self.tracker, self.tracker.nbytes
        try:
            if not all([tracker.take(events) for events in _joined(handed)]) or must_read:
                tracker.catch_up()
                self._failure = None
            if tracker.nbytes > size:
                tracker.trained.on_growth(tracker.trained)
        except Exception as error:
            problem = as_problem(error)
            if self._failure is None and not is_database_down(error):
                logger.error(f"Following {tracker.matrix!r} failed. {problem or ''}", exc_info=not problem)
            self._failure = problem.detail if problem else "The server's log has the cause."


def _joined(handed: Iterable[Events]) -> list[Events]:
    """Those that follow one another, as one. Applying many costs little more than applying one."""
    runs: list[tuple[Events, list[Event]]] = []
    end = None
    for events in handed:
        if (events.timeline, events.after) == end:
            runs[-1][1].extend(events.entries)
        else:
            runs.append((events, list(events.entries)))
        end = events.timeline, events.through
    return [replace(first, entries=entries) for first, entries in runs]
