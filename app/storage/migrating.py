"""Bringing the database to this release's schema, safely when many processes start at once."""

import logging
import time
from pathlib import Path

from sqlalchemy import Connection, inspect, text
from sqlalchemy.exc import DBAPIError

from app.errors import StartupError, is_database_down
from app.settings import Settings
from app.storage.database import Database, lock, open_database

# By path and not by import: `migrations` is a common name, and another may come first on sys.path.
MIGRATIONS = Path(__file__).resolve().parents[2] / "migrations"
MIGRATION_LOCK = "a2bas:migration"
VERSION_TABLE = "a2bas_schema"
# A refused login looks like any other failed connection to the driver, and waiting will not cure it.
_HOPELESS = (
    "authentication failed",
    "does not exist",
    "no password supplied",
    "pg_hba.conf",
    "no such database",
    "unsupported startup parameter",
)

logger = logging.getLogger(__name__)


def known_revisions() -> list[str]:
    """Oldest first, from the files' names, so that an ordinary start need not import Alembic."""
    return sorted(path.name.partition("_")[0] for path in (MIGRATIONS / "versions").glob("[0-9]*_*.py"))


def stored_revision(connection: Connection) -> str | None:
    if not inspect(connection).has_table(VERSION_TABLE):
        return None
    return connection.scalar(text(f"SELECT version_num FROM {VERSION_TABLE}"))


def migrate(database: Database) -> bool:
    """Apply the missing migrations, all or none. Returns whether there were any."""
    with database.read() as connection:
        if _is_current(connection, database):
            return False
    from alembic import command
    from alembic.config import Config

    with database.write() as connection:
        lock(connection, MIGRATION_LOCK)
        if _is_current(connection, database):
            return False
        if database.is_postgres:  # Nothing else is running yet, and a slow start is not a frozen one.
            connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = '5min'")
        config = Config(attributes={"connection": connection})
        config.set_main_option("script_location", str(MIGRATIONS).replace("%", "%%"))
        command.upgrade(config, "head")
    logger.info("Migrated the database.", extra={"database": repr(database), "schema": known_revisions()[-1]})
    return True


def prepare_database(settings: Settings) -> Database:
    """The migrated database. A Postgres that is still starting is waited for."""
    database = open_database(settings.database_url)
    deadline = time.monotonic() + settings.database_wait_seconds
    warned = False
    while True:
        try:
            migrate(database)
            return database
        except (DBAPIError, OSError) as error:
            cause = str(getattr(error, "orig", error)).partition("\n")[0].rstrip(".")
            may_pass = (
                database.is_postgres and is_database_down(error) and not any(map(cause.count, _HOPELESS))
            )
            if not may_pass or time.monotonic() >= deadline:
                raise StartupError(f"Cannot use the database at {database!r}: {cause}.") from None
        if not warned:
            logger.warning("Waiting for the database.", extra={"database": repr(database), "cause": cause})
            warned = True
        time.sleep(0.25)


def readable_revision(connection: Connection, database: Database) -> str | None:
    """The stored revision, if there is one. One that this release does not know is refused."""
    stored, known = stored_revision(connection), known_revisions()
    if stored is not None and stored not in known:
        raise StartupError(
            f"The database at {database!r} has schema {stored}, which is newer than this release's "
            f"{known[-1]}. Upgrade a2bas, or restore a backup made before the upgrade."
        )
    return stored


def _is_current(connection: Connection, database: Database) -> bool:
    return readable_revision(connection, database) == known_revisions()[-1]
