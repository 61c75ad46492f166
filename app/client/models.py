"""Models: their versions, and the estimates and lists that they answer with."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from .connection import Connection
from .errors import misuse
from .files import Target, format_of, read_frame
from .options import FoldInKeywords, Id, ListKeywords, PredictKeywords, RecommendKeywords, Side
from .values import Items, Json, PredictionList, Records, given, id_of, ids_of, is_many, listed, need_pandas

if TYPE_CHECKING:
    from pandas import DataFrame
    from typing_extensions import Unpack

PAIRS_PER_REQUEST = 50_000


class Models(Connection):
    """The methods that manage models, and that ask them for estimates and lists."""

    def model(self, model: str) -> Json:
        return self._json("GET /v1/models/{name}", model)

    def models(self, matrix: str | None = None) -> Records:
        return Records(self._pages("GET /v1/models", matrix=matrix))

    def version(self, model: str, version: int) -> Json:
        return self._json("GET /v1/models/{name}/versions/{n}", model, version)

    def versions(self, model: str) -> Records:
        return Records(self._pages("GET /v1/models/{name}/versions", model))

    def promote(self, model: str, version: int, *, pinned: bool | None = None) -> Json:
        """Make a version live. No job replaces a version that is pinned."""
        return self._json("PUT /v1/models/{name}/live", model, body=given(version=version, pinned=pinned))

    def follow(
        self, model: str, *, entries: bool = True, update_after: Mapping[str, float] | None = None
    ) -> Json:
        """Let answers count the newest entries, and update after so many `entries` or `seconds`."""
        body = given(entries=entries, update_after=update_after)
        return self._warned(self._json("PUT /v1/models/{name}/follow", model, body=body))

    def following(self, model: str) -> Json:
        return self._json("GET /v1/models/{name}/follow", model)

    def unfollow(self, model: str) -> None:
        self._json("DELETE /v1/models/{name}/follow", model)

    def export_model(
        self, model: str, output: Target, *, version: int | None = None, known_pairs: bool | None = None
    ) -> None:
        """Write a version to an .npz file."""
        query = {"version": version, "known_pairs": known_pairs}
        self._download(output, "GET /v1/models/{name}/export", model, query=query)

    def import_model(self, model: str, file: Target | bytes, *, promote: bool | None = None) -> Json:
        """Make an export the model's next version."""
        return self._send("POST /v1/models/{name}/import", model, data=file, options={"promote": promote})

    def delete_model(self, model: str) -> None:
        self._json("DELETE /v1/models/{name}", model)

    def delete_version(self, model: str, version: int) -> None:
        self._json("DELETE /v1/models/{name}/versions/{n}", model, version)

    def predict(
        self,
        model: str,
        rows: Iterable[Id] | Id,
        columns: Iterable[Id] | Id,
        **options: Unpack[PredictKeywords],
    ) -> PredictionList:
        """Estimate each pair, however many there are. A single id goes with each id of the other side."""
        rows, columns = _paired(rows, columns)
        body = given(**options)
        whole: Json = {}
        with self._meter(lines=False) as show:
            for start in range(0, max(len(rows), 1), PAIRS_PER_REQUEST):
                if start:
                    show("predicting", start / len(rows), f"{start:,} pairs")
                part = slice(start, start + PAIRS_PER_REQUEST)
                body |= {"rows": ids_of(rows[part]), "columns": ids_of(columns[part])}
                answer = self._json("POST /v1/models/{name}/predict", model, body=body)
                # A promotion in the middle must not mix two versions.
                body["version"] = answer["version"]
                whole = _joined(whole, answer)
        return PredictionList(self._warned(whole), row=rows, column=columns)

    def predict_one(self, model: str, row: Id, column: Id, **options: Unpack[PredictKeywords]) -> Json:
        """Return one pair's `value` and `basis`, by the service's quickest route."""
        query = {"row": id_of(row), "column": id_of(column), **options}
        return self._warned(self._json("GET /v1/models/{name}/predict", model, query=query))

    def recommend(self, model: str, row: Id = None, **options: Unpack[RecommendKeywords]) -> Items:
        """List the best columns for `row`, `rows` or a visitor's `history`, or rows for `column`."""
        return Items(self._ask("POST /v1/models/{name}/recommend", model, {"row": row, **options}))

    def similar(self, model: str, row: Id = None, **options: Unpack[ListKeywords]) -> Items:
        """List the rows that are most like `row`, or the columns that are most like `column`."""
        return Items(self._ask("POST /v1/models/{name}/similar", model, {"row": row, **options}))

    def fold_in(
        self, model: str, known: Mapping[Id, float] | None = None, **options: Unpack[FoldInKeywords]
    ) -> PredictionList:
        """Estimate `columns` for a new row with these `known` entries, or `rows` for a new column."""
        asked: Json = given(known=known, **options)
        ids = {side: listed(asked[side]) for side in ("rows", "columns") if side in asked}
        answer = self._ask("POST /v1/models/{name}/fold-in", model, asked | ids)
        return PredictionList(answer, **{side[:-1]: own for side, own in ids.items()})

    def recommendations(
        self, model: str, *, n: int | None = None, by: str | None = None, version: int | None = None
    ) -> DataFrame:
        """Return every row's list, with the columns `row`, `rank`, `column` and `score`."""
        need_pandas()
        query = {"n": n, "by": by, "version": version}
        with self._fetched("GET /v1/models/{name}/recommendations", model, query=query) as (file, _):
            return read_frame(file, [0, 2], escaped=True, rank="int64", score="float64")

    def save_recommendations(
        self,
        model: str,
        output: Target,
        *,
        format: str | None = None,
        n: int | None = None,
        by: str | None = None,
        version: int | None = None,
    ) -> None:
        """Write every row's list to a .csv or .parquet file."""
        query = {
            "format": format or format_of(output, "csv", "parquet"),
            "n": n,
            "by": by,
            "version": version,
        }
        self._download(output, "GET /v1/models/{name}/recommendations", model, query=query)

    def factors(
        self, model: str, side: Side = "rows", *, limit: int | None = None, version: int | None = None
    ) -> DataFrame:
        """Return each id's `entries`, `bias` and factors, from `factor_1`, the strongest, onwards."""
        need_pandas()
        query = {"side": side, "limit": limit, "version": version}
        with self._fetched("GET /v1/models/{name}/factors", model, query=query) as (file, _):
            return read_frame(file, [0], escaped=True, entries="int64")

    def save_factors(
        self,
        model: str,
        side: Side,
        output: Target,
        *,
        format: str | None = None,
        limit: int | None = None,
        version: int | None = None,
    ) -> None:
        """Write one side's factors to a .csv or .parquet file."""
        format = format or format_of(output, "csv", "parquet")
        query = {"side": side, "format": format, "limit": limit, "version": version}
        self._download(output, "GET /v1/models/{name}/factors", model, query=query)

    def _ask(self, route: str, model: str, options: Json) -> Json:
        body = given(**options)
        for name, value in body.items():
            if name in ("row", "column"):
                body[name] = id_of(value)
            elif name in ("rows", "columns", "exclude", "candidates", "history"):
                body[name] = ids_of(value)
            elif name == "known":
                body[name] = {id_of(key): each for key, each in value.items()}
            elif name == "include":
                body[name] = listed(value)
        return self._warned(self._json(route, model, body=body))


def _paired(rows: Any, columns: Any) -> tuple[list[Any], list[Any]]:
    left, right = listed(rows), listed(columns)
    if not is_many(rows):
        left *= len(right)
    elif not is_many(columns):
        right *= len(left)
    if len(left) != len(right):
        raise misuse(f"Each pair needs a row and a column, but there are {len(left)} and {len(right)}.")
    return left, right


def _joined(whole: Json, answer: Json) -> Json:
    """Add the answer for one batch of pairs to the answers so far."""
    for name, value in answer.items():
        if name not in whole:
            whole[name] = value
        elif name == "warnings":
            whole[name] += [warning for warning in value if warning not in whole[name]]
        elif isinstance(value, list):
            whole[name] += value
    return whole
