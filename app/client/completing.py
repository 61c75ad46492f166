"""Filling in a table in one step: upload, train, fill, and delete."""

from __future__ import annotations

import secrets
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from tempfile import TemporaryFile
from typing import IO, TYPE_CHECKING, Any

from .answers import Json, need_pandas
from .blanks import OPTIONS, Blanks
from .errors import Error, Refused, misuse
from .files import Data, Target, format_of, sendable, writing
from .filling import Filling
from .frames import read_grid
from .jobs import Jobs, succeeded
from .matrices import Matrices
from .models import Models
from .options import CompleteOptions, FileOptions, Side
from .spelling import given, is_a, listed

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
OWN_FORMATS = {"parquet": "parquet", "arrow": "arrow", "feather": "arrow", "json": "json", "jsonl": "jsonl"}
# These are about the stored matrix, or advise what is done here anyway. A fill keeps every known cell.
NOT_OF_A_FILL = {
    *("missing_values", "ignored_fields", "empty_grid_rows", "precision_lost", "float_ids", "similar_ids"),
    *("column_ranges_differ", "heavy_tail", "all_values_equal", "possible_interactions"),
}
RECIPE_FIELDS = ("scale", "transform", "factors", "refine")
NOTHING_TO_LEARN = "No column holds numbers, or a category with enough lines for each of its levels."
NEEDS_VALUES = "Completing a table needs values, but this file was read as interactions, which have none."


@dataclass(frozen=True)
class Completion:
    filled: int
    left_blank: int
    matrix: Json
    recipe: Json
    result: Json

    @property
    def fields(self) -> list[Json]:
        """Each field's error on cells hidden from training, beside the mean's or commonest level's."""
        return (self.result.get("table") or {}).get("fields", [])


class Completing(Matrices, Jobs, Models, Filling):
    def complete(self, data: Data, **options: Unpack[CompleteOptions]) -> DataFrame:
        """A copy of the frame with its blanks filled; `attrs["a2bas"]` says how well. Nothing is kept."""
        pandas = need_pandas()
        if is_a(data, "numpy", "ndarray") or is_a(data, "pandas", "Series"):
            data = pandas.DataFrame(data)
        with TemporaryFile() as answer:
            if isinstance(data, pandas.DataFrame):
                if not data.isna().any(axis=None):
                    return _reported(data.copy(), 0, 0, [])
                frame, done = self._complete_frame(data, answer, {**options})
            else:
                done = self.complete_file(data, answer, **options)
                frame = _read(answer, done.matrix)
        return _reported(frame, done.filled, done.left_blank, done.fields)

    def _complete_frame(
        self, frame: DataFrame, answer: IO[bytes], options: Json
    ) -> tuple[DataFrame, Completion]:
        blanks = Blanks(frame, coded=True)
        if stray := given(**options).keys() - {*RECIPE_FIELDS, "ignore_fields"}:
            raise misuse(f"`{min(stray)}` is no option for a DataFrame, whose blanks are its NaN and None.")
        ignored = listed(given(**options).get("ignore_fields", ()))
        options |= OPTIONS | {"layout": "table", "ignore_fields": list(map(blanks.field, ignored))}
        with TemporaryFile() as table:
            blanks.write(table)
            try:
                done = self.complete_file(table, answer, **options)
            except Refused as error:
                # Its advice is about the file, which the caller has never seen.
                if error.code == "no_entries":
                    raise Refused(error.code, NOTHING_TO_LEARN, error.status) from None
                raise
        answer.seek(0)
        return blanks.filled(answer), done

    def complete_file(
        self,
        data: Data,
        output: Target,
        *,
        name: str | None = None,
        attributes: Mapping[Side, Data] | None = None,
        **options: Unpack[CompleteOptions],
    ) -> Completion:
        """Write the table with its blanks filled, or entries as a grid. With a `name`, the model stays."""
        reading: Json = given(**options)
        asked = {each: reading.pop(each) for each in RECIPE_FIELDS if each in reading}
        with (
            sendable(data, reading) as (file, reading),
            writing(output) as target,
            nullcontext(name) if name else self._temporary_name() as own,
        ):
            start = file.tell()
            matrix = self._stored(own, file, reading, attributes or {})
            recipe = _recipe(matrix, in_full=bool(name) or "refine" in asked) | asked
            job = succeeded(self._ended(self.train(own, wait=False, **recipe)))
            version, is_table = job["result"]["version"], matrix["kind"] == "table"
            if not is_table:
                # That one advises the default options.
                self._warn(_news(job["warnings"], matrix, *([] if asked else ["worse_than_baseline"])))
                self.save_completed(own, target, format=format_of(output, "csv", "xlsx"), version=version)
                filled = matrix["rows"] * matrix["columns"] - matrix["entries"]
                return Completion(filled, 0, matrix, recipe, job["result"])
            file.seek(start)
            query = _fill_options(reading, matrix["read_as"], job["result"], output)
            report = self._fill(own, file, target, query)
            self._warn(_news(report["warnings"], matrix))
            return Completion(report["filled"], report["left_blank"], matrix, recipe, job["result"])

    def _stored(self, name: str, file: IO[bytes], reading: Json, attributes: Mapping[Side, Data]) -> Json:
        options = {"name": name, **({} if "layout" in reading else {"prefer": "table"}), **reading}
        matrix = self._send("POST /v1/matrices", data=file, options=options)
        if matrix["kind"] == "interactions":
            raise Refused("needs_values", NEEDS_VALUES)
        needless = NOT_OF_A_FILL if matrix["kind"] == "table" else ()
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


def _reported(frame: DataFrame, filled: int, left_blank: int, fields: list[Json]) -> DataFrame:
    frame.attrs["a2bas"] = {"filled": filled, "left_blank": left_blank, "fields": fields}
    return frame


def _recipe(matrix: Json, in_full: bool) -> Json:
    is_long = matrix["rows"] >= LINES_FOR_NO_REFINER * matrix["columns"]
    if matrix["kind"] == "table" and is_long and not in_full:
        blanks = matrix["columns"] - matrix["entries"] / matrix["rows"]
        return FEW_EPOCHS if blanks <= BLANKS_FOR_FEW_EPOCHS else {}
    codes = {warning["code"] for warning in matrix["warnings"]}
    return given(
        scale="column" if "column_ranges_differ" in codes else None,
        transform="auto" if "heavy_tail" in codes else None,
        refine={"algorithm": "bayes"},
    )


def _news(warnings: Iterable[Json], matrix: Json, *needless: str) -> Iterator[Json]:
    told = {warning["code"] for warning in matrix["warnings"]}.union(needless)
    return (warning for warning in warnings if warning["code"] not in told)


def _fill_options(reading: Json, read_as: Json, result: Json, output: Target) -> Json:
    """The file must be read as it was for training."""
    options = {name: reading[name] for name in FileOptions.__annotations__ if name in reading}
    found = read_as.get("id_field")
    names = [field["name"] for field in (result.get("table") or {}).get("fields", [])]
    # An unnamed field's position would be taken for a name, as in pandas' header `,0,1,2`.
    if found is None or (read_as["header"] and str(found) in names):
        found = "none"
    options = {"header": read_as["header"], "id_field": found, "version": result["version"]} | options
    is_own = OWN_FORMATS.get(format_of(output, "", *OWN_FORMATS)) == read_as["format"]
    return options if is_own else options | {"to": format_of(output, "csv", "xlsx")}


def _read(file: IO[bytes], matrix: Json) -> Any:
    file.seek(0)
    if matrix["kind"] != "table":
        return read_grid(file)
    read_as = matrix["read_as"]
    delimiter = read_as.get("delimiter") or ","
    return need_pandas().read_csv(
        file,
        sep=r"\s+" if delimiter == " " else delimiter,
        decimal=read_as.get("decimal") or ".",
        encoding=read_as.get("encoding"),
        header=0 if read_as.get("header", True) else None,
    )
