"""`a2bas upload` and `attributes`, and the files of attributes that other commands send with a matrix."""

import re
import unicodedata
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

from app.cli.console import ABSENT, STANDARD, connect, plural, reading, say, say_json, say_table, target
from app.cli.failure import Failure, failure_of, misuse
from app.cli.flags import ATTRIBUTE_OPTIONS, READING_OPTIONS, flags_given
from app.cli.reports import say_matrix, say_reading
from app.client import Client, Error, Json
from app.client.options import Side
from app.client.values import given

PACKED = re.compile(r"\.(gz|bz2|xz|zst|zip)$")
EXTENSIONS = re.compile(rf"(\.[A-Za-z][A-Za-z0-9]{{1,6}})?({PACKED.pattern})?$")
LONGEST_NAME = 64


def name_from(file: Path) -> str | None:
    """Derive a matrix's name, such as `My-ratings` from `My ratings.csv.gz`. None lets the service choose."""
    letters = unicodedata.normalize("NFKD", EXTENSIONS.sub("", file.name)).encode("ascii", "ignore").decode()
    return re.sub(r"[^A-Za-z0-9._-]+", "-", letters).strip("._-")[:LONGEST_NAME] or None


def reading_options(args: Namespace) -> Json:
    return flags_given(args, *READING_OPTIONS)


def upload(args: Namespace) -> None:
    name = args.name or name_from(args.file)
    if (args.append or args.replace) and not name:
        raise misuse("Say which matrix to change with --name.")
    with reading(args.file) as file, attribute_files(args) as files, connect(args.url) as client:
        if name and (args.append or args.replace):
            matrix = (client.append if args.append else client.replace)(name, file, **reading_options(args))
        else:
            matrix = client.upload(name, file, **reading_options(args))
        if not args.json:
            say_matrix(matrix)
        attributes = send_attributes(client, matrix["name"], files, args.append)
    if args.json:
        say_json(matrix | given(attributes=attributes or None))
        return
    for answer in attributes.values():
        say_attributes(answer)


def attributes(args: Namespace) -> None:
    options = flags_given(args, *ATTRIBUTE_OPTIONS, "public")
    if args.file and (args.output or args.delete):
        raise misuse("Give a file to upload, --output or --delete, and only one of them.")
    if not args.file and (options or args.append):
        raise misuse("--append, --public and the reading flags need a file to upload.")
    if args.output == STANDARD and args.json:
        raise misuse("The table and the JSON cannot share standard output; name a file with --output.")
    with connect(args.url) as client:
        if args.file:
            store = client.add_attributes if args.append else client.set_attributes
            with reading(args.file) as file:
                answer = store(args.matrix, args.side, file, **options)
        elif args.output:
            client.save_attributes(args.matrix, args.side, target(args.output))
            if args.output != STANDARD:
                say_json({"output": str(args.output)}) if args.json else say(f"Wrote {args.output}.")
            return
        elif args.delete:
            client.delete_attributes(args.matrix, args.side)
            say_json({}) if args.json else say(f"Deleted the attributes of {args.matrix}'s {args.side}.")
            return
        else:
            answer = client.describe_attributes(args.matrix, args.side)
    (say_json if args.json else say_attributes)(answer)


@contextmanager
def attribute_files(args: Namespace) -> Iterator[dict[Side, BinaryIO]]:
    """Open the files of attributes before the matrix is sent, so that a mistyped name fails at once."""
    paths: dict[Side, Path | None] = {"rows": args.row_attributes, "columns": args.column_attributes}
    if [args.file, *paths.values()].count(STANDARD) > 1:
        raise misuse("Only one file can come from standard input.")
    with ExitStack() as stack:
        yield {side: stack.enter_context(reading(path)) for side, path in paths.items() if path}


def send_attributes(client: Client, name: str, files: dict[Side, BinaryIO], adds: bool = False) -> Json:
    store = client.add_attributes if adds else client.set_attributes
    answers: Json = {}
    for side, file in files.items():
        try:
            answers[side] = store(name, side, file)
        except Error as error:
            failure = failure_of(error)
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
    if public := [field["name"] for field in answer["fields"] if field.get("public")]:
        say(f"Read keys may see {', '.join(public)}")
    say_reading(answer["read_as"])


def _values(field: Json) -> str:
    if field["min"] is not None:
        return f"{field['min']:g} to {field['max']:g}"
    more = ["…"] if 0 < len(field["commonest"]) < field["levels"] else []
    return ", ".join(field["commonest"] + more) or ABSENT
