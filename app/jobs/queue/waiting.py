"""Polls that wait for a job to end. However many there are, one query at a time watches them all."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from anyio import to_thread
from sqlalchemy import select
from sqlalchemy.exc import SQLAlchemyError
from starlette.types import Receive

from app.jobs.queue.signals import job_ended
from app.jobs.queue.states import IS_OPEN
from app.jobs.tables import jobs
from app.processes.pool import disconnected
from app.settings import Settings
from app.storage.database import Database

POLL_SECONDS = 0.1


class WaitingPolls:
    def __init__(self, database: Database, settings: Settings) -> None:
        self._database = database
        self._settings = settings
        self._waiting: dict[asyncio.Event, int] = {}
        self._look = asyncio.Event()

    async def wait(self, job_id: int, seconds: float, receive: Receive) -> None:
        """Return when the job has ended, the time is up, or the client has gone."""
        if len(self._waiting) >= self._settings.max_waiting_polls:
            raise self._settings.over_limit("max_waiting_polls", "Too many polls are waiting", status=429)
        ended = asyncio.Event()
        self._waiting[ended] = job_id
        self._look.set()
        hang_up = asyncio.create_task(disconnected(receive))
        hang_up.add_done_callback(lambda _: ended.set())
        try:
            await _at_most(seconds, ended)
        finally:
            del self._waiting[ended]
            hang_up.cancel()

    @asynccontextmanager
    async def watching(self) -> AsyncIterator[None]:
        loop = asyncio.get_running_loop()
        task = asyncio.create_task(self._watch())
        try:
            with job_ended.calling(lambda: loop.call_soon_threadsafe(self._look.set)):
                yield
        finally:
            task.cancel()

    async def _watch(self) -> None:
        while True:
            await _at_most(POLL_SECONDS if self._waiting else None, self._look)
            self._look.clear()
            waiting = self._waiting.copy()
            if not waiting:
                continue
            # With the database down the polls wait on, and each says so if it is still down at its end.
            with suppress(SQLAlchemyError):
                still_open = await to_thread.run_sync(self._open_among, set(waiting.values()))
                for ended, job_id in waiting.items():
                    if job_id not in still_open:
                        ended.set()

    def _open_among(self, job_ids: set[int]) -> set[int]:
        with self._database.read() as connection:
            return set(connection.scalars(select(jobs.c.id).where(jobs.c.id.in_(job_ids), IS_OPEN)))


async def _at_most(seconds: float | None, event: asyncio.Event) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
