"""The service in the test's own process, which saves starting Python and importing it again."""

import os
import socket
import threading
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from unittest import mock

import uvicorn

from app.deletion.retention import retaining
from app.jobs.worker import running_workers
from app.main import create_app
from app.settings import Settings
from app.storage.migrating import prepare_database
from app.upkeep import sweeping
from tests.support.processes import environment_for, http_client, wait_until

# The parts of an app notify each other through module-level objects, which two apps would share.
_only_app = threading.Lock()


@contextmanager
def running_app(database_url, job_workers=1, **given):
    """Serve real HTTP from a thread, and give the app's `client`, `url`, `port` and `database`.

    Uploads and jobs still run in child processes. Use `Server` for a test that needs a signal, the log,
    the limits on connections, or a second server.
    """
    with mock.patch.dict(os.environ, environment_for(database_url, access_log=False, **given), clear=True):
        settings = Settings()
    with ExitStack() as stack:
        assert _only_app.acquire(blocking=False), "An app is already running in this process."
        stack.callback(_only_app.release)
        database = prepare_database(settings)
        stack.callback(database.close)
        stack.enter_context(sweeping(database, settings))
        if job_workers:
            stack.enter_context(retaining(database, settings))
            stack.enter_context(running_workers(settings, job_workers))
        port = stack.enter_context(_serving(create_app(settings, loopback=True)))
        url = f"http://127.0.0.1:{port}"
        client = stack.enter_context(http_client(given.get("api_key"), url))
        yield SimpleNamespace(client=client, url=url, port=port, database=database, database_url=database_url)


@contextmanager
def _serving(app):
    """Gives the port."""
    config = uvicorn.Config(
        app,
        lifespan="on",
        ws="none",
        log_config=None,
        proxy_headers=False,
        timeout_keep_alive=75,
        timeout_graceful_shutdown=5,
    )
    server = uvicorn.Server(config)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        port = listener.getsockname()[1]
        thread = threading.Thread(target=server.run, args=[[listener]], name="app", daemon=True)
        thread.start()
        try:
            wait_until(lambda: server.started or not thread.is_alive(), pause=0.01)
            assert server.started, "The app did not start."
            yield port
        finally:
            server.should_exit = True
            thread.join()
