"""`a2bas recommend`: one list, several, or everyone's."""

from argparse import Namespace

from app.cli.remote.client import Client, Json, given, route
from app.cli.remote.display import note, number, say_json, say_table, warn
from app.cli.remote.failure import Failure, misuse
from app.cli.remote.files import STANDARD, writing
from app.cli.remote.model_commands import FALLBACKS

# What the download of every list takes too, and what it does not.
SHARED_FIELDS = ("n", "by", "version")
LIST_FIELDS = ("offset", "order", "explain", "exclude_known", "exclude", "min_entries")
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
    body = given(**{field: getattr(args, field) for field in ("column", *SHARED_FIELDS, *LIST_FIELDS)})
    if args.rows:
        body |= {"rows": args.rows} if len(args.rows) > 1 else {"row": args.rows[0]}
    with Client.from_environment(args.url) as client:
        answer = client.post(route("models", args.model, "recommend"), body)
    lists = answer.get("lists") or [answer]
    unscored = any("score" not in item for each in lists for item in each["items"])
    if unscored and args.by is None and args.order != "lowest":
        note(NO_RANKER)
    if args.json:
        say_json(answer)
        return
    warn(answer.get("warnings", []))
    for each in lists:
        if each["basis"] in REMARKS:
            note((f"{each['row']}: " if "row" in each else "") + REMARKS[each["basis"]])
    _say_lists(lists, "column" if args.rows else "row")


def _say_lists(lists: list[Json], side: str) -> None:
    lines = [
        given(row=each.get("row")) | {side: item["id"]} | _cells(item)
        for each in lists
        for item in each["items"]
    ]
    say_table(list(lines[0]) if lines else (side, "value"), (list(line.values()) for line in lines))


def _cells(item: Json) -> Json:
    cells: Json = {field: number(item[field]) for field in ("score", "value") if field in item}
    if "because" in item:
        cells["because"] = ", ".join(reason["id"] for reason in item["because"]) or None
    return cells


def _download(args: Namespace) -> None:
    for field in LIST_FIELDS:
        if getattr(args, field) is not None:
            raise misuse(f"--{field.replace('_', '-')} does not go with --all.")
    output = args.output or STANDARD
    if output == STANDARD and args.json:
        raise misuse("The lists and the JSON cannot share standard output; give --output.")
    path = route("models", args.model, "recommendations")
    query = {field: getattr(args, field) for field in SHARED_FIELDS}
    query["format"] = "parquet" if output.suffix.lower() == ".parquet" else "csv"
    with writing(output) as file, Client.from_environment(args.url) as client:
        # The file does not say how it was ordered, but a refusal does.
        try:
            client.download(path, file, **query | {"by": args.by or "relevance"})
        except Failure as failure:
            if args.by or failure.code != "no_ranker":
                raise
            note(NO_RANKER)
            client.download(path, file, **query)
    if args.json:
        say_json({"output": str(output)})
