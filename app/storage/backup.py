"""One consistent copy of all that a2bas stores, taken while servers and jobs go on."""

import os
import shutil
import sqlite3
import subprocess
import tempfile
from contextlib import closing
from pathlib import Path

from psycopg.conninfo import make_conninfo
from sqlalchemy.exc import DBAPIError

from app.errors import StartupError
from app.storage.database import Database, metadata
from app.storage.migrating import VERSION_TABLE, readable_revision
from app.storage.postgres_url import connection_parameters

# libpq has no environment variable for these.
FILE_SECRETS = ("sslpassword", "oauth_client_secret", "scram_client_key", "scram_server_key")


def write_backup(database: Database, file: Path) -> None:
    """A SQLite file, or a dump for `pg_restore`. It gets its name only once it is whole and on disk."""
    if file.exists():
        raise StartupError(f"{file} exists already. Choose another name, or remove it.")
    try:
        with tempfile.TemporaryDirectory(prefix=".a2bas-backup-", dir=file.parent) as folder:
            partial = Path(folder, "backup")
            partial.touch(mode=0o600)
            (_dump_postgres if database.is_postgres else _copy_sqlite)(database, partial)
            with partial.open("rb+") as written:
                os.fsync(written.fileno())
            partial.rename(file)
    except (OSError, sqlite3.Error) as error:
        raise StartupError(f"Cannot back up to {file}: {getattr(error, 'strerror', error)}.") from None
    except DBAPIError as error:
        raise StartupError(f"Cannot back up {database!r}: {' '.join(str(error.orig).split())}") from None


def _copy_sqlite(database: Database, file: Path) -> None:
    source = Path(database.engine.url.database or "")
    if not source.is_file():
        raise StartupError(f"There is no database at {source}. Is A2BAS_DATABASE_URL set?")
    # Unlike a copy of the pages, this leaves out free space.
    with closing(sqlite3.connect(source, timeout=30)) as connection:
        connection.execute("VACUUM INTO ?", [str(file.absolute())])


def _dump_postgres(database: Database, file: Path) -> None:
    program = shutil.which("pg_dump")
    if program is None:
        raise StartupError("Backing up Postgres needs pg_dump on the PATH, no older than the server.")
    with database.read() as connection:
        if readable_revision(connection, database) is None:
            raise StartupError(f"There are no tables of a2bas in {database!r}, or none on the search path.")
    # pg_dump finds these on the search path, as a2bas does, and adds their indexes and sequences.
    tables = [f"--table={name}" for name in (VERSION_TABLE, *metadata.tables)]
    options = ["--format=custom", "--compress=1", "--no-owner", "--no-privileges", "--no-password"]
    target, environment = _hide_secrets(connection_parameters(database.url), file.with_name("service"))
    dump = subprocess.run(
        [program, *options, *tables, f"--file={file}", f"--dbname={target}"],
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    if dump.returncode:
        raise StartupError(f"pg_dump failed: {' '.join(dump.stderr.split())}")


def _hide_secrets(parameters: dict[str, str], service_file: Path) -> tuple[str, dict[str, str]]:
    """A connection string with no secret, since any user can read arguments, and the environment it needs."""
    public = {name: value for name, value in parameters.items() if name not in ("password", *FILE_SECRETS)}
    environment = {"PGPASSWORD": parameters["password"]} if "password" in parameters else {}
    if secrets := [f"{name}={parameters[name]}\n" for name in FILE_SECRETS if name in parameters]:
        if "service" in parameters or "PGSERVICE" in os.environ:
            raise StartupError("To back up, move the secrets in A2BAS_DATABASE_URL to its service file.")
        service_file.write_text("".join(["[a2bas]\n", *secrets]), encoding="utf-8")
        environment |= {"PGSERVICEFILE": str(service_file), "PGSERVICE": "a2bas"}
    return make_conninfo("", **public), environment
