"""The downloads of a matrix: its entries, its attributes, and its layout as a grid.

They run in a child process.
"""

import json
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from app.matrices.attributes.kinds import kind_of
from app.matrices.attributes.store import StoredAttributes
from app.matrices.readers.cells import COUNTS_MARK, EXACT_MARK, LIST_MARK, SYMMETRIC_MARK, is_number
from app.matrices.readers.markers import find_markers, is_long_table, may_mean_unrated
from app.matrices.revisions.blocks import BLOCKS
from app.matrices.revisions.stored import StoredMatrix
from app.matrices.table_writer import (
    TEXT,
    TIME,
    VALUE,
    OutputColumn,
    OutputTable,
    value_fields,
    without_exponent,
    write_table,
)
from app.settings import Settings
from app.storage.database import Database
from core.attributes import Field
from core.changes import Changes, action_code
from core.entries import Entries, concatenate, take

# Up to this many, entries come out in the order of their ids' upload. More are written block by block.
MOST_ORDERED_ENTRIES = 2_000_000
BATCH_ENTRIES = 100_000
BATCH_CELLS = 1 << 15
_INDEX = re.compile(r"[1-9][0-9]{0,8}")


def write_entries(
    database: Database,
    settings: Settings,
    revision_id: int,
    format: str,
    path: Path,
    times: bool = False,
    observations: bool = False,
) -> None:
    matrix = StoredMatrix.open(database, revision_id)
    row_order = matrix.layers.rows.upload_order()
    column_order = row_order if matrix.symmetric else matrix.layers.columns.upload_order()
    ids = matrix.rows.texts(row_order), matrix.columns.texts(column_order)
    actions = (
        sorted(["", *matrix.action_counts], key=action_code) if observations and matrix.action_counts else []
    )
    codes = np.fromiter(map(action_code, actions), np.uint32)
    read = matrix.observations if observations else matrix.layers.timed_block if times else matrix.block
    size = matrix.observation_count if observations else matrix.entry_count
    found = _batches(read, size, np.argsort(row_order), np.argsort(column_order))
    if matrix.symmetric:
        found = (take(own, own.rows <= own.columns) for own in found)
    batches = (
        (*own[:4], *([codes.searchsorted(own[-1])] if actions else [])) for own in found if len(own.rows)
    )
    marks = (
        [COUNTS_MARK]
        if matrix.revision.kind == "interactions"
        else [EXACT_MARK] * _has_doubtful_values(matrix)
    )
    marks += [SYMMETRIC_MARK] * matrix.symmetric
    if format == "mtx":
        with path.open("wb") as file:
            file.writelines(entries_mtx(*ids, batches, matrix.revision.pairs, marks))
    else:
        write_table(entries_table(*ids, batches, marks, times or observations, actions), format, path)


def _has_doubtful_values(matrix: StoredMatrix) -> bool:
    """Whether an upload of the entries would take some for markers, or ask what their zeros mean."""
    columns, values = map(np.concatenate, zip(*(matrix.block(i, j)[1:3] for i, j in BLOCKS), strict=True))
    is_long = is_long_table(matrix.revision.rows, matrix.revision.columns, len(values))
    fields = [values[columns == own] for own in np.unique(columns)] if is_long else [values]
    return bool(find_markers(fields, shares_scale=True)) or may_mean_unrated(values)


def _batches(
    read: Callable[[int, int], Any], size: int, row_ranks: np.ndarray, column_ranks: np.ndarray
) -> Iterator[Entries | Changes]:
    """Yield what `read` gives, in sorted batches, with ids numbered in the order of their upload."""
    for group in [BLOCKS] if size <= MOST_ORDERED_ENTRIES else [(block,) for block in BLOCKS]:
        entries = concatenate([read(i, j) for i, j in group])
        entries = entries._replace(rows=row_ranks[entries.rows], columns=column_ranks[entries.columns])
        order = np.argsort(entries.rows << 32 | entries.columns, kind="stable")
        for start in range(0, len(order), BATCH_ENTRIES):
            yield take(entries, order[start : start + BATCH_ENTRIES])


def entries_table(
    row_ids: list[str],
    column_ids: list[str],
    batches: Iterable[Sequence[np.ndarray]],
    marks: Sequence[str] = (),
    times: bool = False,
    actions: list[str] | None = None,
) -> OutputTable:
    """Return the table of entries. `marks` tell an upload of it how to take its values."""
    columns = [
        OutputColumn("row", TEXT, row_ids),
        OutputColumn("column", TEXT, column_ids),
        OutputColumn("value", VALUE),
        *[OutputColumn("time", TIME)] * times,
        *([OutputColumn("action", TEXT, actions)] if actions else []),
    ]
    return OutputTable(columns, batches, marks=marks)


def entries_mtx(
    row_ids: list[str],
    column_ids: list[str],
    batches: Iterable[Sequence[np.ndarray]],
    entry_count: int,
    marks: Sequence[str] = (),
) -> Iterator[bytes]:
    """Yield a Matrix Market file.

    Ids that are all positive integers are its indices, and others go in comments.
    """
    symmetry = "symmetric" if SYMMETRIC_MARK in marks else "general"
    yield f"%%MatrixMarket matrix coordinate real {symmetry}\n".encode()
    if COUNTS_MARK in marks:
        yield f"% {COUNTS_MARK}\n".encode()
    indices = []
    for side, ids in (("row", row_ids), ("column", column_ids)):
        if all(map(_INDEX.fullmatch, ids)):
            indices.append(np.array(ids, object))
            continue
        indices.append(np.array(list(map(str, range(1, len(ids) + 1))), object))
        for start in range(0, len(ids), 1 << 14):
            part = enumerate(ids[start : start + (1 << 14)], start + 1)
            yield "".join(f"% {side} {index} {json.dumps(text)}\n" for index, text in part).encode()
    height, width = (max(map(int, each), default=0) for each in indices)
    yield f"{height} {width} {entry_count}\n".encode()
    for rows, columns, values, *_ in batches:
        pairs = np.stack([indices[0][rows], indices[1][columns]])
        if SYMMETRIC_MARK in marks:
            # The format has the lower triangle.
            pairs = np.where(np.less(*pairs.astype(np.int64)), pairs[::-1], pairs)
        fields = (*pairs.tolist(), value_fields(values).tolist())
        yield ("\n".join(map(" ".join, zip(*fields, strict=True))) + "\n").encode()


def grid_table(
    corner: str | None, row_ids: list[str], column_ids: list[str], blocks: Iterable[np.ndarray]
) -> OutputTable:
    """Return a table with a line for each row id. `blocks` are consecutive rows of it, with every column."""

    def batches() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        first, step = 0, max(1, BATCH_CELLS // max(len(column_ids), 1))
        for block in blocks:
            for start in range(0, len(block), step):
                values = block[start : start + step]
                yield np.arange(first, first + len(values)), values
                first += len(values)

    columns = [OutputColumn(corner or "", TEXT, row_ids), *(OutputColumn(text, VALUE) for text in column_ids)]
    return OutputTable(columns, batches(), for_excel=True)


def write_attributes(
    database: Database, settings: Settings, stored: StoredAttributes, format: str, path: Path
) -> None:
    attributes = stored.load(database)
    ids = attributes.ids.texts()
    # Shorter ids come first, so that whole numbers are in their order.
    order = sorted(range(len(ids)), key=lambda line: (len(ids[line]), ids[line]))
    id_name = "id"
    while any(field.name == id_name for field in attributes.fields):
        id_name = f"_{id_name}"
    columns = {id_name: ids}
    for field in attributes.fields:
        texts = _cells(field, as_text=True)
        is_evident = field.kind == "tags" and format != "csv" and any(texts)
        is_evident = is_evident or kind_of(field.name, Counter(filter(None, texts))) == field.kind
        # A kind that an upload could not infer from the values goes in the header, where it reads it.
        name = field.name if is_evident else f"{field.name}:{field.kind}"
        columns[name] = texts if format == "csv" else _cells(field, as_text=False)
    table = OutputTable(
        [OutputColumn(name, None, cells) for name, cells in columns.items()],
        [[np.array(order, np.int64)] * len(columns)],
        has_numbers_as_text=True,
    )
    write_table(table, format, path)


def _cells(field: Field, as_text: bool) -> list[Any]:
    """Return a field's cell for each id, as text or as a number, a string or a list of tags."""
    levels: list[Any] = field.levels.texts()
    if field.kind == "number" and not as_text and all(map(is_number, levels)):
        are_whole = (field.numbers % 1 == 0).all() and (abs(field.numbers) < 2**53).all()
        levels = (field.numbers.astype(int) if are_whole else field.numbers).tolist()
    elif field.kind == "number":
        levels = [without_exponent(level) if is_number(level) else level for level in levels]
    values = [levels[code] for code in field.codes.tolist()]
    cells = [values[start:end] for start, end in pairwise(field.starts.tolist())]
    if as_text:
        return list(map(LIST_MARK.join, cells))
    return cells if field.kind == "tags" else [cell[0] if cell else None for cell in cells]
