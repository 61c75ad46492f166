"""From a file to its entries."""

from pathlib import Path

import numpy as np

from app.matrices.readers.cells import BLANKS, COUNTS_MARK, SYMMETRIC_MARK, is_number
from app.matrices.readers.context import Context, Known
from app.matrices.readers.entries import find_lists, grid_entries, list_entries, triple_entries
from app.matrices.readers.formats.indexed import read_matrix_market, read_npz
from app.matrices.readers.header import find_head
from app.matrices.readers.layout import ROLES, infer_reading
from app.matrices.readers.markers import markers_of
from app.matrices.readers.opening import opened, source_of
from app.matrices.readers.options import ReadLimits, ReadOptions, marker_parts
from app.matrices.readers.records import table_entries
from app.matrices.readers.refusal import Refusal, listed
from app.matrices.readers.result import FileEntries
from app.matrices.readers.symmetry import settle_symmetry

# Each of these is in `read_as` if it had a part in the reading.
_REPORTED = ("member", "sheet", "encoding", "delimiter", "id_field", *(f"{role}_field" for role in ROLES))
# These are never inferred, and are in `read_as` if they were given.
_GIVEN = {"missing_fields", "ignore_fields", "kinds", "totals", "day_first", "duplicates", "on_bad_line"}


def read_file(
    path: Path,
    options: ReadOptions,
    limits: ReadLimits,
    scratch: Path | None = None,
    known: Known | None = None,
) -> FileEntries:
    """Read a matrix, or raise a Refusal. Unpacked copies go under `scratch`, and are removed.

    `known` describes the matrix that the file will be appended to.
    """
    context = Context(options, limits, known or Known())
    with opened(path, context, scratch) as plain:
        entries = _entries(plain, context)
    if not len(entries.values):
        raise context.nothing_read()
    if (
        entries.kind == "interactions"
        and (bad := (entries.values < 1) | (entries.values != np.floor(entries.values))).any()
    ):
        raise Refusal(
            "bad_value",
            f"The file is marked {COUNTS_MARK}, so its values are counts, and "
            f"{entries.values[np.argmax(bad)]:g} "
            "is not a whole number from 1 up. Remove the mark to upload them as values.",
        )
    settle_symmetry(entries, context)
    _warn_of_unused_options(context)
    entries.read_as = context.read_as | options.model_dump(include=_GIVEN, exclude_defaults=True)
    entries.warnings = context.warnings()
    return entries


def _entries(plain: Path, context: Context) -> FileEntries:
    if context.read_as["format"] in ("mtx", "npz") and context.options.layout != "table":
        return (read_npz if context.read_as["format"] == "npz" else read_matrix_market)(plain, context)
    source = source_of(plain, context)
    if layout := find_lists(source):
        return list_entries(source, layout)
    reading = infer_reading(source, head := find_head(source))
    if SYMMETRIC_MARK in source.marks:
        context.read_as["symmetric"] = True
    if reading.layout == "table":
        return table_entries(source, head)
    return (grid_entries if reading.layout == "grid" else triple_entries)(source, head, reading)


def _warn_of_unused_options(context: Context) -> None:
    options, read_as = context.options, context.read_as
    unused = [
        name for name in _REPORTED if getattr(options, name) not in (None, "none") and name not in read_as
    ]
    unused += ["ignore_fields"] * bool(options.ignore_fields and "id_field" not in read_as)
    unused += ["kinds"] * bool(options.kinds and "categories" not in read_as)
    unused += ["day_first"] * bool(options.day_first and "time_field" not in read_as)
    sentences = [f"`{name}` did nothing, as this file has no such thing." for name in unused]
    # A text that lists several markers is used if they are, and they are if it is.
    used = {*context.used_markers, *(part for text in context.used_markers for part in marker_parts(text))}
    given = markers_of(context) if options.missing else ()
    markers = [
        own
        for own in given
        if own not in used and own.strip().lower() not in BLANKS and (is_number(own) or not marker_parts(own))
    ]
    sentences += [f"`missing` names {listed(markers)}, which no value matched."] * bool(markers)
    context.warn("unused_option", " ".join(sentences), len(unused) + len(markers))
