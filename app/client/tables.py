"""Filling in the blanks of a table or a DataFrame, with a trained model or with a temporary one."""

from __future__ import annotations

import json
import secrets
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from tempfile import TemporaryFile
from typing import IO, TYPE_CHECKING, Any, overload

from .errors import Error, Refused, misuse
from .files import DIALECT, Data, Target, format_of, read_grid, sendable, write_csv, writing
from .jobs import Jobs, succeeded
from .matrices import Matrices
from .models import Models
from .options import CompleteKeywords, FileKeywords, FillKeywords, ReadKeywords, Side
from .values import Json, given, is_a, listed, need_pandas, text_of

if TYPE_CHECKING:
    from pandas import DataFrame
    from typing_extensions import Unpack

# With so many lines for each column, a table's mixture does the filling, and it needs no refiner.
LINES_FOR_NO_REFINER = 100
# A mixture's cost grows with the cube of a line's blanks. Up to here it can learn from thousands of lines,
# so tuning factors that are then deleted would be nearly all of the wait, and for nothing.
BLANKS_FOR_FEW_EPOCHS = 25
FEW_EPOCHS = {"regularization": 0.05, "max_epochs": 5, "refit": False}
# The formats that come back as they were sent, by the output's extension.
OWN_FORMATS = {
    "parquet": "parquet",
    "arrow": "arrow",
    "feather": "arrow",
    "json": "json",
    "jsonl": "jsonl",
    "xlsm": "xlsx",
}
# Warnings that `complete` drops. They are about the stored matrix, while a fill keeps every known cell.
IRRELEVANT_TO_FILLING = {
    *("missing_values", "precision_lost", "float_ids", "similar_ids", "all_values_equal"),
}
RECIPE_FIELDS = CompleteKeywords.__optional_keys__ - ReadKeywords.__optional_keys__
MOST_DRAWS = 100
NEEDS_TABLE = "Draws are for a table with one record a line, but this file was read as entries."
NOTHING_TO_LEARN = "No column holds numbers, or a category with enough lines for each of its levels."
NEEDS_VALUES = "Completing a table needs values, but this file was read as interactions, which have none."


ID_FIELD = "a2bas:line"
# A frame's blanks are its NaN and None, and all its lines are records.
FRAME_OPTIONS = DIALECT | {"id_field": ID_FIELD, "missing": "none", "totals": "keep"}
LEVELS = ("string", "boolean", "categorical", "mixed", "mixed-integer")


@dataclass(frozen=True)
class Completion:
    """What `complete_file` did: how many blanks it filled, and the matrix, recipe and job's result."""

    filled: int
    left_blank: int
    matrix: Json
    recipe: Json
    result: Json

    @property
    def fields(self) -> list[Json]:
        """Each field's error on cells hidden from training, beside that of the mean or commonest level."""
        return (self.result.get("table") or {}).get("fields", [])


class Tables(Matrices, Jobs, Models):
    """The methods that fill in blanks. `complete` uploads, trains, fills and deletes in one step."""

    @overload
    def fill(
        self, model: str, frame: DataFrame, *, version: int | None = None, interval: float | None = None
    ) -> DataFrame: ...

    @overload
    def fill(
        self, model: str, frame: DataFrame, *, version: int | None = None, draws: int, seed: int | None = None
    ) -> list[DataFrame]: ...

    def fill(
        self,
        model: str,
        frame: DataFrame,
        *,
        version: int | None = None,
        interval: float | None = None,
        draws: int | None = None,
        seed: int | None = None,
    ) -> DataFrame | list[DataFrame]:
        """Return a copy of the frame with its blanks filled. Its lines need not have been trained on.

        With `draws`, return a list of so many copies for multiple imputation.
        """
        if not is_a(frame, "pandas", "DataFrame"):
            raise misuse("`fill` takes a DataFrame. For a file, use `fill_file`.")
        sent, drawing = SentFrame(frame, coded=False), _drawing(draws, seed)
        options: Any = FRAME_OPTIONS | {"version": version, "interval": interval} | drawing
        with TemporaryFile() as table, TemporaryFile() as answer:
            sent.write(table)
            self.fill_file(model, table, answer, to="json" if draws else None, **options)
            answer.seek(0)
            return sent.drawn(answer) if draws else sent.filled(answer)

    def fill_file(
        self,
        model: str,
        data: Data,
        output: Target,
        *,
        to: str | None = None,
        **options: Unpack[FillKeywords],
    ) -> Json:
        """Write the table filled, and count the fills. An output named .csv, .xlsx or .parquet converts."""
        to = to or format_of(output, "", "csv", "xlsx", "parquet") or None
        return self._warned(self._fill(model, data, output, {"to": to, **options}))

    def _fill(self, model: str, data: Data, output: Target, options: Json) -> Json:
        with sendable(data, options) as (file, query):
            headers = self._download(output, "POST /v1/models/{name}/fill", model, query=query, file=file)
        return {
            "model": model,
            "version": int(headers["X-Model-Version"]),
            "filled": int(headers["X-Filled"]),
            "left_blank": int(headers["X-Left-Blank"]),
            "warnings": json.loads(headers.get("X-Warnings", "[]")),
        }

    def completed(self, model: str, *, version: int | None = None, clip: bool | None = None) -> DataFrame:
        """Return the whole matrix that a version learned from, as a grid with no blanks."""
        need_pandas()
        query = {"version": version, "clip": clip}
        with self._fetched("GET /v1/models/{name}/completed", model, query=query) as (file, _):
            return read_grid(file)

    def save_completed(
        self,
        model: str,
        output: Target,
        *,
        format: str | None = None,
        version: int | None = None,
        clip: bool | None = None,
    ) -> None:
        """Write the completed matrix to a .csv or .xlsx file."""
        query = {"format": format or format_of(output, "csv", "xlsx"), "version": version, "clip": clip}
        self._download(output, "GET /v1/models/{name}/completed", model, query=query)

    @overload
    def complete(self, data: Data, **options: Unpack[CompleteKeywords]) -> DataFrame: ...

    @overload
    def complete(
        self, data: Data, *, draws: int, seed: int | None = None, **options: Unpack[CompleteKeywords]
    ) -> list[DataFrame]: ...

    def complete(
        self,
        data: Data,
        *,
        draws: int | None = None,
        seed: int | None = None,
        **options: Unpack[CompleteKeywords],
    ) -> DataFrame | list[DataFrame]:
        """Return a copy of the frame with its blanks filled, and the errors in `attrs["a2bas"]`.

        With `draws`, return a list of so many copies for multiple imputation. Nothing stays in the service.
        """
        pandas, drawing = need_pandas(), _drawing(draws, seed)
        if is_a(data, "numpy", "ndarray") or is_a(data, "pandas", "Series"):
            data = pandas.DataFrame(data)
        report: Json = {"filled": 0, "left_blank": 0, "fields": []}
        if isinstance(data, pandas.DataFrame) and not data.isna().any(axis=None):
            frames = [data.copy() for _ in range(draws or 1)]
        else:
            with TemporaryFile() as answer:
                if isinstance(data, pandas.DataFrame):
                    frames, done = self._complete_frame(data, answer, drawing, {**options})
                else:
                    done = self._complete(data, answer, {"to": "json"} | drawing, None, {}, {**options})
                    frames = _read(answer, done.matrix, bool(draws))
            report = {"filled": done.filled, "left_blank": done.left_blank, "fields": done.fields}
        for frame in frames:
            frame.attrs["a2bas"] = dict(report)
        return frames if draws else frames[0]

    def _complete_frame(
        self, frame: DataFrame, answer: IO[bytes], drawing: Json, options: Json
    ) -> tuple[list[DataFrame], Completion]:
        sent = SentFrame(frame, coded=True)
        if stray := given(**options).keys() - {*RECIPE_FIELDS, "ignore_fields"}:
            raise misuse(f"`{min(stray)}` is no option for a DataFrame, whose blanks are its NaN and None.")
        ignored = listed(given(**options).get("ignore_fields", ()))
        options |= FRAME_OPTIONS | {"layout": "table", "ignore_fields": list(map(sent.field, ignored))}
        with TemporaryFile() as table:
            sent.write(table)
            try:
                done = self._complete(table, answer, drawing and {"to": "json"} | drawing, None, {}, options)
            except Refused as error:
                # Its advice is about the file, which the caller has never seen.
                if error.code == "no_entries":
                    raise Refused(error.code, NOTHING_TO_LEARN, error.status) from None
                raise
        answer.seek(0)
        return sent.drawn(answer) if drawing else [sent.filled(answer)], done

    def complete_file(
        self,
        data: Data,
        output: Target,
        *,
        name: str | None = None,
        attributes: Mapping[Side, Data] | None = None,
        draws: int | None = None,
        seed: int | None = None,
        **options: Unpack[CompleteKeywords],
    ) -> Completion:
        """Write the table with its blanks filled, or entries as a grid. With a `name`, the model stays."""
        return self._complete(data, output, _drawing(draws, seed), name, attributes or {}, {**options})

    def _complete(
        self,
        data: Data,
        output: Target,
        filling: Json,
        name: str | None,
        attributes: Mapping[Side, Data],
        options: Json,
    ) -> Completion:
        """`filling` has options for a table's fill. Without `to`, the output's name decides the format."""
        reading: Json = given(**options)
        asked = {each: reading.pop(each) for each in list(reading) if each in RECIPE_FIELDS}
        with (
            sendable(data, reading) as (file, reading),
            writing(output) as target,
            nullcontext(name) if name else self._temporary_name() as own,
        ):
            start = file.tell()
            matrix = self._stored(own, file, reading, attributes)
            recipe = _recipe(matrix, in_full=bool(name) or "refine" in asked) | asked
            is_table = matrix["kind"] == "table"
            if "draws" in filling and not is_table:
                raise Refused("needs_table", NEEDS_TABLE)
            # The job's own errors pool all columns, whose units may differ.
            job = succeeded(self._ended(self.train(own, wait=False, **recipe), errors=False))
            version = job["result"]["version"]
            if not is_table:
                self._warn(_new_warnings(job["warnings"], matrix))
                self.save_completed(own, target, format=format_of(output, "csv", "xlsx"), version=version)
                filled = matrix["rows"] * matrix["columns"] - matrix["entries"]
                return Completion(filled, 0, matrix, recipe, job["result"])
            file.seek(start)
            query = _fill_options(reading, matrix["read_as"], job["result"], output) | filling
            report = self._fill(own, file, target, query)
            self._warn(_new_warnings(report["warnings"], matrix))
            return Completion(report["filled"], report["left_blank"], matrix, recipe, job["result"])

    def _stored(self, name: str, file: IO[bytes], reading: Json, attributes: Mapping[Side, Data]) -> Json:
        options = {"name": name, **({} if "layout" in reading else {"prefer": "table"}), **reading}
        matrix = self._send("POST /v1/matrices", data=file, options=options)
        if matrix["kind"] == "interactions":
            raise Refused("needs_values", NEEDS_VALUES)
        needless = IRRELEVANT_TO_FILLING if matrix["kind"] == "table" else ()
        self._warn(warning for warning in matrix["warnings"] if warning["code"] not in needless)
        for side, data in attributes.items():
            try:
                self.set_attributes(name, side, data)
            except Refused as error:
                detail = f"The entries were read, but not the attributes of the {side}. {error.sentence}"
                raise Refused(error.code, detail, error.status) from None
        return matrix

    @contextmanager
    def _temporary_name(self) -> Iterator[str]:
        name = f"complete-{secrets.token_hex(6)}"
        try:
            yield name
        finally:
            if self._was_reached:
                self._forget(name)

    def _forget(self, name: str) -> None:
        # The model goes first, as that cancels its jobs. There is none if training was refused.
        with suppress(Error):
            self.delete_model(name)
        try:
            self.delete_matrix(name)
        except Error as error:
            if error.status not in (401, 403, 404):
                detail = f"the temporary matrix {name} may still be stored: {error.detail}"
                self._warn([{"code": "not_deleted", "detail": detail}])


def _drawing(draws: int | None, seed: int | None) -> Json:
    """Check the options of draws now, rather than after the training."""
    if draws is not None and not 1 <= draws <= MOST_DRAWS:
        raise misuse(f"`draws` must be from 1 to {MOST_DRAWS}.")
    if draws is None and seed is not None:
        raise misuse("`seed` goes with `draws`.")
    return given(draws=draws, seed=seed)


def _recipe(matrix: Json, in_full: bool) -> Json:
    """Choose a recipe for the matrix. Unless `in_full`, a long table gets a quick one."""
    is_long = matrix["rows"] >= LINES_FOR_NO_REFINER * matrix["columns"]
    if matrix["kind"] == "table" and is_long and not in_full:
        blanks = matrix["columns"] - matrix["entries"] / matrix["rows"]
        return FEW_EPOCHS if blanks <= BLANKS_FOR_FEW_EPOCHS else {}
    return {"refine": {"algorithm": "bayes"}}


def _new_warnings(warnings: Iterable[Json], matrix: Json) -> Iterator[Json]:
    """Leave out the warnings that the upload already gave."""
    told = {warning["code"] for warning in matrix["warnings"]}
    return (warning for warning in warnings if warning["code"] not in told)


def _fill_options(reading: Json, read_as: Json, result: Json, output: Target) -> Json:
    """Return the options that make `fill` read the file as it was read for training."""
    options = {name: reading[name] for name in FileKeywords.__annotations__ if name in reading}
    found = read_as.get("id_field")
    names = [field["name"] for field in (result.get("table") or {}).get("fields", [])]
    # An unnamed field's position would be taken for a name, as in pandas' header `,0,1,2`.
    if found is None or (read_as["header"] and str(found) in names):
        found = "none"
    options = {"header": read_as["header"], "id_field": found, "version": result["version"]} | options
    is_own = OWN_FORMATS.get(format_of(output, "", *OWN_FORMATS)) == read_as["format"]
    return options if is_own else options | {"to": format_of(output, "csv", "xlsx")}


def _read(file: IO[bytes], matrix: Json, has_draws: bool) -> list[DataFrame]:
    file.seek(0)
    whole = need_pandas().DataFrame(json.load(file)) if matrix["kind"] == "table" else read_grid(file)
    return _copies(whole) if has_draws else [whole]


def _copies(whole: DataFrame) -> list[DataFrame]:
    """Part an answer by its first field, `draw`. A field of the table's own with that name gets it back."""
    parts = (own.drop(columns="draw").reset_index(drop=True) for _, own in whole.groupby("draw"))
    return [own.rename(columns={"draw.1": "draw"}) for own in parts]


class SentFrame:
    """A DataFrame that is sent as a table to fill. It also puts the fills into a copy of the frame.

    With `coded`, levels are sent as codes, so that `"NA"` or a category of numbers stays a level.
    """

    def __init__(self, frame: DataFrame, coded: bool) -> None:
        self._pandas, self._frame = need_pandas(), frame
        names = [text_of(name).strip() for name in frame.columns]
        is_usable = all(names) and len(set(names)) == len(names)
        self._names = names if is_usable else [f"{name}_{at}" for at, name in enumerate(names)]
        self._columns = [column.reset_index(drop=True) for _, column in frame.items()]
        self._coded = coded
        self._levels = [self._levels_of(column) for column in self._columns]

    def field(self, wanted: Any) -> str:
        """Return the name under which a column is sent, given its label or else its position."""
        labels = list(map(text_of, self._frame.columns))
        if text_of(wanted) in labels:
            return self._names[labels.index(text_of(wanted))]
        if isinstance(wanted, int) and 0 <= wanted < len(labels):
            return self._names[wanted]
        raise misuse(f"The frame has no column {wanted!r}.")

    def write(self, file: IO[bytes]) -> None:
        index = self._frame.index
        is_labelled = index.name is not None or index.dtype.kind not in "iu"
        if self._coded or not (is_labelled and index.nlevels == 1 and index.is_unique and not index.hasnans):
            # Mere line numbers must not be taken for the ids of another table's lines.
            index = self._pandas.Index([f"line {number}" for number in range(len(index))])
        cells = list(map(self._sent, self._columns, self._levels))
        write_csv(file, [ID_FIELD, *self._names], [index, *cells])
        file.seek(0)

    def filled(self, file: IO[bytes]) -> DataFrame:
        """Return the frame with the answer's fills. Known cells are the frame's, so they keep every digit."""
        places = zip(self._names, self._columns, strict=True)
        full = {name for name, column in places if not column.hasnans}
        answer = self._pandas.read_csv(
            file, usecols=lambda name: name not in full, dtype=object, keep_default_na=False
        )
        return self._merged(answer)

    def drawn(self, file: IO[bytes]) -> list[DataFrame]:
        """Return the frame with the fills of each copy in an answer of JSON."""
        copies = _copies(self._pandas.DataFrame(json.load(file), dtype=object))
        texts = (own.map(lambda cell: "" if cell is None else str(cell)).astype(object) for own in copies)
        return [self._merged(own.set_axis([ID_FIELD, *self._names], axis=1)) for own in texts]

    def _merged(self, answer: DataFrame) -> DataFrame:
        frame = self._frame.copy()
        for at, (name, column, levels) in enumerate(
            zip(self._names, self._columns, self._levels, strict=True)
        ):
            if column.hasnans and len(texts := answer[name][column.isna() & (answer[name] != "")]):
                own = self._with(column, texts, levels)
                frame.isetitem(at, own.set_axis(frame.index))
        for name in answer.columns[1:]:
            if name not in self._names:
                frame[name] = self._pandas.to_numeric(answer[name]).to_numpy()
        return frame

    def _levels_of(self, column: Any) -> dict[str, Any]:
        """Return a column's levels, by the text that each is sent as. Numbers, dates and lists have none."""
        kind = self._pandas.api.types.infer_dtype(column)
        if kind not in LEVELS:
            return {}
        try:
            values = column.cat.categories if kind == "categorical" else column.dropna().unique()
        except TypeError:
            return {}
        if kind == "boolean":
            values = (False, True)
        return {f"L{at}" if self._coded else text_of(each).strip(): each for at, each in enumerate(values)}

    def _sent(self, column: Any, levels: dict[str, Any]) -> Any:
        if self._coded and levels:
            return column.astype(object).map({value: code for code, value in levels.items()})
        if column.dtype.kind == "f":
            return column.mask(column.abs() == float("inf"))
        return column

    def _with(self, column: Any, texts: Any, levels: dict[str, Any]) -> Any:
        """Return the column with `texts` in its blanks, in its own dtype if they fit that."""
        pandas = self._pandas
        numbers = pandas.to_numeric(texts, errors="coerce")
        is_text = bool(levels) and pandas.api.types.is_string_dtype(column.dropna())
        if is_text or numbers.hasnans or texts.isin(levels.keys()).all():
            values = pandas.Series([levels.get(text, text) for text in texts], texts.index, object)
        else:
            values = numbers.round() if column.dtype.kind in "iu" else numbers
        if isinstance(column.dtype, pandas.CategoricalDtype):
            column = column.cat.add_categories([v for v in values.unique() if v not in column.cat.categories])
        cells = column.astype(object)
        cells[texts.index] = values.astype(object)
        try:
            return cells.astype(column.dtype)
        except (TypeError, ValueError):
            # As where a field that is wholly blank, and so of floats, is a category of the model's.
            return cells
