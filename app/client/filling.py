"""Filling tables with a model that is already trained."""

from __future__ import annotations

import json
from tempfile import TemporaryFile
from typing import TYPE_CHECKING, Any

from .answers import Json, need_pandas
from .blanks import OPTIONS, Blanks
from .errors import misuse
from .files import Data, Target, format_of, sendable
from .frames import read_grid
from .options import FillOptions
from .spelling import is_a
from .transfers import Transfers

if TYPE_CHECKING:
    from pandas import DataFrame
    from typing_extensions import Unpack


class Filling(Transfers):
    def fill(
        self, model: str, frame: DataFrame, *, version: int | None = None, interval: float | None = None
    ) -> DataFrame:
        """A copy of the frame with its blanks filled. Its lines need not have been trained on."""
        if not is_a(frame, "pandas", "DataFrame"):
            raise misuse("`fill` takes a DataFrame. For a file, use `fill_file`.")
        blanks = Blanks(frame, coded=False)
        options: Any = OPTIONS | {"version": version, "interval": interval}
        with TemporaryFile() as table, TemporaryFile() as answer:
            blanks.write(table)
            self.fill_file(model, table, answer, **options)
            answer.seek(0)
            return blanks.filled(answer)

    def fill_file(
        self, model: str, data: Data, output: Target, *, to: str | None = None, **options: Unpack[FillOptions]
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
        """The whole matrix that a version learned from, as a grid with no blanks."""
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
        """To a .csv or .xlsx file."""
        query = {"format": format or format_of(output, "csv", "xlsx"), "version": version, "clip": clip}
        self._download(output, "GET /v1/models/{name}/completed", model, query=query)
