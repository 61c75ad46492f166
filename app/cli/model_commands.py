"""`a2bas predict`, `recommend` and `models`."""

import re
from argparse import Namespace
from typing import Any

from app.cli.console import STANDARD, connect, note, number, say, say_json, say_table, target
from app.cli.failure import misuse
from app.cli.flags import flags_given
from app.cli.pairs import fill_pairs
from app.cli.reports import say_versions
from app.client import Json, Refused
from app.client.values import given

FALLBACKS = {
    "row_bias": "The model has not seen this column, so the value rests on the row alone.",
    "column_bias": "The model has not seen this row, so the value rests on the column alone.",
    "global_mean": "The model has seen neither this row nor this column, so the value is any new pair's.",
    "attributes": "The model has seen no entry of this row or column, so the answer rests on its attributes.",
}


def predict(args: Namespace) -> None:
    if (args.row is not None) if args.pairs else (args.column is None):
        raise misuse("Give either ROW and COLUMN, or --pairs FILE.")
    if not args.pairs:
        for name in ("output", "header", "row_field", "column_field", "encoding"):
            if getattr(args, name) is not None:
                raise misuse(f"--{name.replace('_', '-')} goes with --pairs.")
    options = flags_given(args, "version", "interval", "clip", "unknown")
    with connect(args.url) as client:
        if args.pairs:
            fill_pairs(client, options, args)
            return
        answer = client.predict_one(args.model, args.row, args.column, **options)
    if args.json:
        say_json(answer)
        return
    if answer["basis"] in FALLBACKS:
        note(FALLBACKS[answer["basis"]])
    say(" ".join(number(answer[field]) for field in ("value", "lower", "upper") if field in answer))


def models(args: Namespace) -> None:
    if args.live is not None and not args.model:
        raise misuse("Give the model whose live version is to change.")
    if args.pin is not None and args.live is None:
        raise misuse("--pin and --no-pin go with --live.")
    with connect(args.url) as client:
        if args.live is not None:
            client.promote(args.model, args.live, pinned=args.pin)
        found = client.versions(args.model) if args.model else client.models()
    if args.json:
        say_json({"items": found})
    elif args.model:
        say_versions(found)
    else:
        fields = ("name", "live_version", "versions", "updated_at")
        say_table(fields, ([model[field] for field in fields] for model in found))


# The flags that do not go with `recommend --all`.
LIST_FIELDS = (
    "offset",
    "order",
    "explain",
    "exclude_known",
    "exclude",
    "min_entries",
    "where",
    "include",
    "history",
    "max_per",
)
COMPARISONS = {">=": "gte", ">": "gt", "<=": "lte", "<": "lt"}
NO_RANKER = (
    "This version has no ranker, so it lists by value. "
    "For what is likely to be chosen, run `a2bas train MATRIX --ranking`."
)
REMARKS = FALLBACKS | {"popular": "The ranker has nothing personal to go on, so it lists the most popular."}


def recommend(args: Namespace) -> None:
    if bool(args.rows) + (args.column is not None) + args.all > 1:
        raise misuse("Give either ROW or --column, or --all for every row.")
    if args.all:
        _download_all_lists(args)
        return
    if args.output:
        raise misuse("--output goes with --all.")
    body = flags_given(args, "column", "n", "by", "version", *LIST_FIELDS)
    if args.where:
        body["where"] = _where(args.where)
    if args.max_per:
        body["max_per"] = dict(args.max_per)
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
    _say_lists(lists, "column" if args.column is None else "row")


def _where(conditions: list[str]) -> Json:
    """Parse the `--where` flags. Values stay text, since only the service knows which fields hold numbers."""
    where: Json = {}
    for condition in conditions:
        if not (parts := re.fullmatch(r"\s*([^<>=!]+?)\s*([<>]=?|==?|!=)\s*(.+)", condition)):
            raise misuse(f"--where takes FIELD=VALUE, or a comparison such as year>=1990, not {condition!r}.")
        field, sign, value = parts.groups()
        own, values = where.setdefault(field, {}), value.split("|")
        if sign == "!=":
            own.setdefault("not", []).extend(values)
        elif sign not in COMPARISONS and len(values) == 1:
            own.setdefault("all", []).append(value)
        elif sign in COMPARISONS and COMPARISONS[sign] not in own:
            own[COMPARISONS[sign]] = value
        elif (
            sign not in COMPARISONS
            and sum(re.split(r"[<>=!]", one)[0].strip() == field for one in conditions) == 1
        ):
            where[field] = values
        else:
            raise misuse(f"--where repeats {field!r}, which A|B and the same comparison may not.")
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
    """Return an item's cells as pairs and not as a dict, since an attribute may also be called `score`."""
    cells: list[tuple[str, Any]] = [
        (field, number(item[field])) for field in ("score", "value") if field in item
    ]
    for field, value in item.get("attributes", {}).items():
        cells.append((field, "|".join(value) if isinstance(value, list) else value))
    if "because" in item:
        cells.append(("because", ", ".join(map(_named, item["because"])) or None))
    return cells


def _named(reason: Json) -> str:
    """Name an entry that explains an item by its id, and by its first attribute if that is text."""
    first = next(iter(reason.get("attributes", {}).values()), None)
    return f"{reason['id']} ({first})" if isinstance(first, str) else str(reason["id"])


def factors(args: Namespace) -> None:
    output = args.output or STANDARD
    if output == STANDARD and args.json:
        raise misuse("The factors and the JSON cannot share standard output; give --output.")
    with connect(args.url) as client:
        client.save_factors(args.model, args.side, target(output), **flags_given(args, "limit", "version"))
    if args.json:
        say_json({"output": str(output)})


def _download_all_lists(args: Namespace) -> None:
    for field in LIST_FIELDS:
        if getattr(args, field) is not None:
            raise misuse(f"--{field.replace('_', '-')} does not go with --all.")
    output = args.output or STANDARD
    if output == STANDARD and args.json:
        raise misuse("The lists and the JSON cannot share standard output; give --output.")
    query = flags_given(args, "n", "version")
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
