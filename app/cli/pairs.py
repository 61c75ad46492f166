"""`a2bas predict --pairs`: give a CSV file back with a prediction added to each line."""

import codecs
import csv
import io
import json
import re
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import BinaryIO

from app.cli.client import Client, Json
from app.cli.display import note, plural
from app.cli.failure import Failure
from app.cli.files import STANDARD, reading, writing

PAIRS_PER_REQUEST = 50_000
DELIMITERS = ("\t", ";", ",", "|")
ROW_NAMES = re.compile(r"(row|user|customer|person)(id)?")
COLUMN_NAMES = re.compile(r"(col|column|item|movie|product|book|service)(id)?|isbn")

Line = tuple[int, list[str]]


@dataclass(frozen=True)
class Layout:
    header: list[str] | None
    row: int
    column: int


def fill_pairs(client: Client, path: str, options: Json, args: Namespace) -> None:
    with reading(args.pairs) as source, writing(args.output or STANDARD) as target:
        try:
            _fill(client, path, options, args, source, target)
        except UnicodeDecodeError as error:
            raise _bad_file(f"{args.pairs} is not {error.encoding} text; name its --encoding.") from None


def _fill(
    client: Client, path: str, options: Json, args: Namespace, source: BinaryIO, target: BinaryIO
) -> None:
    delimiter, lines = _read(source, args.encoding)
    first = next(lines, None)
    if first is None:
        raise _bad_file(f"{args.pairs} holds no pairs.")
    layout = _layout(first[1], args)
    if layout is None:
        layout = Layout(None, 0, 1)
        _check_is_a_pair(client, path, options, first)
    if layout.header is None:
        lines = chain([first], lines)
    added = ["values", *(["lower", "upper"] if "interval" in options else []), "basis"]
    width = len(first[1])
    pending = [[*layout.header, "prediction", *added[1:]]] if layout.header else []
    total = unknown = 0
    while batch := list(islice(lines, PAIRS_PER_REQUEST)):
        rows, columns = _ids(batch, layout, width)
        answer = client.post(path, {"rows": rows, "columns": columns, **options})
        # A promotion in the middle of a long file must not mix two versions in it.
        options = options | {"version": answer["version"]}
        total += len(batch)
        unknown += sum(basis != "factors" for basis in answer["basis"])
        if args.json:
            target.write(json.dumps({"rows": rows, "columns": columns, **answer}).encode() + b"\n")
            continue
        results = zip(*(answer[name] for name in added), strict=True)
        for (_, fields), (*numbers, basis) in zip(batch, results, strict=True):
            pending.append([*fields, *[""] * (width - len(fields)), *(f"{n:.7g}" for n in numbers), basis])
        text = io.StringIO()
        csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(pending)
        target.write(text.getvalue().encode())
        pending = []
    if not total:
        raise _bad_file(f"{args.pairs} holds a header and no pairs.")
    remark = f"; {unknown:,} had an id that it has not seen" if unknown else ""
    note(f"Predicted {plural(total, 'pair')} with version {options['version']}{remark}.")


def _read(source: BinaryIO, encoding: str | None) -> tuple[str, Iterator[Line]]:
    buffered = io.BufferedReader(source)  # type: ignore[type-var]
    wide = buffered.peek(2).startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = io.TextIOWrapper(buffered, encoding or ("utf-16" if wide else "utf-8-sig"), newline="")
    except LookupError:
        raise _bad_file(f"{encoding!r} is not a text encoding.") from None
    top = list(islice(text, 20))
    bare = [re.sub(r'"[^"]*"', "", line) for line in top if line.strip()]
    delimiter = max(DELIMITERS, key=lambda mark: sum(mark in line for line in bare))

    def lines() -> Iterator[Line]:
        reader = csv.reader(chain(top, text), delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            yield from ((reader.line_num, fields) for fields in reader if "".join(fields).strip())
        except csv.Error as error:
            raise _bad_file(f"Line {reader.line_num} is not valid CSV: {error}.") from None

    return delimiter, lines()


def _layout(fields: list[str], args: Namespace) -> Layout | None:
    """Where the ids are, or None if nothing says whether the first line is a header."""
    names = [re.sub(r"[\W_]", "", field).lower() for field in fields]
    known = [
        next((i for i, name in enumerate(names) if pattern.fullmatch(name)), None)
        for pattern in (ROW_NAMES, COLUMN_NAMES)
    ]
    asked = (args.row_field, args.column_field)
    by_name = any(choice and not choice.isdecimal() for choice in asked)
    header = args.header if args.header is not None else by_name or known != [None, None]
    if not header and args.header is None and asked == (None, None):
        return None
    places = [
        _place(choice, fields if header else []) if choice else found if header else None
        for choice, found in zip(asked, known, strict=True)
    ]
    if None in places and header and len(fields) > 2:
        raise _bad_file(f"Which of {', '.join(fields)} hold the ids? Give --row-field and --column-field.")
    row = places[0] if places[0] is not None else int(places[1] == 0)
    column = places[1] if places[1] is not None else int(row == 0)
    return Layout(fields if header else None, row, column)


def _place(choice: str, header: list[str]) -> int:
    names = [field.strip().lower() for field in header]
    if choice.lower() in names:
        return names.index(choice.lower())
    if choice.isdecimal():
        return int(choice)
    raise _bad_file(f"No field is named {choice!r}; the header has: {', '.join(header) or 'nothing'}.")


def _check_is_a_pair(client: Client, path: str, options: Json, first: Line) -> None:
    """The model can tell: a line that holds an id it knows is no header."""
    (row,), (column,) = _ids([first], Layout(None, 0, 1), len(first[1]))
    if client.get(path, row=row, column=column, version=options.get("version"))["basis"] == "global_mean":
        raise _bad_file(
            f"The model knows neither {row!r} nor {column!r}, so line {first[0]} may be a header; "
            "give --header or --no-header."
        )


def _ids(batch: list[Line], layout: Layout, width: int) -> tuple[list[str], list[str]]:
    last = max(layout.row, layout.column)
    for number, fields in batch:
        if len(fields) <= last or not (fields[layout.row].strip() and fields[layout.column].strip()):
            raise _bad_file(f"Line {number} lacks a row id or a column id: {fields}.")
        if len(fields) > width:
            raise _bad_file(f"Line {number} has {len(fields)} fields, but the first line has {width}.")
    return [fields[layout.row] for _, fields in batch], [fields[layout.column] for _, fields in batch]


def _bad_file(detail: str) -> Failure:
    return Failure(detail, "file_error")
