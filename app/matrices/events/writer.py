"""Group commit: the requests that arrive during one commit all share the next."""

import asyncio
import contextvars
import logging
from collections import deque
from concurrent.futures import ThreadPoolExecutor

from app.errors import Problem, as_problem
from app.matrices.events.batch import Batch
from app.matrices.events.committing import Committer
from app.matrices.events.log import events_logged
from app.settings import Settings
from app.storage.database import Database

GROUP_REQUESTS = 1000
# A larger request goes alone, so that it cannot take others with it if it fills the disk.
GROUP_EVENTS = 50_000
GATHERING_ROUNDS = 4
# Turns of the event loop: to send an answer, to read the next request, and to run it.
TURNS_A_ROUND = 3

logger = logging.getLogger(__name__)
Answer = asyncio.Future[Problem | None]


class EventWriter:
    """Used from the event loop alone."""

    def __init__(self, database: Database, settings: Settings) -> None:
        self._settings = settings
        self._committer = Committer(database, settings)
        self._thread = ThreadPoolExecutor(1, "event writer")
        self._waiting: deque[tuple[Batch, Answer]] = deque()
        self._waiting_events = 0
        self._writing: asyncio.Task[None] | None = None

    async def write(self, batch: Batch) -> None:
        """Returns once the events are durable."""
        if self._waiting_events >= self._settings.max_pending_events:
            what = f"{self._waiting_events} events are waiting for the database"
            raise self._settings.over_limit("max_pending_events", what, 429)
        answer: Answer = asyncio.get_running_loop().create_future()
        self._waiting.append((batch, answer))
        self._waiting_events += len(batch.entries)
        if self._writing is None or self._writing.done():
            # Not in this request's context, whose id the log would give for all that follow.
            self._writing = asyncio.create_task(self._write_all(), context=contextvars.Context())
        if refusal := await answer:
            raise Problem(refusal.status, refusal.code, refusal.detail, **refusal.members)

    def close(self) -> None:
        self._thread.shutdown(wait=False)

    async def _write_all(self) -> None:
        while self._waiting:
            await self._gather()
            batches, answers = zip(*self._next_group(), strict=True)
            refusals = await asyncio.get_running_loop().run_in_executor(self._thread, self._commit, batches)
            for answer, refusal in zip(answers, refusals, strict=True):
                if not answer.cancelled():
                    answer.set_result(refusal)

    async def _gather(self) -> None:
        """Let in the requests that are arriving now, such as those of the clients that were just answered.

        Otherwise clients take turns in two groups, at twice the commits. A lone request waits for no timer.
        """
        for _ in range(GATHERING_ROUNDS):
            count = len(self._waiting)
            for _ in range(TURNS_A_ROUND):
                await asyncio.sleep(0)
            if len(self._waiting) == count:
                return

    def _next_group(self) -> list[tuple[Batch, Answer]]:
        group: list[tuple[Batch, Answer]] = []
        size = 0
        while self._waiting and len(group) < GROUP_REQUESTS:
            count = len(self._waiting[0][0].entries)
            if group and size + count > GROUP_EVENTS:
                break
            group.append(self._waiting.popleft())
            size += count
        self._waiting_events -= size
        return group

    def _commit(self, batches: tuple[Batch, ...]) -> list[Problem | None]:
        try:
            refusals, logged = self._committer.commit(batches)
        except Exception as error:
            if (problem := as_problem(error)) is None:
                logger.exception("Logging a group of events failed unexpectedly.")
                problem = Problem(500, "internal_error", "The server failed. Its log has the cause.")
            return [problem] * len(batches)
        for events in logged:
            try:
                events_logged.send(events)
            except Exception:  # They are stored, so their clients must not be told to send them again.
                logger.exception("A listener failed on new events.")
        return refusals
