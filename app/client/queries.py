"""What a model answers: estimates and lists."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from .answers import Items, Json, Predictions, need_pandas
from .errors import misuse
from .files import Target, format_of
from .frames import read_frame
from .options import FoldInOptions, Id, ListOptions, PredictOptions, RecommendOptions
from .spelling import given, id_of, ids_of, is_many, listed
from .transfers import Transfers

if TYPE_CHECKING:
    from pandas import DataFrame
    from typing_extensions import Unpack

PAIRS_PER_REQUEST = 50_000


class Queries(Transfers):
    def predict(
        self,
        model: str,
        rows: Iterable[Id] | Id,
        columns: Iterable[Id] | Id,
        **options: Unpack[PredictOptions],
    ) -> Predictions:
        """A value for each pair, however many. A single id on one side goes with each id on the other."""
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
        return Predictions(self._warned(whole), row=rows, column=columns)

    def predict_one(self, model: str, row: Id, column: Id, **options: Unpack[PredictOptions]) -> Json:
        """One pair's `value` and `basis`, by the service's quickest route."""
        query = {"row": id_of(row), "column": id_of(column), **options}
        return self._warned(self._json("GET /v1/models/{name}/predict", model, query=query))

    def recommend(self, model: str, row: Id = None, **options: Unpack[RecommendOptions]) -> Items:
        """The best columns for `row`, or for each of `rows`; or the best rows for `column`."""
        return Items(self._ask("POST /v1/models/{name}/recommend", model, {"row": row, **options}))

    def similar(self, model: str, row: Id = None, **options: Unpack[ListOptions]) -> Items:
        """The rows most like `row`, or the columns most like `column`."""
        return Items(self._ask("POST /v1/models/{name}/similar", model, {"row": row, **options}))

    def fold_in(
        self, model: str, known: Mapping[Id, float] | None = None, **options: Unpack[FoldInOptions]
    ) -> Predictions:
        """Values in `columns` for a new row with these `known` entries; or in `rows` for a new column."""
        asked: Json = given(known=known, **options)
        ids = {side: listed(asked[side]) for side in ("rows", "columns") if side in asked}
        answer = self._ask("POST /v1/models/{name}/fold-in", model, asked | ids)
        return Predictions(answer, **{side[:-1]: own for side, own in ids.items()})

    def recommendations(
        self, model: str, *, n: int | None = None, by: str | None = None, version: int | None = None
    ) -> DataFrame:
        """Every row's list, as `row`, `rank`, `column` and `score`."""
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
        """To a .csv or .parquet file."""
        query = {
            "format": format or format_of(output, "csv", "parquet"),
            "n": n,
            "by": by,
            "version": version,
        }
        self._download(output, "GET /v1/models/{name}/recommendations", model, query=query)

    def _ask(self, route: str, model: str, options: Json) -> Json:
        body = given(**options)
        for name, value in body.items():
            if name in ("row", "column"):
                body[name] = id_of(value)
            elif name in ("rows", "columns", "exclude", "candidates"):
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
    for name, value in answer.items():
        if name not in whole:
            whole[name] = value
        elif name == "warnings":
            whole[name] += [warning for warning in value if warning not in whole[name]]
        elif isinstance(value, list):
            whole[name] += value
    return whole
