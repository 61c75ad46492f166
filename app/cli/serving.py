"""`a2bas serve` and `a2bas worker`."""

import argparse
import gc
import logging
import multiprocessing
import os
import shutil
import signal
import socket
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import uvicorn
from starlette.types import ASGIApp
from uvicorn.supervisors import Multiprocess

from app.errors import StartupError
from app.http.connections import BoundedConnection
from app.keys import create_key, is_loopback, list_keys
from app.logs import configure_logging
from app.settings import Settings, default_cache_bytes
from app.storage.database import Database, lock
from app.storage.migrating import MIGRATION_LOCK, prepare_database
from app.upkeep import sweeping

DRAIN_SECONDS = 5
# Longer than the idle time of common load balancers, so that they never reuse a closing connection.
KEEP_ALIVE_SECONDS = 75
SHARED_MEMORY = "/dev/shm"
METRICS_FOLDER = "PROMETHEUS_MULTIPROC_DIR"

logger = logging.getLogger(__name__)


def serve(arguments: argparse.Namespace, settings: Settings) -> None:
    listener = _listen(arguments.host, arguments.port)
    address, port = listener.getsockname()[:2]
    loopback = is_loopback(address)
    database = _wait_for_database(settings)
    if not loopback and settings.api_key is None:
        _make_first_key(database)
    if "cache_bytes" not in settings.model_fields_set:
        settings = settings.model_copy(update={"cache_bytes": default_cache_bytes(arguments.workers)})
    config = uvicorn.Config(
        partial(_build_app, settings, loopback),
        factory=True,
        workers=arguments.workers,
        lifespan="on",
        http=partial(BoundedConnection, settings.max_upload_silence_seconds),  # type: ignore[arg-type]
        ws="none",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=KEEP_ALIVE_SECONDS,
        timeout_graceful_shutdown=DRAIN_SECONDS,
        timeout_worker_healthcheck=60,
    )
    url = f"http://[{address}]:{port}" if ":" in address else f"http://{address}:{port}"
    # uvicorn raises the signal again once it has stopped, and the jobs must still be handed back.
    stop = _stop_on_signals()
    with _running_jobs(database, settings, arguments.job_workers):
        logger.info(f"Serving on {url}", extra={"url": url, "database": repr(database)})
        if arguments.workers > 1:
            with _shared_metrics():
                supervisor = Multiprocess(config, sockets=[listener])
                if not stop.is_set():
                    supervisor.run()
            return
        config.load()
        server = uvicorn.Server(config)
        if not stop.is_set():
            server.run([listener])
            if not server.started:
                raise StartupError("The server did not start; the log above says why.")


def work(arguments: argparse.Namespace, settings: Settings) -> None:
    database = _wait_for_database(settings)
    stop = _stop_on_signals()
    with _running_jobs(database, settings, arguments.job_workers):
        logger.info("Waiting for jobs.", extra={"database": repr(database)})
        while not stop.wait(1):
            pass


def _wait_for_database(settings: Settings) -> Database:
    # A container's first process is not ended by a signal that it has no handler for.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    return prepare_database(settings)


def _listen(host: str, port: int) -> socket.socket:
    try:
        family, _, _, _, address = socket.getaddrinfo(host or "0.0.0.0", port, type=socket.SOCK_STREAM)[0]
        listener = socket.create_server(address, family=family, backlog=2048)
    except (OSError, UnicodeError) as error:
        cause = str(getattr(error, "strerror", error)).partition(" (")[0]
        raise StartupError(
            f"Cannot listen on {host}:{port}: {cause}. Choose another --host or --port."
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _make_first_key(database: Database) -> None:
    with database.write() as connection:
        lock(connection, MIGRATION_LOCK)
        if list_keys(connection):
            return
        _, key = create_key(connection, "write", "first start")
    print(
        f"This address needs a key. Here is a write key, shown only this once:\n{key}",
        file=sys.stderr,
        flush=True,
    )


def _stop_on_signals() -> threading.Event:
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    return stop


@contextmanager
def _running_jobs(database: Database, settings: Settings, count: int) -> Iterator[None]:
    with sweeping(database, settings):
        if not count:
            yield
            return
        from app.deletion.retention import retaining
        from app.jobs.worker import running_workers

        with retaining(database, settings), running_workers(settings, count):
            yield


@contextmanager
def _shared_metrics() -> Iterator[None]:
    # The files are memory-mapped, and on a full disk a write to one would kill the process.
    parent = SHARED_MEMORY if os.access(SHARED_MEMORY, os.W_OK) else None
    with tempfile.TemporaryDirectory(prefix="a2bas-metrics-", dir=parent) as folder:
        os.environ[METRICS_FOLDER] = folder
        yield


def _build_app(settings: Settings, loopback: bool) -> ASGIApp:
    """Create the app. This runs in each server process."""
    if parent := multiprocessing.parent_process():
        configure_logging(settings)
        threading.Thread(target=_end_with, args=[parent], name="parent-watch", daemon=True).start()
    else:
        # Left over from another program's set-up, it would mix that program's metrics into ours.
        os.environ.pop(METRICS_FOLDER, None)
    # Imports make many objects and little garbage, so the collector would only slow the start.
    gc.disable()
    from app.main import create_app

    app = create_app(settings, loopback)
    # Otherwise each full collection walks every imported module, and stalls requests while it does.
    gc.freeze()
    gc.enable()
    return app


def _end_with(parent: multiprocessing.process.BaseProcess) -> None:
    """Stop this server process once its parent has ended."""
    parent.join()
    shutil.rmtree(os.environ[METRICS_FOLDER], ignore_errors=True)
    # Not `os.kill`, which on Windows ends a process without running its handler.
    signal.raise_signal(signal.SIGTERM)
