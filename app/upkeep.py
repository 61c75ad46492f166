"""Background maintenance: reloading the keys, noticing an outage, and deleting what has expired."""

import logging
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from app.background import repeating
from app.errors import is_database_down
from app.keys import Keyring
from app.settings import Settings
from app.storage.chunks import sweep
from app.storage.database import Database
from app.storage.idempotency import forget_expired

SWEEP_SECONDS = 30
OVERDUE_SECONDS = 5

logger = logging.getLogger(__name__)


@contextmanager
def sweeping(database: Database, settings: Settings) -> Iterator[None]:
    def clear() -> None:
        sweep(database)
        forget_expired(database)
        with suppress(OSError):  # With no room for that, the log must still be emptied.
            database.erase_stray_copies()
        # Rows may have been deleted with no bundle, or a reader may have blocked the last checkpoint.
        database.erase_freed_space()

    with repeating("sweep", min(SWEEP_SECONDS, settings.staging_lease_seconds), clear):
        yield


class KeyRefresher:
    """Reads the keys again and again, which also shows whether the database is there."""

    def __init__(self, keyring: Keyring) -> None:
        self._keyring = keyring
        self._answered = True
        self._overdue_at = math.inf

    @property
    def database_up(self) -> bool:
        # A frozen database raises nothing: it just never answers.
        return self._answered and time.monotonic() < self._overdue_at

    def check(self) -> None:
        self._overdue_at = time.monotonic() + OVERDUE_SECONDS
        try:
            self._keyring.refresh()
        except Exception as error:
            if not is_database_down(error):
                raise
            if self._answered:
                logger.error("The database is not answering. Cached models and known keys still hold.")
            self._answered = False
        else:
            if not self._answered:
                logger.info("The database is answering again.")
            self._answered = True
        finally:
            self._overdue_at = math.inf
