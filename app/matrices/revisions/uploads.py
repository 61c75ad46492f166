"""Turning an uploaded file into a segment, and checking that it suits the kind of its matrix."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from app.matrices.readers.context import Known
from app.matrices.readers.options import Kind, ReadLimits, ReadOptions
from app.matrices.readers.read import read_file
from app.matrices.readers.refusal import Refusal
from app.matrices.readers.result import FileEntries, ReadWarning, counted, warning
from app.matrices.revisions.layers import Labels, Layers, UnstoredSegment
from app.matrices.store import Revision
from app.processes.budget import memory_limit
from app.settings import Settings
from core.ids import Ids
from core.matrix import Matrix
from core.observations import Duplicates

# The most that reading, sorting and storing a file take for each entry.
BYTES_PER_ENTRY = 60
_MISMATCHES = {
    "values": "The matrix holds values, and this file has none. Send a row, a column and a value for each "
    "entry. To swap all its entries for interactions, set `mode=replace` and `value_field=none`.",
    "interactions": "The matrix holds interactions, and this file has values. Set `value_field=none` to "
    "count each of its lines once, or `mode=replace` to swap all the entries for these values.",
}


@dataclass(frozen=True)
class NewEntries:
    """The entries of a file or of some events, as a segment in memory, and a record of how they were read."""

    segment: Layers
    kind: Kind
    symmetric: bool
    value_range: tuple[float, float]
    read_as: dict[str, Any]
    warnings: list[ReadWarning]
    corner: str | None
    index_base: int | None
    duplicates: Duplicates
    actions: list[str]


def read_limits(settings: Settings) -> ReadLimits:
    return ReadLimits(
        unpacked_bytes=settings.max_unpacked_bytes,
        line_bytes=settings.max_line_bytes,
        id_bytes=settings.max_id_bytes,
        entries=memory_limit(settings) // BYTES_PER_ENTRY,
    )


def read_entries(
    path: Path, options: ReadOptions, settings: Settings, known: Known | None = None
) -> NewEntries:
    """Read a file. `known` describes the stored matrix, if the file is appended to one."""
    reading = read_file(path, options, read_limits(settings), path.parent, known)
    return from_reading(reading, options.duplicates, settings.threads)


def from_reading(reading: FileEntries, duplicates: Duplicates, threads: int = 1) -> NewEntries:
    """Sort a reading's entries into blocks, with one entry for each pair."""
    counts = reading.kind == "interactions"
    matrix = Matrix.from_codes(
        reading.row_ids,
        reading.column_ids,
        reading.rows,
        reading.columns,
        reading.values,
        "sum" if counts and duplicates != "error" else duplicates,
        threads,
        reading.times,
        reading.actions,
        reading.symmetric,
    )
    filled = [block.values for block in matrix.blocks if len(block.values)]
    value_range = min(float(each.min()) for each in filled), max(float(each.max()) for each in filled)
    warnings = list(reading.warnings)
    if matrix.duplicates and not counts:
        rule = "last" if duplicates == "latest" and matrix.times is None else duplicates
        loops = sum(np.count_nonzero(block.rows == block.columns) for block in matrix.blocks)
        pairs = (matrix.entry_count + loops) // 2 if reading.symmetric else matrix.entry_count
        warnings.append(duplicates_warning(len(reading.values) - int(pairs), rule))
    rows, columns = _labels(matrix.rows, reading.row_ids), _labels(matrix.columns, reading.column_ids)
    segment = Layers(
        [UnstoredSegment(rows, columns, matrix.blocks, matrix.times, matrix.actions, matrix.repeats)],
        _with_blanks(rows, reading.blank_rows, reading.row_ids),
        _with_blanks(columns, reading.blank_columns, reading.column_ids),
    )
    return NewEntries(
        segment,
        reading.kind,
        reading.symmetric,
        value_range,
        reading.read_as,
        warnings,
        reading.corner,
        reading.index_base,
        duplicates,
        list(matrix.action_counts),
    )


def duplicates_warning(count: int, policy: str) -> ReadWarning:
    which = f"the {policy} value" if policy in ("last", "first", "latest") else f"the {policy} of the values"
    repeats = counted(count, "entry", "entries")
    return warning(
        "duplicates", f"{repeats} repeated an earlier pair; kept {which} (see `duplicates`).", count
    )


def _labels(ids: Ids, uploaded: list[str]) -> Labels:
    """Return labels in the order of `uploaded`.

    Their counts are 0 until the segment is summarized or merged.
    """
    positions = ids.lookup(uploaded)
    order = np.zeros(len(ids), np.int64)
    order[positions[positions >= 0]] = np.flatnonzero(positions >= 0)
    return Labels(ids, order, np.zeros(len(ids), np.int64))


def _with_blanks(labels: Labels, blanks: list[str], uploaded: list[str]) -> Labels:
    return _labels(labels.ids.union(Ids.of(blanks)[0]), uploaded) if blanks else labels


def check_index_base(stored: int | None, added: int | None) -> None:
    if stored is not None and added is not None and stored != added:
        raise Refusal(
            "index_base_mismatch",
            f"The matrix has {stored}-based indices and this file has {added}-based ones, so every entry "
            "would land one row and one column off. Send it in the matrix's own format, or as triples.",
        )


def check_append(stored: Kind, added: Kind) -> None:
    """Refuse to add entries of another kind than the matrix holds. Plain values may be added to a table."""
    if stored == added or (stored, added) == ("table", "values"):
        return
    if added == "table":
        detail = (
            "The matrix is no table. Set `layout=grid`, or `mode=replace` to swap its entries for this one."
        )
        raise Refusal("kind_mismatch", detail)
    raise Refusal("kind_mismatch", _MISMATCHES["values" if added == "interactions" else stored])


def with_symmetry_of(old: Revision, options: ReadOptions) -> ReadOptions:
    """What is added to a symmetric matrix is symmetric, and no addition can change whether a matrix is."""
    if options.symmetric not in (None, old.symmetric):
        detail = (
            f"The matrix is {'' if old.symmetric else 'not '}symmetric. To change that, set `mode=replace`."
        )
        raise Refusal("symmetry_mismatch", detail)
    return options.model_copy(update={"symmetric": old.symmetric or None})


def check_replacement(stored: Kind, new: Kind, options: ReadOptions) -> None:
    """Refuse to replace values by interactions unasked, since the file may have lost its field of values."""
    if new == "interactions" and not options.asks_interactions:
        check_append(stored, new)
