"""What a2bas does about SQLite's older releases."""

import os
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest

from app.errors import as_problem
from app.storage import database as db
from tests.support.customizing import customized
from tests.support.processes import A2BAS, environment_for

CHECKPOINTS = """
import sys
import time
from app.storage.database import Database

database = Database(sys.argv[1])
print(flush=True)
while True:
    {}
"""
# SQLite then checkpoints after every commit, and not only once the log is long.
AUTOMATIC = """with database.write() as connection:
        connection.exec_driver_sql("PRAGMA wal_autocheckpoint = 1")
        connection.exec_driver_sql("REPLACE INTO blobs VALUES (1, randomblob(1000000))")
    time.sleep(0.005)"""


@pytest.mark.parametrize("command", [["serve", "--port", "0"], ["worker"], ["backup"]])
def test_a_sqlite_that_is_too_old_is_refused_in_one_sentence(sqlite_url, tmp_path, command):
    old = "import sqlite3; sqlite3.sqlite_version, sqlite3.sqlite_version_info = '3.34.1', (3, 34, 1)"
    environment = customized(environment_for(sqlite_url), tmp_path, old)
    refused = subprocess.run([*A2BAS, *command], env=environment, capture_output=True, text=True, timeout=60)
    assert (refused.returncode, refused.stderr.count("\n")) == (1, 1), refused.stderr
    assert "3.34.1" in refused.stderr and "3.35" in refused.stderr
    assert not list(tmp_path.glob("a2bas*"))


@pytest.mark.parametrize(
    "checkpoint",
    [AUTOMATIC, "database.erase_freed_space(); time.sleep(0.005)"],
    ids=["automatic", "explicit"],
)
def test_no_checkpoint_runs_beside_a_write(sqlite_url, tmp_path, checkpoint):
    """That is what the WAL-reset bug needs. The other process reaches the file through a link."""
    database = db.Database(sqlite_url)
    with database.write() as connection:
        connection.exec_driver_sql("CREATE TABLE blobs (id INTEGER PRIMARY KEY, data BLOB)")
    (link := tmp_path / "link").symlink_to(database.engine.url.database)

    def meets_a_checkpoint(_):
        with database.write() as connection, closing(sqlite3.connect(link)) as probe:
            connection.exec_driver_sql("REPLACE INTO blobs VALUES (2, randomblob(100000))")
            # This is refused only while another checkpoint is running.
            met = probe.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchone()[0]
        time.sleep(0.003)  # Lets the other process have its turn.
        return met

    command = [sys.executable, "-c", CHECKPOINTS.format(checkpoint), f"sqlite:///{link}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as other, closing(database):
        try:
            other.stdout.readline()
            assert sum(map(meets_a_checkpoint, range(60))) == 0
            assert other.poll() is None
        finally:
            other.kill()


def test_a_write_that_waits_too_long_for_its_turn_is_a_503(sqlite_url, monkeypatch):
    monkeypatch.setattr(db, "SQLITE_BUSY_SECONDS", 0.05)
    with closing(db.Database(sqlite_url)) as database:
        with database.write(), ThreadPoolExecutor() as pool:
            error = pool.submit(database.erase_freed_space).exception()
        assert as_problem(error).code == "database_unavailable"
        assert database.erase_freed_space()


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
def test_a_command_run_by_root_leaves_the_lock_to_the_owner_of_the_database(sqlite_url):
    file = Path(sqlite_url.removeprefix("sqlite:///"))
    file.touch()
    file.chmod(0o660)
    os.chown(file, 10001, 10002)
    with closing(db.Database(sqlite_url)) as database, database.write():
        lock = Path(f"{file}-lock").stat()
    assert (lock.st_uid, lock.st_gid, lock.st_mode) == (10001, 10002, file.stat().st_mode)
