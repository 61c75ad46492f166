"""Fills in JSON, whose shape, order of keys and spelling of numbers stay."""

import json
from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from app.matrices.readers.formats.json_text import JsonSource, json_values
from app.matrices.readers.records import Records
from app.matrices.readers.refusal import Refusal, shown
from app.models.filling.fills import Filled
from app.models.filling.writers.original import Original

_DECODER = json.JSONDecoder(
    parse_int=orjson.Fragment, parse_float=orjson.Fragment, parse_constant=orjson.Fragment
)


def write_json(filled: Filled, original: Original, target: Path) -> None:
    plain, context = original.plain, original.context
    text, is_document = plain.read_text(encoding="utf-8"), context.read_as["format"] == "json"
    values = dict(json_values(text, _DECODER))
    table = _Table(next(iter(values.values())) if is_document else values, filled.table)
    if table.has_labels and 0 in filled.columns:
        raise Refusal("bad_json", "The records' labels were taken for a field. Set `id_field=0`.")
    known = {at: np.flatnonzero(np.isfinite(column.values))[:1] for at, column in filled.columns.items()}
    quoted = {at for at, first in known.items() if len(first) and table.holds_text(int(first[0]), at)}
    for record, fills, added in filled.by_record():
        for at, fill in fills:
            is_bare = at not in quoted and (filled.fills[at].are_numbers or fill in ("true", "false"))
            table.put(record, at, orjson.Fragment(fill) if is_bare else fill)
        for name, cell in zip(filled.added, added, strict=True):
            table.add(record, name, orjson.Fragment(cell or "null"))
    table.add_names(list(filled.added))
    option = orjson.OPT_APPEND_NEWLINE | orjson.OPT_INDENT_2 * (is_document and "\n " in text)
    try:
        target.write_bytes(b"".join(orjson.dumps(value, option=option) for value in values.values()))
    except orjson.JSONEncodeError as error:
        raise Refusal("bad_json", f"The table cannot be written again: {shown(str(error))}.") from None


class _Table:
    """Finds each cell in a document of any shape that the reader takes. JSON Lines come by their lines."""

    def __init__(self, document: Any, table: Records) -> None:
        source = table.source
        assert isinstance(source, JsonSource)
        self._document, self._table, (kind, member) = document, table, source.nesting
        self._is_by_field, self._has_lists = kind in ("fields", "labelled fields"), source.shape is list
        self._keys = list(source.keys)
        # The reader makes a first field of the records' labels, which are no cells.
        self.has_labels = kind == "split" or kind.startswith("labelled")
        self._records = [document] if kind == "record" else document if member is None else document[member]
        if kind == "split":
            self._records = [document["columns"], *self._records]
        # What stands for each record in the document, by its number from 1 or its line.
        self._labels: Sequence[Any] = range(int(kind == "lines") - 1, 2**62)
        if kind.startswith("labelled"):
            self._labels = [
                None,
                *dict.fromkeys(chain(*document.values()) if self._is_by_field else document),
            ]

    def _slot(self, number: int, at: int) -> tuple[Any, Any]:
        """The list or object that holds a cell, and its key there."""
        label = self._labels[self._table.lines[number]]
        if self._has_lists:
            return self._whole_list(label), at - self.has_labels
        key = self._keys[at]
        return (self._document[key], label) if self._is_by_field else (self._records[label], key)

    def _whole_list(self, label: Any) -> list[Any]:
        """A record that is a list, with a null for each cell that it left off."""
        cells = self._records[label]
        cells += [None] * (len(self._table.head.names) - self.has_labels - len(cells))
        return cells

    def holds_text(self, number: int, at: int) -> bool:
        holder, key = self._slot(number, at)
        return isinstance(holder[key], str)

    def put(self, number: int, at: int, value: Any) -> None:
        holder, key = self._slot(number, at)
        holder[key] = value

    def add(self, number: int, name: str, value: Any) -> None:
        label = self._labels[self._table.lines[number]]
        if self._has_lists:
            self._whole_list(label).append(value)
        elif self._is_by_field:
            if name not in self._document:
                self._document[name] = {} if self.has_labels else [None] * len(self._document[self._keys[0]])
            self._document[name][label] = value
        else:
            self._records[label][name] = value

    def add_names(self, names: list[str]) -> None:
        if self._table.head.line:
            self._records[self._labels[self._table.head.line]] += names
