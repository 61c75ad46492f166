"""Shared fixtures. Those with a database run on SQLite, and on A2BAS_TEST_POSTGRES_URL if it is set."""

import gc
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
from tests.support.in_process import running_app  # noqa: E402
from tests.support.postgres import Postgres, temporary_database  # noqa: E402
from tests.support.processes import Server, Worker  # noqa: E402

DATABASES = ["sqlite", "postgres"]
# A server sweeps once per staging lease, or every 30 seconds if that is sooner. Some tests wait for a sweep.
FREQUENT_SWEEPS = {"staging_lease_seconds": 8}
# Long files go first and short ones last, so that the workers end together.
LONGEST_FIRST = """
faults/  service/test_openapi  cli/test_demo  dashboard/  jobs/test_stuck  jobs/test_workers  cluster/
core/test_pipeline  processes/  compatibility/  docs/  jobs/  service/  matrices/test_  matrices/events/
models/  core/test_
""".split()  # noqa: SIM905


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    # Collecting imports every library. That makes many objects and little garbage, and they all stay.
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(items):
    """Mark the repeats on Postgres before `-m` selects the tests, and order the files afterwards."""
    for item in items:
        if item.get_closest_marker("release_on_postgres") and is_repeat_on_postgres(item):
            item.add_marker("release")
    yield
    items.sort(key=place_in_order)


def is_repeat_on_postgres(item):
    parameters = item.callspec.params.values() if hasattr(item, "callspec") else []
    return any(isinstance(value, str) and value == "postgres" for value in parameters)


def place_in_order(item):
    places = (at for at, start in enumerate(LONGEST_FIRST) if item.nodeid.startswith(f"tests/{start}"))
    return next(places, len(LONGEST_FIRST))


def pytest_configure():
    # As Ctrl-C does, so that a run which is told to end still ends its servers.
    signal.signal(signal.SIGTERM, signal.default_int_handler)


@pytest.fixture(scope="session")
def sqlite_server(tmp_path_factory):
    url = f"sqlite:///{tmp_path_factory.mktemp('server') / 'a2bas.sqlite3'}"
    with Server(url, **FREQUENT_SWEEPS) as server:
        yield server


@pytest.fixture(scope="session")
def postgres_server():
    with temporary_database() as url, Server(url, **FREQUENT_SWEEPS) as server:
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
def start_app():
    """`start_app(database_url, job_workers=1, **settings)` serves from this process until the test ends."""
    with ExitStack() as stack:
        yield lambda *arguments, **settings: stack.enter_context(running_app(*arguments, **settings))


@pytest.fixture
def start_server():
    """`start_server(database_url, *arguments, **settings)` runs `a2bas serve` until the test ends."""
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
