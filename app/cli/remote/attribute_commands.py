"""`a2bas attributes`, and the files of attributes that other commands send along with a matrix."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import BinaryIO

from app.cli.remote.client import Client, Json, given, route
from app.cli.remote.display import ABSENT, plural, say, say_json, say_table
from app.cli.remote.failure import Failure, misuse
from app.cli.remote.files import STANDARD, reading, writing
from app.cli.remote.progress import send
from app.cli.remote.reading_flags import ATTRIBUTE_OPTIONS
from app.cli.remote.reports import say_reading

FORMATS = {".parquet": "parquet", ".jsonl": "jsonl"}


def attributes(args: Namespace) -> None:
    options = given(**{name: getattr(args, name) for name in ATTRIBUTE_OPTIONS})
    if args.file and (args.output or args.delete):
        raise misuse("Give a file to upload, --output or --delete, and only one of them.")
    if not args.file and (options or args.append):
        raise misuse("--append and the reading flags need a file to upload.")
    if args.output == STANDARD and args.json:
        raise misuse("The table and the JSON cannot share standard output; name a file with --output.")
    path = _route(args.matrix, args.side)
    with Client.from_environment(args.url) as client:
        if args.file:
            with reading(args.file) as file:
                answer = send(client, path, file, options, "POST" if args.append else "PUT")
        elif args.output:
            with writing(args.output) as target:
                client.download(path, target, format=FORMATS.get(args.output.suffix.lower(), "csv"))
            if args.output != STANDARD:
                say_json({"output": str(args.output)}) if args.json else say(f"Wrote {args.output}.")
            return
        elif args.delete:
            answer = client.request("DELETE", path)
            say_json(answer) if args.json else say(f"Deleted the attributes of {args.matrix}'s {args.side}.")
            return
        else:
            answer = client.get(path)
    (say_json if args.json else say_attributes)(answer)


@contextmanager
def attribute_files(args: Namespace) -> Iterator[dict[str, BinaryIO]]:
    """Opened before the matrix is sent, so that a mistyped name costs nothing."""
    paths = given(rows=args.row_attributes, columns=args.column_attributes)
    if [args.file, *paths.values()].count(STANDARD) > 1:
        raise misuse("Only one file can come from standard input.")
    with ExitStack() as stack:
        yield {side: stack.enter_context(reading(path)) for side, path in paths.items()}


def send_attributes(client: Client, name: str, files: dict[str, BinaryIO], method: str = "PUT") -> Json:
    answers = {}
    for side, file in files.items():
        try:
            answers[side] = send(client, _route(name, side), file, {}, method)
        except Failure as failure:
            detail = f"The entries were read, but not the attributes of the {side}. {failure.detail}"
            advice = f"`a2bas attributes {name} {side} FILE` takes reading flags."
            raise Failure(f"{detail} {advice}", failure.code, failure.exit_code) from None
    return answers


def say_attributes(answer: Json) -> None:
    total = answer["matched"] + answer["without_attributes"]
    say(
        f"Attributes of {plural(answer['ids'], 'id')}, matching {answer['matched']:,} of the "
        f"{plural(total, answer['side'][:-1])} of {answer['matrix']}"
    )
    if answer["added"] is not None:
        say(f"{answer['added']:,} added, {answer['overwritten']:,} overwritten")
    lines = (
        (field["name"], field["kind"], f"{field['filled']:,}", f"{field['levels']:,}", _values(field))
        for field in answer["fields"]
    )
    say_table(("field", "kind", "filled", "levels", "values"), lines)
    say_reading(answer["read_as"])


def _values(field: Json) -> str:
    if field["min"] is not None:
        return f"{field['min']:g} to {field['max']:g}"
    more = ["…"] if 0 < len(field["commonest"]) < field["levels"] else []
    return ", ".join(field["commonest"] + more) or ABSENT


def _route(name: str, side: str) -> str:
    return route("matrices", name, f"attributes/{side}")
