"""Letting a change that another process overtook go next, so that none is passed again and again.

This is only for fairness: the swap of the newest revision is what keeps changes apart. So a holder that
takes too long, or is frozen, is not waited for.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from filelock import FileLock
from sqlalchemy.exc import DBAPIError

from app.storage import database as db

# As long as Postgres lets a write transaction stand idle.
WAIT_SECONDS = 15


@contextmanager
def precedence(database: db.Database, name: str) -> Iterator[None]:
    # If taking it fails, the transaction must see that error: a commit would hide it behind another.
    with ExitStack() as taking:
        if database.is_postgres:
            db.lock(taking.enter_context(database.write()), f"changes to {name}")
        else:
            # One file serves all matrices, since it is held only after a clash. A timeout is an OSError too.
            with suppress(OSError):
                lock = FileLock(f"{database.engine.url.database}-changes")
                taking.enter_context(lock.acquire(WAIT_SECONDS, poll_interval=0.005))
        held = taking.pop_all()
    try:
        yield
    finally:
        # Postgres may have ended the idle transaction, which must not fail a change that is stored.
        with suppress(DBAPIError):
            held.close()


def give_way(database: db.Database, name: str) -> None:
    """Wait for whoever has precedence. Holding it for every change would take a second connection each."""
    with precedence(database, name):
        pass
