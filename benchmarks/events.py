"""Sixteen clients that send one event at a time, against a bare route that makes one durable insert."""

import statistics
import time
import uuid
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import orjson
import psycopg
from sqlalchemy import make_url

from benchmarks.datasets import as_csv, load
from benchmarks.report import in_turn, ratio, seconds, spread, table
from benchmarks.service import Load, Service, service
from core.matrix import Matrix

EVENTS = "/v1/matrices/m/events"
BARE = ("-m", "uvicorn", "benchmarks.insert_route:bare", "--no-access-log")
# As long as the default time between folds, so that each run pays for one.
RUN_SECONDS = 5
LONG_RUN_EVENTS = 100_000
# For wrk. Its arguments are a seed, and the start of each Idempotency-Key if there are to be any.
SCRIPT = """
function init(arguments)
  math.randomseed(tonumber(arguments[1]))
  prefix, sent = arguments[2], 0
end
function request()
  sent = sent + 1
  local event = {rows[math.random(#rows)], columns[math.random(#columns)], math.random(5)}
  local headers = {["Content-Type"] = "application/json", ["Idempotency-Key"] = prefix and prefix .. sent}
  return wrk.format("POST", nil, headers, '{"entries": [[' .. table.concat(event, ", ") .. "]]}")
end
"""


def run(arguments: Namespace) -> None:
    matrix = load(arguments)
    with (
        TemporaryDirectory() as folder,
        _database(arguments.postgres, Path(folder, "events")) as url,
        _database(arguments.postgres, Path(folder, "bare")) as bare_url,
        service(arguments.threads, database_url=url) as server,
        service(1, BARE, database_url=bare_url) as bare,
    ):
        with as_csv(matrix) as path:
            server.upload(path, name="m")
        send = partial(_send, _write_script(matrix, Path(folder)))
        server.settle()
        on = "Postgres" if arguments.postgres else "SQLite"
        header = [
            "events so far",
            "a second",
            "99th percentile, ms",
            "a one-line append, ms",
            "server, MB",
            "all, MB",
        ]
        table(f"A long run on {on}", header, _long_run(server, send))
        header = [
            "",
            "a second",
            "the server's CPU a request, µs",
            "events' rate over this",
            "the same with keys",
        ]
        table(f"Rates on {on}", header, _rates(server, bare, send, arguments.repeats))


@contextmanager
def _database(postgres: str | None, file: Path) -> Iterator[str]:
    if postgres is None:
        yield f"sqlite:///{file}"
        return
    name = f"a2bas_benchmark_{uuid.uuid4().hex}"
    with psycopg.connect(postgres, autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name}")
        try:
            yield make_url(postgres).set(database=name).render_as_string(hide_password=False)
        finally:
            connection.execute(f"DROP DATABASE {name} WITH (FORCE)")


def _write_script(matrix: Matrix, folder: Path) -> Path:
    """Events are for pairs of the matrix's own ids, drawn evenly."""
    lines = []
    for side in ("rows", "columns"):
        (folder / side).write_bytes(b"\n".join(map(orjson.dumps, getattr(matrix, side).texts())))
        lines.append(f"{side} = {{}} for id in io.lines([[{folder / side}]]) do table.insert({side}, id) end")
    script = folder / "events.lua"
    script.write_text("\n".join([*lines, SCRIPT]))
    return script


def _send(script: Path, server: Service, route: str = EVENTS, keyed: bool = False) -> Load:
    seed = str(time.time_ns() // 1000 % 2**31)
    return server.load(route, RUN_SECONDS, "-s", str(script), "--", seed, *[f"{seed}-"] * keyed)


def _long_run(server: Service, send: Any) -> Iterator[list[Any]]:
    yield [0, "", "", *_state(server)]
    total = runs = 0
    while total < LONG_RUN_EVENTS or runs < 4:
        found = send(server)
        total, runs = total + found.requests, runs + 1
        yield [f"{total:,}", f"{found.rate:,.0f}", f"{found.tail_ms:.1f}", *_state(server)]


def _state(server: Service) -> list[str]:
    def append(value: int) -> None:
        server.client.post("/v1/matrices/m/entries", json={"entries": [["1", "1", value]]}).raise_for_status()

    # The first folds what is left in the log.
    appends = [seconds(partial(append, value)) for value in range(1, 5)][1:]
    sizes = [process.memory_info().rss / 1e6 for process in server.family()]
    return [f"{1000 * statistics.median(appends):.0f}", f"{sizes[0]:.0f}", f"{sum(sizes):.0f}"]


def _rates(server: Service, bare: Service, send: Any, repeats: int) -> Iterator[list[str]]:
    def own(keyed: bool) -> Load:
        found = send(server, keyed=keyed)
        server.client.get("/v1/matrices/m").raise_for_status()  # Or its last fold would slow the next peer.
        return found

    measures = {
        "events": partial(own, False),
        "events with an `Idempotency-Key`": partial(own, True),
        "a bare route, inserting through SQLAlchemy": partial(send, bare, "/sqlalchemy"),
        "a bare route, inserting through the driver alone": partial(send, bare, "/driver"),
    }
    loads = in_turn(repeats, *measures.values())
    rates = [[each.rate for each in runs] for runs in loads]
    for at, name in enumerate(measures):
        cpu = spread([each.cpu_seconds / each.requests for each in loads[at]], 1e6)
        yield [name, spread(rates[at]), cpu, *(ratio(own, rates[at]) if at > 1 else "" for own in rates[:2])]
