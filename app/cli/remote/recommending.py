"""`a2bas recommend`: one list, several, or everyone's."""

import re
from argparse import Namespace
from typing import Any

from app.cli.remote.client import connect
from app.cli.remote.display import note, number, say_json, say_table
from app.cli.remote.failure import misuse
from app.cli.remote.files import STANDARD, target
from app.cli.remote.model_commands import FALLBACKS
from app.client import Json, Refused
from app.client.spelling import given

# What the download of every list does not take.
LIST_FIELDS = ("offset", "order", "explain", "exclude_known", "exclude", "min_entries", "where", "include")
COMPARISONS = {">=": "gte", ">": "gt", "<=": "lte", "<": "lt"}
NO_RANKER = (
    "This version has no ranker, so it lists by value. "
    "For what is likely to be chosen, run `a2bas train MATRIX --ranking`."
)
REMARKS = FALLBACKS | {"popular": "The ranker has nothing personal to go on, so it lists the most popular."}


def recommend(args: Namespace) -> None:
    if bool(args.rows) + (args.column is not None) + args.all != 1:
        raise misuse("Give either ROW or --column, or --all for every row.")
    if args.all:
        _download(args)
        return
    if args.output:
        raise misuse("--output goes with --all.")
    body = given(**{field: getattr(args, field) for field in ("column", "n", "by", "version", *LIST_FIELDS)})
    if args.where:
        body["where"] = _where(args.where)
    if args.rows:
        body |= {"rows": args.rows} if len(args.rows) > 1 else {"row": args.rows[0]}
    with connect(args.url) as client:
        answer = client.recommend(args.model, **body).answer
    lists = answer.get("lists") or [answer]
    unscored = any("score" not in item for each in lists for item in each["items"])
    explained = any(warning["code"] == "listed_by_value" for warning in answer.get("warnings", []))
    if unscored and args.by is None and args.order != "lowest" and not explained:
        note(NO_RANKER)
    if args.json:
        say_json(answer)
        return
    for each in lists:
        if each["basis"] in REMARKS:
            note((f"{each['row']}: " if "row" in each else "") + REMARKS[each["basis"]])
    _say_lists(lists, "column" if args.rows else "row")


def _where(conditions: list[str]) -> Json:
    """Values stay text, since only the service knows which fields hold numbers."""
    where: Json = {}
    for condition in conditions:
        if not (parts := re.fullmatch(r"\s*([^<>=!]+?)\s*([<>]=?|==?)\s*(.+)", condition)):
            raise misuse(f"--where takes FIELD=VALUE, or a comparison such as year>=1990, not {condition!r}.")
        field, sign, value = parts.groups()
        own = {COMPARISONS[sign]: value} if sign in COMPARISONS else value.split("|")
        if field in where:
            if list in (type(own), type(where[field])) or COMPARISONS[sign] in where[field]:
                raise misuse(
                    f"--where repeats {field!r}, as only a range may. For any of several, write A|B."
                )
            own = where[field] | own
        where[field] = own
    return where


def _say_lists(lists: list[Json], side: str) -> None:
    lines = [
        [*given(row=each.get("row")).items(), (side, item["id"]), *_cells(item)]
        for each in lists
        for item in each["items"]
    ]
    header = [name for name, _ in lines[0]] if lines else (side, "value")
    say_table(header, ([cell for _, cell in line] for line in lines))


def _cells(item: Json) -> list[tuple[str, Any]]:
    """Pairs, since an attribute may be called `score` too."""
    cells: list[tuple[str, Any]] = [
        (field, number(item[field])) for field in ("score", "value") if field in item
    ]
    for field, value in item.get("attributes", {}).items():
        cells.append((field, "|".join(value) if isinstance(value, list) else value))
    if "because" in item:
        cells.append(("because", ", ".join(map(_named, item["because"])) or None))
    return cells


def _named(reason: Json) -> str:
    """By the first attribute that was asked for, if that is text."""
    first = next(iter(reason.get("attributes", {}).values()), None)
    return f"{reason['id']} ({first})" if isinstance(first, str) else str(reason["id"])


def _download(args: Namespace) -> None:
    for field in LIST_FIELDS:
        if getattr(args, field) is not None:
            raise misuse(f"--{field.replace('_', '-')} does not go with --all.")
    output = args.output or STANDARD
    if output == STANDARD and args.json:
        raise misuse("The lists and the JSON cannot share standard output; give --output.")
    query = given(n=args.n, version=args.version)
    with connect(args.url) as client:
        # The file does not say how it was ordered, but a refusal does.
        try:
            client.save_recommendations(args.model, target(output), by=args.by or "relevance", **query)
        except Refused as error:
            if args.by or error.code != "no_ranker":
                raise
            note(NO_RANKER)
            client.save_recommendations(args.model, target(output), **query)
    if args.json:
        say_json({"output": str(output)})
