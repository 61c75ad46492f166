"""`a2bas train`, `refine`, `update`, `compare`, `erase` and `jobs`."""

import json
from argparse import Namespace
from collections.abc import Callable
from typing import Any

from app.cli.remote.client import connect
from app.cli.remote.display import say, say_json, say_table
from app.cli.remote.failure import Failure, misuse
from app.cli.remote.files import reading
from app.cli.remote.reports import say_job
from app.client import Client, Json
from app.client.spelling import given
from core.algorithms import RANKERS


def train(args: Namespace) -> None:
    names = ["model", "revision", "preset", "factors", "regularization", "max_epochs", "scale", "transform"]
    names += ["outliers"]
    body = _stage(args) | given(**{name: getattr(args, name) for name in names})
    refinement = given(algorithm=args.refine, metric=args.metric, prior=args.prior)
    body |= given(split=_split(args), refine=refinement or None)
    body |= given(ranking=given(algorithm=args.ranking, liked=args.liked) or None)
    _start(args, Client.train, args.matrix, _suited(args, body) if args.purpose else body)


def _suited(args: Namespace, body: Json) -> Json:
    """The recipe for what the model is for, under whatever was given."""
    with connect(args.url) as client:
        matrix = client.matrix(args.matrix, args.revision)
    kind, name = matrix["kind"], matrix["name"]
    if args.purpose == "recommendations":
        if kind == "table":
            raise Failure(f"{name} is a table, which has nothing to recommend.", "wrong_kind")
        # Lists are about what comes next.
        by_time = {"split": {"by": "time"}} if matrix["times"] else {}
        return {"ranking": {}} | by_time | body
    if kind == "interactions":
        raise Failure(f"{name} holds interactions, which have no values to estimate.", "needs_values")
    if args.purpose == "table" and kind != "table" and matrix["read_as"].get("layout") != "grid":
        raise Failure(f"{name} was not read as a table; upload it with --layout table.", "wrong_kind")
    return body if kind == "table" else {"preset": "best"} | body


def refine(args: Namespace) -> None:
    body = _stage(args) | given(version=args.version, metric=args.metric, prior=args.prior)
    _start(args, Client.refine, args.model, body | given(max_rounds=args.max_rounds))


def update(args: Namespace) -> None:
    _start(
        args, Client.update, args.model, given(version=args.version, refit=args.refit, promote=args.promote)
    )


def compare(args: Namespace) -> None:
    body = given(recipes=_recipes(args), split=_split(args), seeds=args.seeds)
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


def _stage(args: Namespace) -> Json:
    options = dict(args.option) if args.option else None
    return given(
        algorithm=args.algorithm, seed=args.seed, options=options, refit=args.refit, promote=args.promote
    )


def _split(args: Namespace) -> Json | None:
    def part(value: Any) -> Any:
        return {"matrix": value} if isinstance(value, str) else value

    return (
        given(validation=part(args.validation), test=part(args.test), seed=args.split_seed, by=args.split_by)
        or None
    )


def _recipes(args: Namespace) -> Any:
    if args.recipes:
        with reading(args.recipes) as file:
            try:
                return json.load(file, parse_constant=str)
            except ValueError as error:
                raise Failure(f"{args.recipes} is not JSON: {error}.", "file_error") from None
    return [_recipe(name) for name in args.recipe] if args.recipe else None


def _recipe(name: str) -> Json:
    """`plfa+bayes+ease`, or only some of its stages. A ranker alone goes with the default trainer."""
    if name == "best":
        return {"preset": name}
    stages = name.split("+")
    ranking = {"algorithm": stages.pop()} if stages[-1] in RANKERS else None
    refine = {"algorithm": "+".join(stages[1:])} if stages[1:] else None
    return given(name=name, algorithm=stages[0] if stages else None, refine=refine, ranking=ranking)
