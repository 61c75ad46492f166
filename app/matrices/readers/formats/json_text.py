"""JSON and JSON Lines: objects or lists, in a list, a line each, under their ids, or as pandas writes them."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any, Literal, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from app.matrices.readers.cells import LIST_MARK
from app.matrices.readers.context import Context
from app.matrices.readers.ids import number_as_id
from app.matrices.readers.names import names_any_ids
from app.matrices.readers.refusal import NOT_A_CELL, Refusal, at_line, shown
from app.matrices.readers.table import (
    CELLS_TO_AN_ENTRY,
    TEXT_ROWS,
    Head,
    Reading,
    Record,
    Source,
    Table,
    by_field,
)

JSON_START = re.compile(rb'\s*(\{\s*("|\}|$)|\[\s*([\[\]{"]|$|(-?[0-9][0-9.eE+-]*|null)\s*(,|\]\s*$|$)))')
_VALUE_START = re.compile(r"[^ \t\r\n]")
_BATCH_RECORDS = 10_000

# A value with its line or, within a document, its number from 1.
Item = tuple[int, Any]


class Nesting(NamedTuple):
    """How a document holds its table. `split` is pandas' own, and `labelled fields` its default."""

    kind: Literal["lines", "list", "split", "labelled fields", "labelled records", "fields", "record"]
    # The member that has the list of records, where the document is not that list itself.
    member: str | None = None


def _float_text(text: str) -> str:
    return number_as_id(number) if (number := float(text)).is_integer() and abs(number) < 1e19 else text


# Numbers stay text, so that ids above 2^53 keep every digit.
_DECODER = json.JSONDecoder(parse_int=str, parse_float=_float_text, parse_constant=str)


def json_values(text: str, decoder: json.JSONDecoder = _DECODER) -> Iterator[Item]:
    """The text's values, one after another. If several share a line, each counts as the next line."""
    end, counted, line, last = 0, 0, 1, 0
    while start := _VALUE_START.search(text, end):
        line, counted = line + text.count("\n", counted, start.start()), start.start()
        try:
            value, end = decoder.raw_decode(text, counted)
        except json.JSONDecodeError as error:
            is_cut = error.msg.startswith("Unterminated") or not _VALUE_START.search(text, error.pos)
            cause = "the file is cut off" if is_cut else error.msg.removesuffix(" at")
            near = shown(text[error.pos : error.pos + 40])
            raise at_line("bad_json", f"this is not valid JSON: {cause}, at {near}.", error.lineno) from error
        except RecursionError as error:
            raise at_line("bad_json", "this is not valid JSON: it is nested too deeply.", line) from error
        yield (last := max(line, last + 1)), value


class JsonSource(Source):
    """The whole file is decoded at once, since any object may bring a new key.

    Its cells are held in Arrow.
    """

    is_handwritten = False

    def __init__(self, path: Path, context: Context) -> None:
        super().__init__(context)
        context.check_size(path.stat().st_size, "bytes of JSON", 20)
        text = path.read_text(encoding="utf-8")
        # Each value that is decoded takes about as much memory as an entry. JSON Lines are decoded one by
        # one.
        is_lines = re.search(r"[\]}][ \t\r]*\n\s*[\[{]", text[: 1 << 20]) is not None
        context.check_size(0 if is_lines else sum(map(text.count, ",[{")), "values in one document")
        self.nesting, items = self._unnested(json_values(text))
        context.read_as["format"] = "jsonl" if self.nesting.kind == "lines" else "json"
        if (first := next(items, None)) is None:
            raise Refusal("empty_file", "The list of records is empty.")
        self.shape = dict if type(first[1]) is dict else list
        self._count, self._batches = 0, list[tuple[Sequence[int], pa.Array]]()
        self.keys: dict[str, None] = {}
        items = filter(self._has_shape, chain([first], items))
        while batch := list(islice(items, _BATCH_RECORDS)):
            self._add(batch)
        if self.shape is dict:
            self.names = [self._text(key, -1).strip() for key in self.keys]

    def records(self) -> Iterator[Record]:
        rows = chain.from_iterable(
            cells[at : at + 100].to_pylist() for _, cells in self._batches for at in range(0, len(cells), 100)
        )
        lines, blanks = chain.from_iterable(own for own, _ in self._batches), [""] * len(self.keys)
        return (
            Record(line, [own or "" for own in row] + blanks[len(row) :])
            for line, row in zip(lines, rows, strict=True)
        )

    def load(self, head: Head, reading: Reading) -> Table:
        width = len(head.names)
        if head.line or any(
            pc.any(pc.not_equal(own.value_lengths(), width)).as_py() for _, own in self._batches
        ):
            return super().load(head, reading)
        parts = ((lines, by_field(cells, reading.fields)) for lines, cells in self._batches)
        return self.table_of(parts, reading)

    def _add(self, batch: list[Item]) -> None:
        lines, records = zip(*batch, strict=True)
        self._count += len(lines)
        self.context.check_size(self._count, "records")
        if self.shape is dict:
            self.keys |= dict.fromkeys(chain.from_iterable(records))
            self.context.check_size(self._count * len(self.keys), "cells", CELLS_TO_AN_ENTRY)
        rows = [list(map(own.get, self.keys)) for own in records] if self.shape is dict else records
        try:
            cells = pa.array(rows, TEXT_ROWS)
        except (pa.ArrowException, UnicodeError):
            cells = pa.array([[self._text(own, at) for at, own in enumerate(row)] for row in rows], TEXT_ROWS)
        self._batches.append((lines, cells))

    def _text(self, value: Any, at: int) -> str:
        if type(value) is list and not any(isinstance(each, list | dict) for each in value):
            self.lists.update([at] if value else [])
            return LIST_MARK.join(self._text(each, at) for each in value)
        if not isinstance(value, str):
            return "" if value is None else json.dumps(value)
        # Half a surrogate pair is no text.
        escaped = value.encode(errors="backslashreplace").decode()
        return value if escaped == value else NOT_A_CELL + escaped

    def _has_shape(self, item: Item) -> bool:
        if type(item[1]) is not self.shape:
            cause = f"expected {'an object' if self.shape is dict else 'a list'} for each record."
            self.context.reject("bad_json", cause, item[0], json.dumps(item[1]))
        return type(item[1]) is self.shape

    def _unnested(self, values: Iterator[Item]) -> tuple[Nesting, Iterator[Item]]:
        start = list(islice(values, 2))
        document = start[0][1] if len(start) == 1 and self.context.options.format != "jsonl" else None
        if type(document) is dict and (
            len(document) < 2 or any(isinstance(own, list | dict) for own in document.values())
        ):
            nesting, records = _records_in(document, self.context)
            return nesting, enumerate(records, 1)
        if type(document) is list and (not document or isinstance(document[0], list | dict)):
            return Nesting("list"), enumerate(document, 1)
        return Nesting("lines"), chain(start, values)


def _records_in(document: dict[str, Any], context: Context) -> tuple[Nesting, Iterable[Any]]:
    lists = {key: own for key, own in document.items() if type(own) is list}
    nested = [key for key, own in lists.items() if own and isinstance(own[0], list | dict)]
    id_keys = set(filter(names_any_ids, document))
    if nested == ["data"] and {"columns", "index"} <= lists.keys():
        pairs = zip(lists["index"], lists["data"], strict=False)
        body = ([label, *cells] if type(cells) is list else cells for label, cells in pairs)
        return Nesting("split", "data"), chain([["", *lists["columns"]]], body)
    for key in [key for key in lists if key.lower() == "entries"] or nested * (
        len(nested) == 1 and id_keys <= {*nested}
    ):
        return Nesting("list", key), lists[key]
    if document and all(type(own) is dict for own in document.values()):
        labels = dict.fromkeys(chain.from_iterable(document.values()))
        is_numbered = all(map(str.isdecimal, labels)) and not all(map(str.isdecimal, document))
        is_known = any(field.name in document for field in context.known.fields)
        if id_keys or is_numbered or is_known or any(map(context.known.is_id, labels)):
            records = (
                {"": label} | {key: own.get(label) for key, own in document.items()} for label in labels
            )
            return Nesting("labelled fields"), records
        return Nesting("labelled records"), ({"": key} | own for key, own in document.items())
    if len(lists) == len(document) and len(set(map(len, lists.values()))) == 1:
        return Nesting("fields"), (
            dict(zip(lists, cells, strict=True)) for cells in zip(*lists.values(), strict=True)
        )
    return Nesting("record"), [document] if document else []
