"""Fills in JSON, whose shape, order of keys and spelling of numbers stay."""

import json
import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from app.matrices.readers.refusal import Refusal, shown
from app.matrices.readers.tables.text_table import TextTable
from app.models.filling.fills import Filled
from app.models.filling.writers.original import Original

_DECODER = json.JSONDecoder(
    parse_int=orjson.Fragment, parse_float=orjson.Fragment, parse_constant=orjson.Fragment
)
_VALUE_START = re.compile(r"[^ \t\r\n]")


def write_json(filled: Filled, original: Original, target: Path) -> None:
    plain, context = original.plain, original.context
    text, is_document = plain.read_text(encoding="utf-8"), context.read_as["format"] == "json"
    values = list(_values(text))
    table = _Table(values[0] if is_document else values, filled.table)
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
        target.write_bytes(b"".join(orjson.dumps(value, option=option) for value in values))
    except orjson.JSONEncodeError as error:
        raise Refusal("bad_json", f"The table cannot be written again: {shown(str(error))}.") from None


def _values(text: str) -> Iterator[Any]:
    end = 0
    while start := _VALUE_START.search(text, end):
        value, end = _DECODER.raw_decode(text, start.start())
        yield value


class _Table:
    """Finds each cell in a document of any shape that `json_table` reads."""

    def __init__(self, document: Any, table: TextTable) -> None:
        self._document, self._table, self._records = document, table, document
        self._labels: Sequence[Any] = range(len(table.lines))
        self._is_by_field = self._is_split = False
        if isinstance(document, dict):
            self._look_into(document)
        elif not table.places:
            self._records = [record for record in document if isinstance(record, dict)]

    def _look_into(self, document: dict[str, Any]) -> None:
        nested = [
            own for own in document.values() if own and type(own) is list and type(own[0]) in (list, dict)
        ]
        names = [name.strip() for name in document]
        if len(nested) == 1 and names != self._table.names:
            self._records = [record for record in nested[0] if self._table.places or isinstance(record, dict)]
            self._is_split = {"data", "columns", "index"} <= document.keys()
        elif all(type(own) is dict for own in document.values()):
            self._is_by_field = names == self._table.names[1:]
            self._labels = list(dict.fromkeys(chain(*document.values()) if self._is_by_field else document))
        elif all(type(own) is list for own in document.values()):
            self._is_by_field = True
        else:
            self._records = [document]

    @cached_property
    def _keys(self) -> dict[str, str]:
        """Names were read without the spaces round them."""
        records = self._records.values() if isinstance(self._records, dict) else self._records
        keys = self._document if self._is_by_field else chain(*records)
        return {key.strip(): key for key in keys}

    def _record(self, number: int) -> Any:
        places = self._table.places
        # pandas' `split` has its header apart.
        return self._records[places[number] - self._is_split if places else self._labels[number]]

    def _slot(self, number: int, at: int) -> tuple[Any, Any]:
        """The list or object that holds a cell, and its key there."""
        if self._table.places:
            return self._record(number), at - self._is_split
        key = self._keys[self._table.names[at]]
        return (
            (self._document[key], self._labels[number]) if self._is_by_field else (self._record(number), key)
        )

    def holds_text(self, number: int, at: int) -> bool:
        holder, key = self._slot(number, at)
        return isinstance(holder[key], str)

    def put(self, number: int, at: int, value: Any) -> None:
        holder, key = self._slot(number, at)
        holder[key] = value

    def add(self, number: int, name: str, value: Any) -> None:
        if self._table.places:
            self._record(number).append(value)
        elif self._is_by_field:
            if name not in self._document:
                self._document[name] = [None] * len(self._labels) if type(self._labels) is range else {}
            self._document[name][self._labels[number]] = value
        else:
            self._record(number)[name] = value

    def add_names(self, names: list[str]) -> None:
        if self._is_split:
            self._document["columns"] += names
        elif self._table.header:
            self._records[self._table.header[0]] += names
