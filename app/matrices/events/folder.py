"""When events are folded: every so often by one replica, and at once for whatever reads their matrix."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Annotated

from fastapi import Depends, Request
from sqlalchemy import bindparam, select
from sqlalchemy.exc import SQLAlchemyError

from app.errors import Problem
from app.matrices.events.log import HEADS, IS_BEHIND, Head, put_off_folding, trim
from app.matrices.queue import ChangeQueue
from app.matrices.readers.result import ReadWarning, counted, warning
from app.matrices.tables import matrices
from app.processes.pool import Children
from app.repeating import log_failure
from app.storage.database import Database, now

LAST_FOLD_SECONDS = 2
_BEHIND = HEADS.add_columns(matrices.c.name).where(
    matrices.c.name.in_(bindparam("names", expanding=True)), IS_BEHIND
)


class Folder:
    """It takes asyncio's threads and not the routes', all of which may be waiting for it."""

    def __init__(
        self, database: Database, children: Children, changes: ChangeQueue, prune: Callable[[], None]
    ) -> None:
        self._database, self._children, self._changes, self._prune = database, children, changes, prune
        self._loop = asyncio.get_running_loop()

    async def catch_up(self, *names: str) -> None:
        """See that every event acknowledged so far is in a revision."""
        for name, head in (await asyncio.to_thread(self._behind, names)).items():
            await self._fold(name, head)

    async def try_catching_up(self, *names: str) -> dict[str, ReadWarning]:
        """For descriptions, which a full disk must not stop. Gives a warning for each matrix left behind."""
        warnings = {}
        for name, head in (await asyncio.to_thread(self._behind, names)).items():
            try:
                await self._fold(name, head)
            except Problem as problem:
                count = head.logged - head.folded
                detail = f"This leaves out {counted(count, 'event')}, stored but in no revision yet."
                warnings[name] = warning("events_pending", f"{detail} Making one failed: {problem}", count)
        return warnings

    def catch_up_blocking(self, *names: str) -> None:
        """For any thread but the event loop's."""
        asyncio.run_coroutine_threadsafe(self.catch_up(*names), self._loop).result()

    @asynccontextmanager
    async def running(self, seconds: float) -> AsyncIterator[None]:
        stopping = asyncio.create_task(asyncio.Event().wait())

        async def repeat() -> None:
            while not (await asyncio.wait([stopping], timeout=seconds))[0]:
                with _logging_failure():
                    await self._fold_due(seconds)

        repeating = asyncio.create_task(repeat())
        try:
            yield
        finally:
            stopping.cancel()
            with suppress(TimeoutError):
                await asyncio.wait_for(repeating, LAST_FOLD_SECONDS)

    async def _fold(self, name: str, head: Head) -> None:
        try:
            async with self._changes.turn(name):
                await self._children.run("app.matrices.events.folding:fold", name, head.id, head.logged)
        except Problem as problem:
            if problem.code != "matrix_not_found":
                raise
        with suppress(SQLAlchemyError):  # A later pass will do it.
            await asyncio.to_thread(self._prune)

    async def _fold_due(self, seconds: float) -> None:
        for name in await asyncio.to_thread(self._due):
            with _logging_failure():  # One matrix's trouble must not hold up the others.
                if await asyncio.to_thread(self._claim, name, seconds):
                    await self.catch_up(name)
        await asyncio.to_thread(trim, self._database)

    def _behind(self, names: tuple[str, ...]) -> dict[str, Head]:
        with self._database.read() as connection:
            return {name: Head(*head) for *head, name in connection.execute(_BEHIND, {"names": names})}

    def _due(self) -> list[str]:
        query = select(matrices.c.name).where(IS_BEHIND, matrices.c.fold_after <= now())
        with self._database.read() as connection:
            return list(connection.scalars(query))

    def _claim(self, name: str, seconds: float) -> bool:
        """This only saves work: replicas that fold at once are kept apart as any changes are."""
        with self._database.write() as connection:
            return put_off_folding(connection, name, seconds, if_due=True)


@contextmanager
def _logging_failure() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        log_failure("folding of events", error)


async def _folder(request: Request) -> Folder:
    return request.app.state.folder


FolderDep = Annotated[Folder, Depends(_folder)]
