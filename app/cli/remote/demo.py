"""`a2bas demo`: the main job from start to end, through real HTTP, on a throwaway service."""

import tempfile
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO

from app.cli.remote.arguments import DEFAULT_PORT
from app.cli.remote.client import Client, Json, route
from app.cli.remote.display import note, number, say, say_table
from app.cli.remote.files import reading
from app.cli.remote.local_server import COMPILING_NOTICE, LocalServer, local_server
from app.cli.remote.matrix_commands import name_from, reading_options
from app.cli.remote.progress import follow, send
from app.cli.remote.reports import gain, measured, say_matrix

SYNTHETIC_SHAPE = {"rows": 3000, "columns": 1000, "entries": 100_000}
PREDICTIONS = 5
INTERVAL = 0.9
# Longer than any id that someone would use, so the model answers for a stranger.
STRANGER = "someone whom the model has never seen, for the demo"


def demo(args: Namespace) -> None:
    name = (name_from(args.file) or "demo") if args.file else "synthetic"
    port = args.port if args.port is not None else DEFAULT_PORT if args.keep else 0
    with reading(args.file) if args.file else _synthetic_file() as file, local_server(port) as server:
        client = server.client
        say(f"Serving at {client.url}, on a temporary database.")
        note(COMPILING_NOTICE)

        say()
        say(f"1. Upload {args.file or 'a synthetic matrix of ratings'}")
        say_matrix(send(client, "/v1/matrices", file, {"name": name} | reading_options(args)))

        say()
        say("2. Train with PLFA")
        trained = follow(client, client.post(route("matrices", name, "train")))["result"]
        say(f"Made version {trained['version']} in {trained['seconds']:.1f} s.")

        say()
        say("3. Refine with A²BAS")
        refined = follow(client, client.post(route("models", name, "refine")))["result"]
        if refined["improved_on_parent"]:
            say(f"Made version {refined['version']} in {refined['seconds']:.1f} s.")
        else:
            say(f"No round lowered the validation error, so version {trained['version']} stays.")

        say()
        _say_errors(trained, refined)
        say()
        _say_predictions(client, name)
        if args.keep:
            _keep_serving(server, name)


@contextmanager
def _synthetic_file() -> Iterator[IO[bytes]]:
    from core.synthetic import synthetic_codes

    shape = SYNTHETIC_SHAPE
    entries = zip(*synthetic_codes(shape["rows"], shape["columns"], shape["entries"]), strict=True)
    with tempfile.TemporaryFile() as file:
        file.write(b"user,item,rating\n")
        file.writelines(f"user-{row},item-{column},{value}\n".encode() for row, column, value in entries)
        file.seek(0)
        yield file


def _say_errors(trained: Json, refined: Json) -> None:
    part, before, baseline = measured(trained)
    if not before:
        say("4. There are too few entries to hold any out, so there are no errors to show.")
        return
    say(f"4. Errors on {before['entries']:,} {part} entries that training never saw")
    stages = (
        ("baseline (mean and biases)", baseline),
        ("PLFA", before),
        ("PLFA, then A²BAS", measured(refined)[1]),
    )
    rows = (
        (
            stage,
            number(errors["rmse"]),
            number(errors["mae"]),
            "" if errors is baseline else gain(errors, baseline),
        )
        for stage, errors in stages
    )
    say_table(("model", "RMSE", "MAE", "against baseline"), rows)


def _say_predictions(client: Client, name: str) -> None:
    def best(**query: object) -> list[str]:
        return [item["id"] for item in client.post(route("models", name, "recommend"), query)["items"]]

    # The API lists no ids, but it ranks them. Half way down the list is a row of no extreme taste.
    rows = best(column=STRANGER, n=1000)
    row = rows[len(rows) // 2]
    columns = best(row=row, n=PREDICTIONS) or best(row=row, n=PREDICTIONS, exclude_known=False)
    body = {"rows": [row] * len(columns), "columns": columns, "interval": INTERVAL}
    answer = client.post(route("models", name, "predict"), body)
    say(f"5. Predictions: the best columns for row {row}")
    lines = zip(columns, answer["values"], answer["lower"], answer["upper"], strict=True)
    say_table(
        ("column", "prediction", f"{INTERVAL:.0%} interval"),
        ((column, number(value), f"{low:.3g} to {high:.3g}") for column, value, low, high in lines),
    )


def _keep_serving(server: LocalServer, name: str) -> None:
    with suppress(KeyboardInterrupt):
        say()
        say(f"Still serving. The dashboard is at {server.client.url}/#/models/{name}, the API at /docs.")
        say("Press Ctrl-C to stop; the temporary database goes with it.")
        server.process.wait()
        raise server.stopped()
