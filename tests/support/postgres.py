"""Postgres for tests: throwaway databases on the shared server, a private server, and PgBouncer."""

import os
import shutil
import socket
import subprocess
import tempfile
import uuid
from contextlib import contextmanager
from pathlib import Path

import psycopg
import pytest
from sqlalchemy import make_url

from tests.support.processes import wait_until

# Postgres and PgBouncer refuse to run as root.
UNPRIVILEGED_USER = "nobody" if os.geteuid() == 0 else None


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def postgres_program(name):
    """Debian keeps the server's programs off the PATH."""
    found = shutil.which(name) or max(Path("/usr/lib/postgresql").glob(f"*/bin/{name}"), default=None)
    if found is None:
        pytest.skip(f"Postgres's {name} is not installed")
    return str(found)


@contextmanager
def temporary_database():
    """The URL of a new, empty database on the server that A2BAS_TEST_POSTGRES_URL names."""
    server_url = os.environ.get("A2BAS_TEST_POSTGRES_URL")
    if not server_url:
        pytest.skip("A2BAS_TEST_POSTGRES_URL is not set")
    name = f"a2bas_test_{uuid.uuid4().hex}"
    with psycopg.connect(server_url, autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name}")
    try:
        yield make_url(server_url).set(database=name).render_as_string(hide_password=False)
    finally:
        with psycopg.connect(server_url, autocommit=True) as connection:
            connection.execute(f"DROP DATABASE {name} WITH (FORCE)")


class Postgres:
    """A private server, running from `start()` or `with`. Its files and its socket are in `folder`."""

    def __init__(self):
        self._pg_ctl = postgres_program("pg_ctl")
        initdb = postgres_program("initdb")
        self.folder = Path(tempfile.mkdtemp(prefix="a2bas-postgres-"))
        self.user = UNPRIVILEGED_USER
        if self.user:
            shutil.chown(self.folder, self.user)
        self.port = free_port()
        self.url = f"postgresql://postgres@127.0.0.1:{self.port}/postgres"
        self._run(
            initdb, "--username=postgres", "--auth=trust", "--encoding=UTF8", "--no-locale", "--no-sync"
        )

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.close()

    def start(self):
        options = f"-p {self.port} -c listen_addresses=127.0.0.1 -k {self.folder} -c fsync=off"
        self._run(self._pg_ctl, "start", "--wait", "--log", self.folder / "log", "-o", options)
        return self

    def stop(self, mode="immediate"):
        """By default as a crash would: with no checkpoint, and no goodbye to clients."""
        self._run(self._pg_ctl, "stop", "--wait", "--mode", mode)

    def make_standby(self):
        """A standby that has all that is stored so far, and will get nothing more."""
        options = ["--dbname", self.url, "--checkpoint=fast", "--no-sync", "--no-manifest"]
        self._run(postgres_program("pg_basebackup"), *options, data="standby")
        (self.folder / "standby/standby.signal").touch()

    def fail_over(self):
        """Crash, and promote the standby at the same address."""
        self.stop()
        shutil.rmtree(self.folder / "data")
        (self.folder / "standby").rename(self.folder / "data")
        self.start()
        self._run(self._pg_ctl, "promote", "--wait")

    def close(self):
        if (self.folder / "data/postmaster.pid").exists():
            self.stop()
        shutil.rmtree(self.folder)

    def _run(self, *command, data="data"):
        done = subprocess.run(
            [*command, "-D", self.folder / data],
            user=self.user,
            cwd=self.folder,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stdout + done.stderr


@contextmanager
def pgbouncer(database_url):
    """The URL of that database through a private PgBouncer in transaction mode."""
    program = shutil.which("pgbouncer") or shutil.which("pgbouncer", path="/usr/sbin")
    if program is None:
        pytest.skip("PgBouncer is not installed")
    url, port = make_url(database_url), free_port()
    target = url.translate_connect_args(username="user", database="dbname")
    settings = f"""
[databases]
{url.database} = {" ".join(f"{name}={value}" for name, value in target.items())}
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = any
pool_mode = transaction
; Each transaction gets another session than the last, as it may under load.
server_round_robin = 1
"""
    with tempfile.NamedTemporaryFile("w", suffix=".ini") as file:
        print(settings, file=file, flush=True)
        if UNPRIVILEGED_USER:
            shutil.chown(file.name, UNPRIVILEGED_USER)
        with subprocess.Popen([program, "--quiet", file.name], user=UNPRIVILEGED_USER) as process:
            try:
                wait_until(lambda: process.poll() is not None or _listens(port))
                yield url.set(host="127.0.0.1", port=port).render_as_string(hide_password=False)
            finally:
                process.kill()


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
