"""`a2bas predict --pairs`: give a CSV file back with a prediction added to each line."""

import csv
import io
import json
import shutil
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO

from app.cli.console import STANDARD, note, plural, reading, target
from app.cli.failure import Failure
from app.client import Client, Json
from app.client.files import writing
from app.matrices.readers.cells import used_width
from app.matrices.readers.context import Context, Known
from app.matrices.readers.names import role_rank
from app.matrices.readers.options import ReadLimits, ReadOptions
from app.matrices.readers.refusal import Refusal

PAIRS_PER_REQUEST = 50_000
# The file is the caller's own, and is read a piece at a time.
NO_LIMITS = ReadLimits(unpacked_bytes=2**62, line_bytes=2**24, id_bytes=2**24, entries=2**40)
# The values of `basis` which mean that the model does not know one of the pair's ids.
UNSEEN = ("row_bias", "column_bias", "global_mean")

Line = tuple[int, list[str]]


@dataclass(frozen=True)
class IdFields:
    header: list[str] | None
    row: int
    column: int


def fill_pairs(client: Client, options: Json, args: Namespace) -> None:
    # The reader loads pyarrow, which no other command needs.
    from app.matrices.readers.header import find_head
    from app.matrices.readers.opening import opened, source_of

    def is_row(text: str) -> bool:
        answer = client.predict_one(args.model, text or "?", "?", version=options.get("version"))
        return answer["basis"] not in ("column_bias", "global_mean")

    names = ("encoding", "header", "row_field", "column_field")
    try:
        asked = ReadOptions(**{name: getattr(args, name) for name in names})
    except ValueError:
        raise _bad_file(f"{args.encoding!r} is not a text encoding.") from None
    # The model can tell: a line that starts with a row that it knows is no header.
    context = Context(asked, NO_LIMITS, Known(is_id=is_row))
    with TemporaryDirectory() as folder, writing(target(args.output or STANDARD)) as file:
        with reading(args.pairs) as given, Path(folder, "pairs").open("wb") as copy:
            shutil.copyfileobj(given, copy)
        try:
            with opened(Path(folder, "pairs"), context) as plain:
                head = find_head(source := source_of(plain, context))
                width = used_width(head.names) or len(head.names)
                lines = (
                    (line, cells[: max(width, used_width(cells))])
                    for line, cells in source.records()
                    if line >= head.start and used_width(cells) and not source.is_comment(cells, width)
                )
                header = head.names[:width] if head.has_header else None
                delimiter = source.delimiter if len(source.delimiter) == 1 else ","
                _fill(client, options, args, lines, _id_fields(header, args), width, delimiter, file)
        except Refusal as refusal:
            detail = refusal.detail.replace("`header=true`", "--header").replace(
                "`header=false`", "--no-header"
            )
            raise _bad_file(f"{args.pairs}: {detail.replace('`encoding`', '--encoding')}") from None


def _fill(
    client: Client,
    options: Json,
    args: Namespace,
    lines: Iterator[Line],
    id_fields: IdFields,
    width: int,
    delimiter: str,
    file: IO[bytes],
) -> None:
    added = ["values", *(["lower", "upper"] if "interval" in options else []), "basis"]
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


def _id_fields(header: list[str] | None, args: Namespace) -> IdFields:
    roles = {}
    for role in ("row", "column"):
        ranks = {at: rank for at, name in enumerate(header or []) if (rank := role_rank(name, role))}
        if len(best := [at for at, rank in ranks.items() if rank == min(ranks.values())]) == 1:
            roles[role] = best[0]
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
