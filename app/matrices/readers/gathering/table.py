"""Reading a table that arrives as records of text: a sheet, a JSON list or a delimited grid."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice, repeat

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.matrices.readers.context import Context, Locate, wrong_width
from app.matrices.readers.detection.header import Head, find_head
from app.matrices.readers.detection.layout import GridLayout, TriplesLayout, choose_layout
from app.matrices.readers.gathering.grid import GridCollector
from app.matrices.readers.gathering.lists import holds_lists, read_lists
from app.matrices.readers.gathering.triples import TripleCollector
from app.matrices.readers.refusal import shown
from app.matrices.readers.result import Reading
from app.matrices.readers.text.cells import Record, is_comment, is_number, is_text, used_width

SAMPLE_RECORDS = 500
_SAMPLE_CELLS = 50_000
_BATCH_CELLS = 1 << 17


def take_sample(records: Iterator[Record]) -> list[Record]:
    """The first records, enough of which are neither blank nor comments."""
    sample: list[Record] = []
    filled = cells = 0
    for record in records:
        sample.append(record)
        cells += len(record.cells) + 1
        filled += not is_comment(record.cells) and any(record.cells)
        if filled >= SAMPLE_RECORDS or (cells > _SAMPLE_CELLS and filled >= 8) or cells > 20 * _SAMPLE_CELLS:
            break
    return sample


def read_table(records: Iterator[Record], context: Context) -> Reading:
    sample = take_sample(records)
    if holds_lists(sample, context):
        return read_lists(sample, chain(sample, records), context)
    head = find_head(sample, context)
    return read_body(
        islice(chain(sample, records), head.start, None), head, choose_layout(head, context), context
    )


def read_body(
    records: Iterable[Record], head: Head, layout: TriplesLayout | GridLayout, context: Context
) -> Reading:
    if isinstance(layout, GridLayout):
        return _read_grid(records, head, layout, context)
    collector = TripleCollector(context, head.escaped, time=layout.time)
    for batch in _batches(records, head, layout, context):
        cells = [pa.array([record.cells[at] for record in batch], pa.string()) for at in layout.wanted]
        collector.add(cells, _locator(batch, context))
    return collector.finish()


def _locator(batch: list[Record], context: Context) -> Locate:
    delimiter = context.read_as.get("delimiter", ", ")
    return lambda at: (batch[at].line, delimiter.join(batch[at].cells))


def _read_grid(records: Iterable[Record], head: Head, grid: GridLayout, context: Context) -> Reading:
    collector = GridCollector(head, grid, context)
    for batch in _batches(records, head, grid, context):
        _add_rows(collector, batch, grid, context)
    return collector.finish()


def _add_rows(collector: GridCollector, batch: list[Record], grid: GridLayout, context: Context) -> None:
    cells = pa.array([record.cells for record in batch], pa.list_(pa.string())).flatten()
    starts = np.arange(len(batch)) * grid.width
    texts = cells.take((starts[:, None] + np.array(grid.value_fields)).ravel())
    values = collector.numbers.parse(texts)
    written = pc.binary_length(pc.ascii_trim_whitespace(texts)).to_numpy() > 0
    context.note("missing_values", int((np.isnan(values) & written).sum()))
    collector.add(
        None if grid.id_field is None else cells.take(starts + grid.id_field),
        values.reshape(len(batch), -1),
        lambda row, column: batch[row].cells[grid.value_fields[column]],
        _locator(batch, context),
    )


def _batches(
    records: Iterable[Record], head: Head, layout: TriplesLayout | GridLayout, context: Context
) -> Iterator[list[Record]]:
    """Records of exactly the layout's width, less comments and blank lines."""
    width = layout.width
    least = width if head.names else max(map(used_width, head.body))
    by_position = isinstance(layout, GridLayout) and layout.id_field is None
    has_comments = context.read_as["format"] in ("delimited", "xlsx")
    batch: list[Record] = []
    blanks, most = 0, max(1, _BATCH_CELLS // width)
    for record in records:
        cells = record.cells
        if not cells or (not cells[0].strip() and not used_width(cells)):
            blanks += by_position and len(cells) >= max(least, 2)
            continue
        if len(cells) == width and not blanks and not (has_comments and is_comment(cells)):
            batch.append(record)
            if len(batch) >= most:
                yield batch
                batch = []
            continue
        fits = len(cells) == width or (len(cells) >= least and used_width(cells) <= width)
        if has_comments and is_comment(cells):
            is_entry = fits and _holds_values(cells, layout, context)
            context.note("comment_like_entries" if is_entry else "comment_lines", first=shown(cells[0]))
            if not is_entry:
                continue
        if not fits:
            # Earlier lines go first, so that the first fault in the file is the one reported.
            if batch and context.options.on_bad_line == "error":
                yield batch
            context.reject(wrong_width(0, len(cells), width), _locator([record], context))
            if not by_position:
                continue
            cells = []
        context.note("empty_grid_rows", blanks)
        for each in chain(repeat([""] * width, blanks), [(cells + [""] * width)[:width]]):
            batch.append(Record(record.line, each))
            if len(batch) >= most:
                yield batch
                batch = []
        blanks = 0
    if batch:
        yield batch


def _holds_values(cells: list[str], layout: TriplesLayout | GridLayout, context: Context) -> bool:
    if cells[0] in ("#", "%") and context.read_as.get("delimiter") == " ":
        return False
    if isinstance(layout, TriplesLayout) and not layout.has_values:
        return bool(cells[0].strip().lstrip("#%")[:1].strip())
    fields = layout.value_fields if isinstance(layout, GridLayout) else layout.fields[2:]
    values = [cells[at].strip() for at in fields if at < len(cells)]
    return any(map(is_number, values)) and not any(map(is_text, values))
