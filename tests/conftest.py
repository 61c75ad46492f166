"""Shared fixtures. Those with a database run on SQLite, and on A2BAS_TEST_POSTGRES_URL if it is set."""

import os
import signal
import uuid
from contextlib import ExitStack

import pytest

pytest.register_assert_rewrite("tests.support")
# As in the service's own processes. OpenBLAS's idle threads spin, on cores that other tests need.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from app.settings import Settings  # noqa: E402
from app.storage.migrating import prepare_database  # noqa: E402
from tests.support.postgres import Postgres, temporary_database  # noqa: E402
from tests.support.processes import Server, Worker  # noqa: E402

DATABASES = ["sqlite", "postgres"]
# Long files go first and short ones last, so that the workers end together.
LONGEST_FIRST = (
    *(
        "faults/",
        "service/test_openapi",
        "cli/test_demo",
        "dashboard/",
        "jobs/test_stuck",
        "jobs/test_workers",
    ),
    *("cluster/", "core/test_pipeline", "processes/", "compatibility/", "docs/", "jobs/", "service/"),
    *("matrices/test_", "matrices/events/", "models/", "core/test_"),
)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    def place(item):
        places = (at for at, start in enumerate(LONGEST_FIRST) if item.nodeid.startswith(f"tests/{start}"))
        return next(places, len(LONGEST_FIRST))

    items.sort(key=place)


def pytest_configure():
    # As Ctrl-C does, so that a run which is told to end still ends its servers.
    signal.signal(signal.SIGTERM, signal.default_int_handler)


@pytest.fixture(scope="session")
def sqlite_server(tmp_path_factory):
    with Server(f"sqlite:///{tmp_path_factory.mktemp('server') / 'a2bas.sqlite3'}") as server:
        yield server


@pytest.fixture(scope="session")
def postgres_server():
    with temporary_database() as url, Server(url) as server:
        yield server


@pytest.fixture(scope="session", params=DATABASES)
def server(request):
    """A server with one job worker, shared between tests: give what you make a `name` of its own."""
    return request.getfixturevalue(f"{request.param}_server")


@pytest.fixture(scope="session")
def client(server):
    return server.client


@pytest.fixture(scope="session")
def sqlite_client(sqlite_server):
    return sqlite_server.client


@pytest.fixture
def name():
    return f"m{uuid.uuid4().hex[:12]}"


@pytest.fixture
def sqlite_url(tmp_path):
    return f"sqlite:///{tmp_path / 'a2bas.sqlite3'}"


@pytest.fixture
def postgres_url():
    with temporary_database() as url:
        yield url


@pytest.fixture(params=DATABASES)
def database_url(request):
    """An empty database, not yet migrated."""
    return request.getfixturevalue(f"{request.param}_url")


@pytest.fixture
def database(database_url):
    database = prepare_database(Settings(database_url=database_url))
    yield database
    database.close()


@pytest.fixture
def start_server():
    """`start_server(database_url, *arguments, **settings)`; it is ended with the test."""
    with ExitStack() as stack:
        yield lambda *arguments, **settings: stack.enter_context(Server(*arguments, **settings))


@pytest.fixture
def start_worker():
    with ExitStack() as stack:
        yield lambda *arguments, **settings: stack.enter_context(Worker(*arguments, **settings))


@pytest.fixture
def own_postgres():
    with Postgres() as postgres:
        yield postgres
