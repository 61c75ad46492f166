"""One consistent copy of the whole database, taken while servers and jobs go on."""

import os
import shutil
import sqlite3
import subprocess
import tempfile
from contextlib import closing
from pathlib import Path

from app.errors import StartupError
from app.storage.database import Database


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
    url = database.engine.url
    # Through the environment, since any user can read a process's arguments.
    password = url.password or url.query.get("password")
    environment = os.environ | ({"PGPASSWORD": str(password)} if password else {})
    public = url._replace(drivername="postgresql", password=None).difference_update_query(["password"])
    options = ["--format=custom", "--compress=1", "--no-owner", "--no-privileges", "--no-password"]
    # libpq reads a plus sign as itself, where SQLAlchemy writes one for a space.
    target = f"--dbname={public.render_as_string().replace('+', '%20')}"
    dump = subprocess.run(
        [program, *options, f"--file={file}", target], env=environment, capture_output=True, text=True
    )
    if dump.returncode:
        raise StartupError(f"pg_dump failed: {' '.join(dump.stderr.split())}")
