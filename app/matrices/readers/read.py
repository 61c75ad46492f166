"""From a file to its entries: open it, and hand it to its format's reader or to that of tables."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from app.matrices.readers.aftermath import markers_as_a_list, warn_of_lost_digits, warn_of_unused_options
from app.matrices.readers.context import Context
from app.matrices.readers.detection.records import IsTable
from app.matrices.readers.detection.second_thoughts import warn_of_other_readings
from app.matrices.readers.formats.columnar import read_arrow, read_parquet
from app.matrices.readers.formats.delimited import read_delimited
from app.matrices.readers.formats.json_entries import read_json
from app.matrices.readers.formats.matrix_market import read_matrix_market
from app.matrices.readers.formats.npz import read_npz
from app.matrices.readers.formats.xlsx import read_xlsx
from app.matrices.readers.opening import opened
from app.matrices.readers.options import ReadLimits, ReadOptions
from app.matrices.readers.refusal import Refusal
from app.matrices.readers.result import COUNTS_MARK, Reading
from app.matrices.readers.tables.entries import Joined, read_table_entries
from app.matrices.readers.text.numbers import OtherDecimal

_READERS: dict[str, Callable[[Path, Context], Reading]] = {
    "delimited": read_delimited,
    "json": read_json,
    "jsonl": read_json,
    "mtx": read_matrix_market,
    "parquet": read_parquet,
    "arrow": read_arrow,
    "xlsx": read_xlsx,
    "npz": read_npz,
}
_NEVER_DETECTED = {"missing", "ignore_fields", "day_first", "duplicates", "on_bad_line"}


def read_file(
    path: Path,
    options: ReadOptions,
    limits: ReadLimits,
    scratch: Path | None = None,
    joined: Joined | None = None,
) -> Reading:
    """Read a matrix, or raise a Refusal. Unpacked copies go under `scratch`, and are removed.

    `joined` is the table that the file will be appended to.
    """
    context = Context(options, limits, {"format": None})
    try:
        with opened(path, context, scratch) as plain:
            if options.layout == "table":
                reading = read_table_entries(plain, context, joined or Joined())
            else:
                reading = _read_entries(plain, context)
    except OtherDecimal as other:
        return read_file(path, options.model_copy(update={"decimal": other.decimal}), limits, scratch, joined)
    except IsTable as table:
        return read_file(
            path, options.model_copy(update=table.settled | {"layout": "table"}), limits, scratch, joined
        )
    if markers := markers_as_a_list(context):
        return read_file(path, options.model_copy(update={"missing": markers}), limits, scratch, joined)
    if not len(reading.values):
        raise context.nothing_read()
    warn_of_other_readings(reading, context)
    warn_of_unused_options(context)
    warn_of_lost_digits(context)
    reading.kind = context.kind
    if reading.kind == "interactions":
        _check_counts(reading.values)
    given = options.model_dump(include=_NEVER_DETECTED, exclude_defaults=True)
    reading.read_as, reading.warnings = context.read_as | given, context.warnings()
    return reading


def _read_entries(path: Path, context: Context) -> Reading:
    try:
        return _READERS[context.read_as["format"]](path, context)
    except Refusal as refusal:
        has_fields = context.read_as["format"] not in ("mtx", "npz")
        if (
            context.options.prefers_table
            and has_fields
            and refusal.status == 422
            and "layout" not in context.read_as
        ):
            raise IsTable from None
        raise


def _check_counts(counts: np.ndarray) -> None:
    if (bad := (counts < 1) | (counts != np.floor(counts))).any():
        raise Refusal(
            "bad_value",
            f"The file is marked {COUNTS_MARK}, so its values are counts, and {counts[bad.argmax()]:g} is "
            "not a whole number from 1 up. Remove the mark to upload them as values.",
        )
