"""`a2bas demo`: the main job from start to end, through real HTTP, on a throwaway service."""

import random
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO

from app.cli.arguments import DEFAULT_PORT
from app.cli.console import note, number, plural, reading, say, say_table
from app.cli.local_server import COMPILING_NOTICE, LocalServer, local_server
from app.cli.matrix_commands import (
    attribute_files,
    name_from,
    reading_options,
    say_attributes,
    send_attributes,
)
from app.cli.reports import gain, measured, ranked, say_matrix
from app.client import Client, Json

SYNTHETIC_SHAPE = {"rows": 1500, "columns": 500, "entries": 200_000}
# So that a ranker has something to find, each user keeps to one genre, and rates this share of the rest.
GENRES = 5
STRAYING = 0.1
RECOMMENDATIONS = 5
INTERVAL = 0.9
# Longer than any id that someone would use, so the model treats it as unknown.
UNKNOWN_ID = "someone whom the model has never seen, for the demo"


def demo(args: Namespace) -> None:
    name = (name_from(args.file) or "demo") if args.file else "synthetic"
    port = args.port if args.port is not None else DEFAULT_PORT if args.keep else 0
    with (
        reading(args.file) if args.file else _synthetic_file() as file,
        attribute_files(args) as files,
        local_server(port) as server,
    ):
        client = server.client
        say(f"Serving at {client.url}, on a temporary database.")
        note(COMPILING_NOTICE)

        say()
        say(f"1. Upload {args.file or 'a synthetic matrix of ratings'}")
        matrix = client.upload(name, file, **reading_options(args))
        say_matrix(matrix)
        attributes = send_attributes(client, name, files)
        for answer in attributes.values():
            say_attributes(answer)
        fields = attributes.get("columns", {}).get("fields", [])
        titles = [field["name"] for field in fields if field["kind"] == "label" and field["filled"]][:1]
        say()
        if matrix["kind"] == "interactions":
            trained = _train(client, name, "2. Train a ranker")
            _say_ranking(3, trained)
            _say_recommendations(4, client, name, None, titles)
        else:
            trained = _train(client, name, "2. Train with PLFA")
            _say_errors(trained, _refine(client, name, trained))
            say()
            _say_ranking(5, trained)
            _say_recommendations(6, client, name, INTERVAL, titles)
        if args.keep:
            _keep_serving(server, name)


@contextmanager
def _synthetic_file() -> Iterator[IO[bytes]]:
    from core.synthetic import synthetic_codes

    shape = SYNTHETIC_SHAPE
    entries = zip(*synthetic_codes(shape["rows"], shape["columns"], shape["entries"]), strict=True)
    chance = random.Random(0).random
    with tempfile.TemporaryFile() as file:
        file.write(b"user,item,rating\n")
        file.writelines(
            f"user-{row},item-{column},{value}\n".encode()
            for row, column, value in entries
            if row % GENRES == column % GENRES or chance() < STRAYING
        )
        file.seek(0)
        yield file


def _train(client: Client, name: str, title: str) -> Json:
    say(title)
    trained = client.train(name)
    say(f"Made version {trained['version']} in {trained['seconds']:.1f} s. {trained['chosen']}")
    say()
    return trained


def _refine(client: Client, name: str, trained: Json) -> Json:
    say("3. Refine with A²BAS")
    refined = client.refine(name)
    if refined["improved_on_parent"]:
        say(f"Made version {refined['version']} in {refined['seconds']:.1f} s.")
    else:
        say(f"No round lowered the validation error, so version {trained['version']} stays.")
    say()
    return refined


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


def _say_ranking(step: int, trained: Json) -> None:
    part, own, popular = ranked(trained)
    if own:
        say(f"{step}. How well lists find the hidden {part} choices of {plural(own['rows'], 'row')}")
        lists = (("the most popular", popular), ("the ranker's", own))
        rows = ((name, number(figures["ndcg"]), number(figures["recall"])) for name, figures in lists)
        k = trained["ranking"]["k"]
        say_table(("list", f"NDCG@{k}", f"recall@{k}"), rows)
    else:
        say(f"{step}. No liked entry was held out, so the lists have no figures to show.")
    say()


def _say_recommendations(
    step: int, client: Client, name: str, interval: float | None, titles: list[str]
) -> None:
    def cells(item: Json) -> Json:
        found = {"column": item["id"]}
        found |= item.get("attributes", {})
        if interval:
            found["prediction"] = number(item["value"])
            found[f"{interval:.0%} interval"] = f"{item['lower']:.3g} to {item['upper']:.3g}"
        return found | {"ranker's score": number(item.get("score"))}

    # The API cannot list ids, but it can rank them. The row half way down the list is a typical one.
    rows = client.recommend(name, column=UNKNOWN_ID, n=1000)
    row = rows[len(rows) // 2]["id"]
    query: Json = {"row": row, "n": RECOMMENDATIONS, "interval": interval, "include": titles or None}
    items = client.recommend(name, **query) or client.recommend(name, **query, exclude_known=False)
    lines = list(map(cells, items))
    say(f"{step}. Recommendations: the best columns for row {row}")
    say_table(list(lines[0]), (list(line.values()) for line in lines))


def _keep_serving(server: LocalServer, name: str) -> None:
    with suppress(KeyboardInterrupt):
        say()
        say(f"Still serving. The dashboard is at {server.client.url}/#/models/{name}, the API at /docs.")
        say("Press Ctrl-C to stop; the temporary database goes with it.")
        server.process.wait()
        raise server.stopped()
