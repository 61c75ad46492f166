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
from typing import IO, BinaryIO

from app.cli.console import STANDARD, note, plural, reading, target
from app.cli.failure import Failure
from app.client import Client, Json
from app.client.files import writing
from app.matrices.readers.names import find_roles

PAIRS_PER_REQUEST = 50_000
DELIMITERS = ("\t", ";", ",", "|")
# The values of `basis` which mean that the model does not know one of the pair's ids.
UNSEEN = ("row_bias", "column_bias", "global_mean")

Line = tuple[int, list[str]]


@dataclass(frozen=True)
class IdFields:
    header: list[str] | None
    row: int
    column: int


def fill_pairs(client: Client, options: Json, args: Namespace) -> None:
    with reading(args.pairs) as source, writing(target(args.output or STANDARD)) as file:
        try:
            _fill(client, options, args, source, file)
        except UnicodeDecodeError as error:
            raise _bad_file(f"{args.pairs} is not {error.encoding} text; name its --encoding.") from None


def _fill(client: Client, options: Json, args: Namespace, source: BinaryIO, file: IO[bytes]) -> None:
    delimiter, lines = _read(source, args.encoding)
    first = next(lines, None)
    if first is None:
        raise _bad_file(f"{args.pairs} holds no pairs.")
    header = args.header if args.header is not None else _is_header(client, options, args, first)
    id_fields = _id_fields(first[1] if header else None, args)
    if id_fields.header is None:
        lines = chain([first], lines)
    added = ["values", *(["lower", "upper"] if "interval" in options else []), "basis"]
    width = len(first[1])
    pending = [[*id_fields.header, "prediction", *added[1:]]] if id_fields.header else []
    total = unknown = 0
    while batch := list(islice(lines, PAIRS_PER_REQUEST)):
        rows, columns = _ids(batch, id_fields, width)
        answer = client.predict(args.model, rows, columns, **options).answer
        # A promotion in the middle of a long file must not mix two versions in it.
        options = options | {"version": answer["version"]}
        total += len(batch)
        unknown += sum(basis in UNSEEN for basis in answer["basis"])
        if args.json:
            file.write(json.dumps({"rows": rows, "columns": columns, **answer}).encode() + b"\n")
            continue
        results = zip(*(answer[name] for name in added), strict=True)
        for (_, fields), (*numbers, basis) in zip(batch, results, strict=True):
            pending.append([*fields, *[""] * (width - len(fields)), *(f"{n:.7g}" for n in numbers), basis])
        text = io.StringIO()
        csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(pending)
        file.write(text.getvalue().encode())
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


def _is_header(client: Client, options: Json, args: Namespace, first: Line) -> bool:
    number, fields = first
    named = {"row", "column"} & find_roles(fields).keys()
    if len(named) == 2 or any(
        field and not field.isdecimal() for field in (args.row_field, args.column_field)
    ):
        return True
    # The model can tell: a line that holds an id it knows is no header.
    (row,), (column,) = _ids([first], _id_fields(None, args), len(fields))
    if client.predict_one(args.model, row, column, version=options.get("version"))["basis"] != "global_mean":
        return False
    if named:
        return True
    raise _bad_file(
        f"The model knows neither {row!r} nor {column!r}, so line {number} may be a header; "
        "give --header or --no-header."
    )


def _id_fields(header: list[str] | None, args: Namespace) -> IdFields:
    roles = {role: places[0] for role, places in find_roles(header or []).items() if len(places) == 1}
    row = _place(args.row_field, header or []) if args.row_field else roles.get("row")
    column = _place(args.column_field, header or []) if args.column_field else roles.get("column")
    if header and len(header) > 2 and None in (row, column):
        raise _bad_file(f"Which of {', '.join(header)} hold the ids? Give --row-field and --column-field.")
    if row is None:
        row = 1 if column == 0 else 0
    if column is None:
        column = 1 if row == 0 else 0
    return IdFields(header, row, column)


def _place(choice: str, header: list[str]) -> int:
    names = [field.strip().lower() for field in header]
    if choice.lower() in names:
        return names.index(choice.lower())
    if choice.isdecimal():
        return int(choice)
    raise _bad_file(f"No field is named {choice!r}; the header has: {', '.join(header) or 'nothing'}.")


def _ids(batch: list[Line], id_fields: IdFields, width: int) -> tuple[list[str], list[str]]:
    last = max(id_fields.row, id_fields.column)
    for number, fields in batch:
        if len(fields) <= last or not (fields[id_fields.row].strip() and fields[id_fields.column].strip()):
            raise _bad_file(f"Line {number} lacks a row id or a column id: {fields}.")
        if len(fields) > width:
            raise _bad_file(f"Line {number} has {len(fields)} fields, but the first line has {width}.")
    return [fields[id_fields.row] for _, fields in batch], [fields[id_fields.column] for _, fields in batch]


def _bad_file(detail: str) -> Failure:
    return Failure(detail, "file_error")
