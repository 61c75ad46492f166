"""Interactions as lists: each line is a row id, then the ids of its columns."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from app.matrices.readers.context import Context
from app.matrices.readers.detection.names import find_roles
from app.matrices.readers.detection.pairs_header import has_digit
from app.matrices.readers.gathering.triples import TripleCollector
from app.matrices.readers.refusal import Refusal, listed, shown
from app.matrices.readers.result import Reading
from app.matrices.readers.text.cells import Record, all_distinct, is_comment, used_width

_BATCH_CELLS = 1 << 17
_NUMBERED_ID = re.compile(r"[A-Za-z_]*[0-9]+")
_SEPARATORS = re.compile(r"[\s,;|:]+")


def holds_lists(sample: list[Record], context: Context) -> bool:
    """Whether lists were asked for, or the lines are too uneven to be triples or a grid, even damaged."""
    options = context.options
    if options.layout == "lists":
        return True
    if options.asks_grid or options.asks_triples or options.on_bad_line == "skip":
        return False
    lines = [cells for _, cells in sample if any(cells) and not is_comment(cells)]
    widths = Counter(map(used_width, lines))
    # Trailing delimiters and a grid's blank cells leave room on every line for the longest.
    if len(widths) < 3 or 2 * max(widths.values()) > len(lines) or min(map(len, lines)) >= max(widths):
        return False
    lines = [[cell.strip() for cell in cells[: used_width(cells)]] for cells in lines]
    return all_distinct([cells[0] for cells in lines if cells]) and all(
        all_distinct(cells[1:]) and all(map(_NUMBERED_ID.fullmatch, cells)) for cells in lines
    )


def read_lists(sample: list[Record], records: Iterable[Record], context: Context) -> Reading:
    """`records` are all of the file's, and begin with `sample`."""
    options = context.options
    fields = (options.row_field, options.column_field)
    if options.asks_grid or any(fields) or {options.value_field, options.time_field} - {None, "none"}:
        raise Refusal("conflicting_options", "`layout=lists` has no fields to choose or to leave out.")
    filled = [record for record in sample if _is_list(record.cells, context)]
    if not filled:
        raise Refusal("empty_file", "The file is empty.")
    above = _count_lines_above([record.cells for record in filled], context)
    context.kind = "interactions"
    context.read_as |= {"header": above > 0, "layout": "lists"}
    resplit = _has_second_delimiter([record.cells for record in filled[above:]], context)
    collector = TripleCollector(context)
    batch: list[Record] = []
    size = 0
    for record in _lists(records, above, resplit, context):
        batch.append(record)
        if (size := size + len(record.cells)) >= _BATCH_CELLS:
            _add(collector, batch, context)
            batch, size = [], 0
    if not batch and not len(collector):
        raise context.nothing_read()
    _add(collector, batch, context)
    return collector.finish()


def _is_list(cells: list[str], context: Context) -> bool:
    has_comments = context.read_as["format"] in ("delimited", "xlsx")
    return used_width(cells) > 0 and not (has_comments and is_comment(cells))


def _count_lines_above(lines: list[list[str]], context: Context) -> int:
    """How many lines are a title or a header: they have known names, or do not begin as the rest do."""
    if context.options.header is not None:
        return int(context.options.header)
    numbered = [has_digit(cells[0]) for cells in lines]
    count = numbered.index(True) if any(numbered) else 0
    if count > 5 or 2 * count > len(lines) or not all(numbered[count:]):
        count = 0
    if not count and len(lines) > 1 and find_roles(lines[0][:1]).keys() == {"row"}:
        count = int(not has_digit("".join(lines[0])))
    if count:
        detail = f"The line {listed(lines[0], 5)} was read as a header. If it is a list, set `header=false`."
        context.warn("header_guessed", detail, count)
    return count


def _has_second_delimiter(lines: list[list[str]], context: Context) -> bool:
    """Whether the row id is set off by one mark and the columns by another, as in `7: 12 15`."""
    if context.options.delimiter is not None:
        return False
    split = [_split(cells) for cells in lines]
    changed = sum(
        parts != [cell.strip() for cell in cells if cell.strip()]
        for parts, cells in zip(split, lines, strict=True)
    )
    return 2 * changed > len(lines) and all(all(map(_NUMBERED_ID.fullmatch, parts)) for parts in split)


def _split(cells: list[str]) -> list[str]:
    return [part for part in _SEPARATORS.split(" ".join(cells)) if part]


def _lists(records: Iterable[Record], above: int, resplit: bool, context: Context) -> Iterator[Record]:
    for line, cells in records:
        if not _is_list(cells, context):
            context.note("comment_lines", int(is_comment(cells)), shown(" ".join(cells)))
        elif above:
            above -= 1
        else:
            cells = _split(cells) if resplit else cells
            # A sheet pads its shorter lines with empty cells.
            if columns := [cell for cell in cells[1:] if cell.strip()]:
                yield Record(line, [cells[0], *columns])
            else:
                context.note("empty_lists", first=shown(" ".join(cells)))


def _add(collector: TripleCollector, batch: list[Record], context: Context) -> None:
    if not batch:
        return
    owners = np.repeat(np.arange(len(batch), dtype=np.int32), [len(cells) - 1 for _, cells in batch])
    rows = pa.DictionaryArray.from_arrays(owners, pa.array([cells[0] for _, cells in batch], pa.string()))
    columns = pa.array([cell for _, cells in batch for cell in cells[1:]], pa.string())
    delimiter = context.read_as.get("delimiter", ", ")
    collector.add(
        [rows, columns], lambda at: (batch[owners[at]].line, delimiter.join(batch[owners[at]].cells))
    )
