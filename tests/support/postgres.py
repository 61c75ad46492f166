"""Postgres for tests: throwaway databases on the shared server, or a private server to stop and start."""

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
    """A private server, running from `start()` or `with`. Its files are in a temporary folder."""

    def __init__(self):
        self._pg_ctl = postgres_program("pg_ctl")
        initdb = postgres_program("initdb")
        self._folder = Path(tempfile.mkdtemp(prefix="a2bas-postgres-"))
        # Postgres refuses to run as root.
        self.user = "nobody" if os.geteuid() == 0 else None
        if self.user:
            shutil.chown(self._folder, self.user)
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.url = f"postgresql://postgres@127.0.0.1:{self.port}/postgres"
        self._run(
            initdb, "--username=postgres", "--auth=trust", "--encoding=UTF8", "--no-locale", "--no-sync"
        )

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.close()

    def start(self):
        options = f"-p {self.port} -c listen_addresses=127.0.0.1 -c unix_socket_directories='' -c fsync=off"
        self._run(self._pg_ctl, "start", "--wait", "--log", self._folder / "log", "-o", options)
        return self

    def stop(self, mode="immediate"):
        """By default as a crash would: with no checkpoint, and no goodbye to clients."""
        self._run(self._pg_ctl, "stop", "--wait", "--mode", mode)

    def close(self):
        if (self._folder / "data/postmaster.pid").exists():
            self.stop()
        shutil.rmtree(self._folder)

    def _run(self, *command):
        done = subprocess.run(
            [*command, "-D", self._folder / "data"],
            user=self.user,
            cwd=self._folder,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stdout + done.stderr
