"""`a2bas train`, `refine`, `update`, `compare`, `erase` and `jobs`."""

import json
from argparse import Namespace
from collections.abc import Callable
from typing import Any

from app.cli.console import connect, reading, say, say_json, say_table
from app.cli.failure import Failure, misuse
from app.cli.flags import flags_given
from app.cli.recipe_flags import recipe_of
from app.cli.reports import say_job
from app.client import Client, Json
from app.client.values import given
from core.algorithms import RANKERS


def train(args: Namespace) -> None:
    body = recipe_of(args) | flags_given(args, "model", "revision", "refit", "promote")
    _start(args, Client.train, args.matrix, _for_purpose(args, body) if args.purpose else body)


def _for_purpose(args: Namespace, body: Json) -> Json:
    """Add the defaults that `--for` implies. Fields that were given as flags win."""
    with connect(args.url) as client:
        matrix = client.matrix(args.matrix, args.revision)
    kind, name = matrix["kind"], matrix["name"]
    if args.purpose == "recommendations":
        if kind == "table":
            raise Failure(f"{name} is a table, which has nothing to recommend.", "wrong_kind")
        # Recommendations predict the future, so they are tested on the newest entries.
        by_time = {"split": {"by": "time"}} if matrix["times"] else {}
        return {"ranking": {}} | by_time | body
    if kind == "interactions":
        raise Failure(f"{name} holds interactions, which have no values to estimate.", "needs_values")
    if args.purpose == "table" and kind != "table" and matrix["read_as"].get("layout") != "grid":
        raise Failure(f"{name} was not read as a table; upload it with --layout table.", "wrong_kind")
    return body if kind == "table" else {"preset": "best"} | body


def refine(args: Namespace) -> None:
    body = recipe_of(args) | flags_given(args, "version", "refit", "promote")
    _start(args, Client.refine, args.model, body)


def update(args: Namespace) -> None:
    _start(args, Client.update, args.model, flags_given(args, "version", "refit", "promote"))


def compare(args: Namespace) -> None:
    body = recipe_of(args) | given(recipes=_recipes(args), seeds=args.seeds)
    _start(args, Client.compare, args.matrix, body)


def erase(args: Namespace) -> None:
    _start(args, Client.erase, args.matrix, {"whole_rows": args.row, "whole_columns": args.column})


def jobs(args: Namespace) -> None:
    if (args.wait or args.cancel) and not args.id:
        raise misuse("Give the id of the job to follow or cancel.")
    with connect(args.url) as client:
        if not args.id:
            _list(client, args)
            return
        job = client.cancel(args.id) if args.cancel else client.job(args.id)
        if args.wait:
            job = client.wait(job, cancel_on_interrupt=False)
    (say_json if args.json else say_job)(job)


def _list(client: Client, args: Namespace) -> None:
    found = client.jobs(state=args.state, model=args.model, limit=args.limit)
    if args.json:
        say_json({"items": found})
        return
    fields = ("id", "kind", "state", "model", "matrix", "created_at")
    say_table(fields, ([job[field] for field in fields] for job in found))


def _start(args: Namespace, start: Callable[..., Json], name: str, body: Json) -> None:
    with connect(args.url) as client:
        job = start(client, name, wait=False, **body)
        if not args.no_wait:
            job = client.wait(job)
    if args.json:
        say_json(job)
    elif args.no_wait:
        say(job["id"])
    else:
        say_job(job)


def _recipes(args: Namespace) -> Any:
    if args.recipes:
        with reading(args.recipes) as file:
            try:
                return json.load(file, parse_constant=str)
            except ValueError as error:
                raise Failure(f"{args.recipes} is not JSON: {error}.", "file_error") from None
    return [_recipe(name) for name in args.recipe] if args.recipe else None


def _recipe(name: str) -> Json:
    """Parse a recipe's name, such as `plfa+bayes+ease`. A ranker alone goes with the default trainer."""
    if name == "best":
        return {"preset": name}
    stages = name.split("+")
    ranking = {"algorithm": stages.pop()} if stages[-1] in RANKERS else None
    refine = {"algorithm": "+".join(stages[1:])} if stages[1:] else None
    return given(name=name, algorithm=stages[0] if stages else None, refine=refine, ranking=ranking)
