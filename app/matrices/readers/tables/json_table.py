"""A table in JSON: objects or lists, in a list, a line each, or under their ids."""

import json
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

from app.matrices.readers.context import Context
from app.matrices.readers.detection.names import names_any_ids
from app.matrices.readers.formats.json_entries import Item, Scanner, cell_text, reject_item
from app.matrices.readers.refusal import Refusal
from app.matrices.readers.tables.heading import Clues, table_of_records
from app.matrices.readers.tables.text_table import LIST_MARK, Nesting, TextTable, check_size, text_column
from app.matrices.readers.text.cells import Record


def json_table(path: Path, context: Context, clues: Clues) -> TextTable:
    with path.open(encoding="utf-8") as file:
        is_document = context.options.format != "jsonl" and Scanner(file, context).is_document()
        context.read_as["format"] = "json" if is_document else "jsonl"
        file.seek(0)
        scanner = Scanner(file, context)
        nesting, items = _document(scanner, clues) if is_document else (Nesting(), scanner.lines())
        if (first := next(items, None)) is None:
            raise Refusal("empty_file", "The list of records is empty.")
        shape = dict if type(first[1]) is dict else list
        items = _all_of(shape, chain([first], items), context)
        records = (Record(line, list(map(as_text, item))) for line, item in items)
        table = (
            _table_of_objects(items, context) if shape is dict else table_of_records(records, context, clues)
        )
        table.nesting = nesting._replace(shape=shape)
        return table


def as_text(value: Any) -> str:
    if isinstance(value, list) and not any(isinstance(each, list | dict) for each in value):
        return LIST_MARK.join(map(as_text, value))
    if value is None or isinstance(value, str):
        return cell_text(value).strip()
    return json.dumps(value, default=str)


def _document(scanner: Scanner, clues: Clues) -> tuple[Nesting, Iterator[Item]]:
    nesting, items = (Nesting(), scanner.items()) if scanner.peek() == "[" else _in_object(scanner, clues)

    def to_the_end() -> Iterator[Item]:
        yield from items
        if scanner.peek():
            raise scanner.invalid("more follows the end of the document")

    return nesting, to_the_end()


def _in_object(scanner: Scanner, clues: Clues) -> tuple[Nesting, Iterable[Item]]:
    start, lines = scanner.line, {}
    lists: dict[str, list[Item]] = {}
    values: dict[str, Any] = {}
    for key in scanner.member_names():
        lines[key] = scanner.line
        # Of two members with one name, the last counts.
        lists.pop(key, None)
        if scanner.peek() == "[":
            lists[key] = list(scanner.items())
        values[key] = [item for _, item in lists[key]] if key in lists else scanner.value()
    nested = [key for key in lists if values[key] and isinstance(values[key][0], list | dict)]
    id_keys = set(filter(names_any_ids, values))
    if nested == ["data"] and {"columns", "index"} <= lists.keys():
        pairs = zip(values["index"], lists["data"], strict=False)
        body = ((line, [label, *cells] if type(cells) is list else cells) for label, (line, cells) in pairs)
        return Nesting("split", "data"), chain([(start, ["", *values["columns"]])], body)
    if len(nested) == 1 and id_keys <= set(nested):
        return Nesting("list", nested[0]), lists[nested[0]]
    if values and all(type(value) is dict for value in values.values()):
        labels = dict.fromkeys(chain.from_iterable(values.values()))
        is_numbered = all(map(str.isdecimal, labels)) and not all(map(str.isdecimal, values))
        if id_keys or is_numbered or any(map(clues.is_id, labels)) or values.keys() & clues.names:
            records = ({"": label} | {key: own.get(label) for key, own in values.items()} for label in labels)
            return Nesting("labelled fields"), ((start, record) for record in records)
        return Nesting("labelled records"), ((lines[key], {"": key} | own) for key, own in values.items())
    if len(lists) == len(values) and len(set(map(len, lists.values()))) == 1:
        rows = zip(*values.values(), strict=True)
        return Nesting("fields"), ((start, dict(zip(values, cells, strict=True))) for cells in rows)
    return Nesting("record"), [(start, values)] if values else []


def _all_of(shape: type, items: Iterator[Item], context: Context) -> Iterator[Item]:
    for line, item in items:
        if type(item) is shape:
            yield line, item
        else:
            expected = "an object" if shape is dict else "a list"
            reject_item(line, item, "bad_json", f"expected {expected} for each record.", context)


def _table_of_objects(items: Iterator[Item], context: Context) -> TextTable:
    columns: dict[str, list[str]] = {}
    lines: list[int | None] = []
    lists = set()
    for line, item in items:
        check_size(len(lines) + 1, len(columns.keys() | item.keys()), context)
        columns |= {key: [""] * len(lines) for key in item if key not in columns}
        lines.append(line)
        for at, (key, column) in enumerate(columns.items()):
            column.append(as_text(value := item.get(key)))
            if value and type(value) is list and not isinstance(value[0], list | dict):
                lists.add(at)
    names, texts = list(map(as_text, columns)), list(map(text_column, columns.values()))
    return TextTable(names, texts, lines, lists, places=list(range(len(lines))))
