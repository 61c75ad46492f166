"""Scheduling the compaction of events into revisions: periodically, and at once when their matrix is read."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Annotated

from fastapi import Depends, Request
from sqlalchemy import bindparam, select
from sqlalchemy.exc import SQLAlchemyError

from app.background import log_failure
from app.errors import Problem
from app.matrices.events.log import IS_BEHIND, LOG_STATES, LogState, postpone_compaction, trim
from app.matrices.queue import ChangeQueue
from app.matrices.readers.result import ReadWarning, counted, warning
from app.matrices.tables import matrices
from app.processes.pool import ProcessPool
from app.storage.database import Database, now

SHUTDOWN_SECONDS = 2
_BEHIND = LOG_STATES.add_columns(matrices.c.name).where(
    matrices.c.name.in_(bindparam("names", expanding=True)), IS_BEHIND
)


class Compactor:
    """Has a child process compact the events of matrices.

    It uses asyncio's threads and not those of the routes, all of which may be waiting for it.
    """

    def __init__(
        self, database: Database, children: ProcessPool, changes: ChangeQueue, prune: Callable[[], None]
    ) -> None:
        self._database, self._children, self._changes, self._prune = database, children, changes, prune
        self._loop = asyncio.get_running_loop()

    async def catch_up(self, *names: str) -> None:
        """Return once every event acknowledged so far for these matrices is in a revision."""
        for name, state in (await asyncio.to_thread(self._behind, names)).items():
            await self._compact(name, state)

    async def try_catching_up(self, *names: str) -> dict[str, ReadWarning]:
        """Like `catch_up`, but return a warning for each matrix that fails.

        A full disk must not stop a description.
        """
        warnings = {}
        for name, state in (await asyncio.to_thread(self._behind, names)).items():
            try:
                await self._compact(name, state)
            except Problem as problem:
                count = state.logged - state.folded
                detail = f"This leaves out {counted(count, 'event')}, stored but in no revision yet."
                warnings[name] = warning("events_pending", f"{detail} Making one failed: {problem}", count)
        return warnings

    def catch_up_blocking(self, *names: str) -> None:
        """Run `catch_up` from any thread but the event loop's."""
        asyncio.run_coroutine_threadsafe(self.catch_up(*names), self._loop).result()

    @asynccontextmanager
    async def running(self, seconds: float) -> AsyncIterator[None]:
        """Compact in the background, at this interval, while the context is open."""
        stopping = asyncio.create_task(asyncio.Event().wait())

        async def repeat() -> None:
            while not (await asyncio.wait([stopping], timeout=seconds))[0]:
                with _logging_failure():
                    await self._compact_due(seconds)

        repeating = asyncio.create_task(repeat())
        try:
            yield
        finally:
            stopping.cancel()
            with suppress(TimeoutError):
                await asyncio.wait_for(repeating, SHUTDOWN_SECONDS)

    async def _compact(self, name: str, state: LogState) -> None:
        try:
            async with self._changes.turn(name):
                await self._children.run(
                    "app.matrices.revisions.changes:compact_events", name, state.id, state.logged
                )
        except Problem as problem:
            if problem.code != "matrix_not_found":
                raise
        with suppress(SQLAlchemyError):  # A later pass will do it.
            await asyncio.to_thread(self._prune)

    async def _compact_due(self, seconds: float) -> None:
        for name in await asyncio.to_thread(self._due):
            with _logging_failure():  # One matrix's trouble must not hold up the others.
                if await asyncio.to_thread(self._claim, name, seconds):
                    await self.catch_up(name)
        await asyncio.to_thread(trim, self._database)

    def _behind(self, names: tuple[str, ...]) -> dict[str, LogState]:
        with self._database.read() as connection:
            return {name: LogState(*state) for *state, name in connection.execute(_BEHIND, {"names": names})}

    def _due(self) -> list[str]:
        query = select(matrices.c.name).where(IS_BEHIND, matrices.c.fold_after <= now())
        with self._database.read() as connection:
            return list(connection.scalars(query))

    def _claim(self, name: str, seconds: float) -> bool:
        """Claim a matrix for this replica. That only saves work, since concurrent compactions are safe."""
        with self._database.write() as connection:
            return postpone_compaction(connection, name, seconds, if_due=True)


@contextmanager
def _logging_failure() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        log_failure("folding of events", error)


async def _compactor(request: Request) -> Compactor:
    return request.app.state.compactor


CompactorDep = Annotated[Compactor, Depends(_compactor)]
