"""Matrices: their entries, revisions and attributes."""

from __future__ import annotations

import json
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from .connection import Connection
from .errors import misuse
from .files import Data, Target, entry_of, format_of, read_frame
from .options import AttributeKeywords, Id, ReadKeywords, Side
from .values import Json, Records, ids_of, is_a, need_pandas

if TYPE_CHECKING:
    from pandas import DataFrame
    from typing_extensions import Unpack


class Matrices(Connection):
    """The methods that store, change and download matrices."""

    def upload(self, name: str | None, data: Data, **options: Unpack[ReadKeywords]) -> Json:
        """Store a DataFrame, a SciPy matrix, an array, a list of entries or a file as a new matrix."""
        return self._warned(self._send("POST /v1/matrices", data=data, options={"name": name, **options}))

    def append(self, name: str, data: Data, **options: Unpack[ReadKeywords]) -> Json:
        """Add and overwrite entries, as a new revision."""
        if _has_flags(data) and self.matrix(name)["kind"] == "table":
            # To a table True is a level, and to any other matrix a 1.
            options["layout"] = "table"
        return self._change(name, data, {**options})

    def replace(self, name: str, data: Data, **options: Unpack[ReadKeywords]) -> Json:
        """Replace all entries, as a new revision."""
        return self._change(name, data, {"mode": "replace", **options})

    def _change(self, name: str, data: Data, options: Json) -> Json:
        return self._warned(self._send("POST /v1/matrices/{name}/entries", name, data=data, options=options))

    def add_events(
        self, name: str, entries: DataFrame | Iterable[Iterable[Any]], *, idempotency_key: str | None = None
    ) -> Json:
        """Record a few entries as they happen: each a row, a column, any value or action, and any time."""
        body = {"entries": list(map(entry_of, _events(entries)))}
        answer = self._json("POST /v1/matrices/{name}/events", name, body=body, key=idempotency_key)
        return self._warned(answer)

    def remove(
        self,
        name: str,
        *,
        whole_rows: Iterable[Id] = (),
        whole_columns: Iterable[Id] = (),
        pairs: DataFrame | Iterable[Iterable[Id]] = (),
    ) -> Json:
        lines = list(map(ids_of, _lines(pairs)))
        body = {"whole_rows": ids_of(whole_rows), "whole_columns": ids_of(whole_columns), "pairs": lines}
        return self._warned(self._json("POST /v1/matrices/{name}/remove", name, body=body))

    def revert(self, name: str, revision: int) -> Json:
        """Make a new revision with an old one's entries."""
        return self._warned(self._json("POST /v1/matrices/{name}/revert", name, body={"revision": revision}))

    def matrix(self, name: str, revision: int | None = None) -> Json:
        return self._json("GET /v1/matrices/{name}", name, query={"revision": revision})

    def matrices(self) -> Records:
        return Records(self._pages("GET /v1/matrices"))

    def revisions(self, name: str) -> Records:
        return Records(self._pages("GET /v1/matrices/{name}/revisions", name))

    def entries(
        self, name: str, *, revision: int | None = None, times: bool = False, observations: bool = False
    ) -> DataFrame:
        """Return the entries, with `row` and `column` as text, `value`, and with `times` a `time` in UTC.

        With `observations`, there is a line for each time that a pair was given, with any `action`.
        """
        query = {"revision": revision, "times": times or None, "observations": observations or None}
        pandas, texts = (
            need_pandas(),
            [0, 1, 4] if observations and self.matrix(name, revision)["actions"] else [0, 1],
        )
        with self._fetched("GET /v1/matrices/{name}/entries", name, query=query) as (file, _):
            frame = read_frame(file, texts, value="float64", time="str")
        if "time" in frame:
            frame["time"] = pandas.to_datetime(frame["time"], utc=True, format="ISO8601")
        return frame

    def save_entries(
        self,
        name: str,
        output: Target,
        *,
        format: str | None = None,
        revision: int | None = None,
        times: bool = False,
        observations: bool = False,
        layout: str | None = None,
    ) -> None:
        """Write the entries to a .csv, .parquet or .mtx file. `layout="table"` gives a line for each row."""
        format = format or format_of(output, "csv", "parquet", "mtx")
        query = {
            "format": format,
            "layout": layout,
            "revision": revision,
            "times": times or None,
            "observations": observations or None,
        }
        self._download(output, "GET /v1/matrices/{name}/entries", name, query=query)

    def delete_matrix(self, name: str) -> None:
        self._json("DELETE /v1/matrices/{name}", name)

    def delete_revision(self, name: str, revision: int) -> None:
        self._json("DELETE /v1/matrices/{name}/revisions/{n}", name, revision)

    def set_attributes(self, name: str, side: Side, data: Data, **options: Unpack[AttributeKeywords]) -> Json:
        """Replace what describes the rows or the columns, from a table with a line for each id."""
        route = "PUT /v1/matrices/{name}/attributes/{side}"
        return self._warned(self._send(route, name, side, data=data, options={**options}, of_ids=True))

    def add_attributes(self, name: str, side: Side, data: Data, **options: Unpack[AttributeKeywords]) -> Json:
        route = "POST /v1/matrices/{name}/attributes/{side}"
        return self._warned(self._send(route, name, side, data=data, options={**options}, of_ids=True))

    def describe_attributes(self, name: str, side: Side) -> Json:
        return self._json("GET /v1/matrices/{name}/attributes/{side}", name, side)

    def attributes(self, name: str, side: Side) -> DataFrame:
        """Return the attributes, indexed by id. Tags are lists."""
        pandas, route = need_pandas(), "GET /v1/matrices/{name}/attributes/{side}"
        with self._fetched(route, name, side, query={"format": "jsonl"}) as (file, _):
            frame = pandas.DataFrame(map(json.loads, file))
        return frame.set_index(frame.columns[0]) if len(frame) else frame

    def save_attributes(self, name: str, side: Side, output: Target, *, format: str | None = None) -> None:
        """Write the attributes to a .csv, .parquet or .jsonl file."""
        query = {"format": format or format_of(output, "csv", "parquet", "jsonl")}
        self._download(output, "GET /v1/matrices/{name}/attributes/{side}", name, side, query=query)

    def delete_attributes(self, name: str, side: Side) -> None:
        self._json("DELETE /v1/matrices/{name}/attributes/{side}", name, side)


def _has_flags(data: Any) -> bool:
    return is_a(data, "pandas", "DataFrame") and any(dtype.kind == "b" for dtype in data.dtypes)


def _lines(data: Any) -> Iterable[Any]:
    return data.itertuples(index=False, name=None) if is_a(data, "pandas", "DataFrame") else data


def _events(entries: Any) -> Iterable[Any]:
    if not is_a(entries, "pandas", "DataFrame"):
        return entries
    if not 2 <= entries.shape[1] <= 4:
        raise misuse(f"Give the columns row, column, value and time, in this order, not {list(entries)}.")
    if entries.shape[1] == 3 and entries.dtypes.iloc[2].kind == "M":
        return ((row, column, None, time) for row, column, time in _lines(entries))
    return _lines(entries)
