"""From a table and its reading to entries: of triples, of pairs, of a grid, or of lists."""

import re
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.matrices.readers.cells import (
    BLANKS,
    COUNTS_MARK,
    ESCAPE_MARK,
    EXACT_MARK,
    TRUTHS,
    folded,
    is_number,
    shape,
    used_width,
)
from app.matrices.readers.context import COUNT, Context
from app.matrices.readers.fields import Field
from app.matrices.readers.ids import CodedIds, as_texts
from app.matrices.readers.markers import drop_markers, drop_markers_of_triples, may_mean_unrated
from app.matrices.readers.names import MEAN, TOTAL, find_roles, names_a
from app.matrices.readers.numbers import decimal_mark, describe_bad_value, to_values, warn_of_blanks
from app.matrices.readers.refusal import Refusal, at_line, listed, shown
from app.matrices.readers.result import FileEntries
from app.matrices.readers.table import BATCH_CELLS, Column, Head, Reading, Source, Table
from app.matrices.readers.times import UNREADABLE, time_of_day, to_times
from app.matrices.readers.totals import find_summary_field, find_totals, is_note
from core.actions import LONGEST_ACTION, MOST_ACTIONS
from core.entries import NO_TIME

_NUMBERED_ID = re.compile(r"[A-Za-z_]*[0-9]+")


def triple_entries(source: Source, head: Head, reading: Reading) -> FileEntries:
    context, roles, table = source.context, reading.roles, source.load(head, reading)
    for side in (side for side in ("row", "column") if roles[side] in source.lists):
        raise Refusal("bad_id", f"Some {side} ids are lists, and an id is text or a number.")
    with ThreadPoolExecutor(2) as pool:
        coding = [
            pool.submit(CodedIds, table.columns[roles[side]], side, context, ESCAPE_MARK in source.marks)
            for side in ("row", "column")
        ]
        values = (
            _values(table, head, roles["value"], context)
            if "value" in roles
            else np.ones(len(table), np.float32)
        )
    sides = [own.result() for own in coding]
    times = (
        to_times(table.columns[roles["time"]], head.names[roles["time"]], context)
        if "time" in roles
        else None
    )
    if times is not None and "clock" in roles:
        times += (times > UNREADABLE) * time_of_day(table.columns[roles["clock"]])

    keep = _sound_lines(table, reading, sides, values, times, context)
    is_counts = "value" not in roles or COUNTS_MARK in source.marks
    if not is_counts and "action" in roles:
        raise Refusal(
            "conflicting_options",
            "Actions are for a log, and this file has values. Set `value_field=none`, or leave out "
            "`action_field`.",
        )
    if not is_counts:
        values[~keep] = np.nan
        detects = EXACT_MARK not in source.marks
        drop_markers_of_triples(
            sides[1].texts.to_pylist(), sides[1].codes, values, len(sides[0].texts), context, detects
        )
        # Our own downloads have these names, and no line of sums that was not kept on purpose.
        if context.options.totals == "skip" and head.names[:3] != ["row", "column", "value"]:
            keep &= ~_total_entries(sides, values, context)
        if detects and not names_a(head.names[roles["value"]], "count"):
            _check_zeros(values, context)
    warn_of_blanks(int(keep.sum()) - int((keep := keep & ~np.isnan(values)).sum()), context)

    kept = None if keep.all() else keep
    (row_ids, rows), (column_ids, columns) = (own.finish(kept) for own in sides)
    if kept is not None:
        values = values[kept]
    if times is not None:
        times = _known_times(times, keep, table, roles["time"], context)
    actions = _actions(table.columns[roles["action"]], keep, source) if "action" in roles else None
    return FileEntries(
        row_ids, column_ids, rows, columns, values, "interactions" if is_counts else "values", times, actions
    )


def _values(table: Table, head: Head, at: int, context: Context) -> np.ndarray:
    cells = table.columns[at]
    field = Field(at, "", [own[at] for own in head.sample if own[at].lower() not in BLANKS])
    if field.is_boolean or (field.is_text and context.known.value_range == (0, 1)):
        cells = _as_digits(cells)
    return to_values(cells, decimal_mark([cells], context), context)


def _as_digits(column: Column) -> Column:
    """True and false as 1 and 0. Any other cell stays."""
    texts = as_texts(column)
    digits = pa.array(TRUTHS.values()).take(pc.index_in(pc.ascii_lower(texts), pa.array(TRUTHS)))
    return pa.chunked_array([pc.coalesce(digits, texts)])


def _total_entries(sides: list[CodedIds], values: np.ndarray, context: Context) -> np.ndarray:
    """The entries of rows and columns that sum up the others, where triples are a small grid in long form."""
    found, shape = np.zeros(len(values), bool), [len(own.texts) for own in sides]
    if len(values) <= BATCH_CELLS and 2 * len(values) > shape[0] * shape[1]:
        grid = np.full(shape, np.nan)
        grid[sides[0].codes, sides[1].codes] = values
        found = find_totals(grid, sides[0].texts)[sides[0].codes]
        if (column := find_summary_field(grid.T)) is not None:
            found |= sides[1].codes == column
        found &= ~np.isnan(values)
        context.skip("total", found.sum())
    return found


def _actions(column: Column, keep: np.ndarray, source: Source) -> tuple[list[str], np.ndarray] | None:
    """A field that was not asked for, and has too many texts or too long ones, is of something else."""
    context = source.context
    coded = CodedIds(column, "action", context, ESCAPE_MARK in source.marks)
    names = coded.texts[: MOST_ACTIONS + 2].to_pylist()
    if sum(map(bool, names)) <= MOST_ACTIONS and all(
        len(own) <= LONGEST_ACTION and "\0" not in own for own in names
    ):
        # `Buy` and `buy.` are the commonest spelling of `buy`.
        counts = np.bincount(codes := coded.codes[keep], minlength=len(names))
        usual = {folded(names[at]): names[at] for at in np.argsort(-counts, kind="stable")[::-1]}
        distinct, places = np.unique([usual[folded(own)] for own in names], return_inverse=True)
        return distinct.tolist(), places.astype(np.int32)[codes]
    if context.options.action_field or "action_field" in context.known.read_as:
        raise Refusal(
            "too_many_actions",
            f"A matrix may have {MOST_ACTIONS} actions, of up to {LONGEST_ACTION} characters. To count every "
            "line alike, set `action_field=none`.",
        )
    context.read_as.setdefault("left_out", []).append(context.read_as.pop("action_field"))
    return None


def _sound_lines(
    table: Table,
    reading: Reading,
    sides: list[CodedIds],
    values: np.ndarray,
    times: np.ndarray | None,
    context: Context,
) -> np.ndarray:
    """Which lines are entries, or would be but for a blank value.

    The others are skipped, or refuse the file.
    """
    roles, keep = reading.roles, np.ones(len(table), bool)
    bad_ids = [own.unusable() for own in sides]
    bad_times = np.flatnonzero(times == UNREADABLE if context.options.time_field else [])
    faulty = np.unique(np.concatenate([*bad_ids, np.flatnonzero(np.isinf(values)), bad_times]))
    if not len(faulty):
        return keep
    keep[faulty] = False
    # A line that lacks an id may be blank, a sum of the others, or a note below them.
    empty = [own.where("^$")[faulty] for own in sides]
    has_value = ~np.isnan(values[faulty]) & ("value" in roles)
    is_total = np.logical_or(*(own.where(f"{TOTAL}|{MEAN}")[faulty] for own in sides))
    is_total |= (
        has_value & np.isclose(values[faulty], np.nansum(values[keep], dtype=float), 1e-6) & (keep.sum() > 2)
    )
    is_total &= empty[0] | empty[1]
    is_last = (faulty > np.flatnonzero(keep).max(initial=-1)) & keep.any()
    is_note = is_last & ~has_value & ~is_total & sides[0].where(r"\S \S.*\D$|: |^\W")[faulty] & empty[1]
    context.skip("total", is_total.sum())
    context.skip("note", is_note.sum())
    for record in (bad := faulty[~(is_total | is_note | (empty[0] & empty[1] & ~has_value))])[:1].tolist():
        if record in bad_ids[0] or record in bad_ids[1]:
            code, cause = sides[record not in bad_ids[0]].fault(record)
        elif np.isinf(values[record]):
            code, cause = "bad_value", describe_bad_value(text := table.cell(roles["value"], record))
            cause += "" if is_number(text.strip()) else " If the file has no values, set `value_field=none`."
        else:
            text = shown(table.cell(roles["time"], record))
            code, cause = (
                "bad_time",
                f"the time {text} is neither a Unix time nor a date, such as 2024-03-01 10:15.",
            )
        context.reject(code, cause, *table.locate(record), len(bad))
    return keep


def _known_times(
    times: np.ndarray, keep: np.ndarray, table: Table, at: int, context: Context
) -> np.ndarray | None:
    if times.min(initial=0) <= UNREADABLE:
        context.warn(
            "missing_times",
            f"Entries kept with no time, as theirs is blank: {COUNT}.",
            (times[keep] == NO_TIME).sum(),
        )
        if len(bad := np.flatnonzero(keep & (times == UNREADABLE))):
            detail = (
                f"Entries kept with no time, as theirs is unreadable: {COUNT}. The first: "
                f"{shown(table.cell(at, bad[0]))}."
            )
            context.warn("unreadable_times", f"{detail} To read no times, set `time_field=none`.", len(bad))
            times[bad] = NO_TIME
    times = times if keep.all() else times[keep]
    return times if times.max(initial=NO_TIME) != NO_TIME else None


def _check_zeros(values: np.ndarray, context: Context) -> None:
    if not context.known.read_as and "none" not in context.options.missing and may_mean_unrated(values):
        raise Refusal(
            "ambiguous_zero",
            f"{np.count_nonzero(values == 0)} values are 0, and the others look like ratings. If 0 means "
            "unrated, "
            "set `missing=0`. If it is a value, set `missing=none`.",
        )


def grid_entries(source: Source, head: Head, reading: Reading) -> FileEntries:
    context, table, places = source.context, source.load(head, reading), list(reading.others)
    fields = _grid_values(table, places, context)
    ids = as_texts(table.columns[reading.roles["id"]]) if "id" in reading.roles else None
    if ids is not None and "clock" in reading.roles:
        clock = pc.replace_substring_regex(
            as_texts(table.columns[reading.roles["clock"]]), r"^1899-12-3\d ", ""
        )
        ids = as_texts(pc.binary_join_element_wise(pc.replace_substring(ids, " 00:00:00", ""), clock, " "))
    sides = (
        None
        if ids is None
        else CodedIds(pa.chunked_array([ids]), "row", context, ESCAPE_MARK in source.marks)
    )
    keep = _grid_lines(table, head, places, fields, ids, sides, context)

    names = [head.names[at] or str(at) for at in places]
    drop_markers(names, list(fields), context, EXACT_MARK not in source.marks, shares_scale=True)
    if (
        context.options.totals == "skip"
        and not source.marks
        and (found := find_summary_field(fields)) is not None
    ):
        context.read_as.setdefault("left_out", []).append(head.names[places[found]] or places[found])
        fields, places = np.delete(fields, found, axis=0), places[:found] + places[found + 1 :]
    if EXACT_MARK not in source.marks:
        _check_zeros(fields.ravel(), context)
    if not (known := np.isfinite(by_line := fields.T[keep])).any():
        raise context.nothing_read()
    context.check_size(int(known.sum()))

    lines, columns = np.nonzero(known)
    row_ids, row_codes = (
        sides.finish(keep) if sides else (list(map(str, range(len(known)))), np.arange(len(known)))
    )
    column_ids, column_codes = _column_ids(source, head, places, known.any(axis=0))
    if not sides and not head.has_header:
        context.read_as["index_base"] = 0
    for side, own, codes in (("row", row_ids, row_codes), ("column", column_ids, column_codes)):
        repeated = [own[code] for code in np.flatnonzero(np.bincount(codes[codes >= 0]) > 1)]
        detail = f"Some {side} ids are given more than once, and were merged: {listed(repeated, 5)}."
        context.warn("repeated_ids", detail, len(repeated), side)
    entries = FileEntries(
        row_ids, column_ids, row_codes[lines].astype(np.int32), column_codes[columns], by_line[known]
    )
    entries.corner = head.names[reading.roles["id"]] if sides and head.has_header else None
    entries.blank_rows = [
        row_ids[code] for code in np.flatnonzero(np.bincount(entries.rows, minlength=len(row_ids)) == 0)
    ]
    entries.blank_columns = [
        column_ids[code]
        for code in np.flatnonzero(np.bincount(entries.columns, minlength=len(column_ids)) == 0)
    ]
    return entries


def _grid_values(table: Table, places: list[int], context: Context) -> np.ndarray:
    """A line of float32 for each field. Short fields are parsed together, since each call costs time."""
    columns, step = [table.columns[at] for at in places], BATCH_CELLS // max(len(table), 1) + 1
    if len({own.type for own in columns}) == 1:
        groups = (columns[start : start + step] for start in range(0, len(columns), step))
        columns = [
            pa.chunked_array([chunk for own in group for chunk in own.chunks], group[0].type)
            for group in groups
        ]
        columns = [
            own if pa.types.is_dictionary(own.type) else pa.chunked_array([own.combine_chunks()])
            for own in columns
        ]
    decimal = decimal_mark(columns, context)
    return np.concatenate([to_values(own, decimal, context) for own in columns]).reshape(
        len(places), len(table)
    )


def _grid_lines(
    table: Table,
    head: Head,
    places: list[int],
    fields: np.ndarray,
    ids: pa.Array | None,
    sides: CodedIds | None,
    context: Context,
) -> np.ndarray:
    """Which lines are rows. The values of any other, and of a bad line that keeps its place, become NaN."""
    has_values, is_bad = ~np.isnan(fields).all(axis=0), np.isinf(fields).any(axis=0)
    keep = (
        np.ones(len(table), bool)
        if sides
        else np.arange(len(table)) <= np.flatnonzero(has_values).max(initial=-1)
    )
    if context.options.totals == "skip":
        keep &= ~(totals := find_totals(fields.T, ids))
        context.skip("total", totals.sum())
    if sides and ids:
        notes = is_note(ids, keep & ~has_values)
        context.skip("note", notes.sum())
        keep &= ~notes
        unusable = np.isin(np.arange(len(table)), sides.unusable())
        keep, is_bad = keep & ~(unusable & ~has_values), is_bad | unusable
    for record in (bad := np.flatnonzero(keep & is_bad))[:1].tolist():
        at = places[int(np.isinf(fields[:, record]).argmax())]
        cause = f"in field {head.names[at] or at!r}, {describe_bad_value(table.cell(at, record))}"
        fault = "bad_value", f"{cause} To leave the field out, set `ignore_fields={at}`."
        context.reject(
            *(sides.fault(record) if sides and record in sides.unusable() else fault),
            *table.locate(record),
            len(bad),
        )
    fields[:, ~keep | is_bad] = np.nan
    return keep & ~is_bad if sides else keep


def _column_ids(
    source: Source, head: Head, places: list[int], is_used: np.ndarray
) -> tuple[list[str], np.ndarray]:
    """A grid's column ids, and each field's code: −1 for one with neither a name nor a value."""
    if not head.has_header:
        # Blank fields at the right are trailing delimiters.
        width = int(np.flatnonzero(is_used)[-1]) + 1
        return list(map(str, range(width))), np.arange(width, dtype=np.int32)
    ids = CodedIds(pa.chunked_array([[head.names[at] for at in places]]), "column", source.context)
    keep, codes = np.ones(len(places), bool), np.full(len(places), -1, np.int32)
    keep[ids.unusable()] = False
    for k in np.flatnonzero(~keep & is_used)[:1].tolist():
        code, cause = ids.fault(k)
        raise at_line(
            code, f"in field {places[k]}, {cause} Name it, or set `ignore_fields={places[k]}`.", head.line
        )
    column_ids, codes[keep] = ids.finish(keep)
    return column_ids, codes


def find_lists(source: Source) -> str | None:
    """`lists` or `baskets`, if they were asked for, or the lines are too uneven to be triples or a grid."""
    options, earlier = source.context.options, source.context.known.read_as.get("layout")
    if source.names is not None or options.layout or options.asks_grid or options.asks_triples:
        return options.layout if options.layout in ("lists", "baskets") and source.names is None else None
    lines = [cells for _, cells in source.sample if any(cells) and not source.is_marked(cells)]
    if earlier in ("lists", "baskets") and source.is_handwritten and lines and len(find_roles(lines[0])) < 2:
        return earlier
    widths = Counter(map(used_width, lines))
    is_padded = min(map(len, lines), default=0) >= max(widths, default=0)
    lines = [cells[: used_width(cells)] for cells in lines]
    if len(widths) < 3 or 2 * max(widths.values()) > len(lines) or not all(map(all, lines)):
        return None
    if _are_counted(lines, 0, source.context):
        return "baskets"
    firsts, rest = [cells[0] for cells in lines], {cell for cells in lines for cell in cells[1:]}
    are_numbered = not is_padded and all(map(_NUMBERED_ID.fullmatch, chain(firsts, rest)))
    if 10 * sum(len(set(cells[1:])) < len(cells) - 1 for cells in lines) > len(lines) * (not are_numbered):
        return None
    if are_numbered and len(set(firsts)) == len(firsts):
        return "lists"
    # With no row id, what begins one line stands further on in another.
    is_shared = 2 * sum(first in rest for first in firsts) > len(lines)
    return "baskets" if is_shared and (are_numbered or not any(map(is_number, rest))) else None


def list_entries(source: Source, layout: str) -> FileEntries:
    """Each line is a row id and its column ids or, in a basket, column ids alone."""
    context, options = source.context, source.context.options
    if (
        options.asks_grid
        or options.row_field
        or options.column_field
        or {options.value_field, options.time_field} - {None, "none"}
    ):
        raise Refusal("conflicting_options", f"`layout={layout}` has no fields to choose or to leave out.")
    sample = [cells for _, cells in source.sample if any(cells) and not source.is_marked(cells)]
    # In `7: 12 15`, one mark sets off the row id and another the columns.
    split = [re.findall(r"[^\s,;|:]+", " ".join(cells)) for cells in sample]
    resplits = (
        options.delimiter is None
        and all(map(_NUMBERED_ID.fullmatch, chain(*split[1:])))
        and 2 * sum(own != list(filter(None, cells)) for own, cells in zip(split, sample, strict=True))
        > len(sample)
    )
    has_header = (
        options.header
        if options.header is not None
        else len(sample) > 1 and _heads_lists(split if resplits else sample)
    )
    context.read_as |= {"header": has_header, "layout": layout}
    start = int(layout == "lists")
    if is_counted := options.totals == "skip" and _are_counted(sample[has_header:], start, context):
        context.read_as["left_out"] = [start]

    records = (own for own in source.records() if used_width(own.cells) and not source.is_marked(own.cells))
    lines, labels, sizes, batches, items = [], [], [], list[pa.Array](), list[str]()
    for number, (line, cells) in enumerate(records, context.known.next_line - has_header):
        if number >= context.known.next_line:
            cells = re.findall(r"[^\s,;|:]+", " ".join(cells)) if resplits else cells
            cells = cells[:start] + cells[start + is_counted :]
            label, *own = [str(number), *cells] if layout == "baskets" else cells or [""]
            lines.append(line)
            labels.append(label)
            sizes.append(len(own := [cell for cell in own if cell.strip()]))
            items += own
            if len(items) >= BATCH_CELLS:
                batches, items = [*batches, pa.array(items, pa.string())], []
                context.check_size(sum(map(len, batches)))
    owners = np.repeat(np.arange(len(lines), dtype=np.int32), sizes)
    context.check_size(len(owners))
    rows = pa.chunked_array([pa.array(labels, pa.string()).take(owners)])
    table = Table(
        {0: rows, 1: pa.chunked_array([*batches, pa.array(items, pa.string())])},
        [np.array(lines)[owners].tolist()],
        source.delimiter,
    )
    sides, values = (
        [CodedIds(table.columns[at], side, context) for at, side in enumerate(("row", "column"))],
        np.ones(len(owners), np.float32),
    )
    keep = _sound_lines(table, Reading("pairs", {"row": 0, "column": 1}), sides, values, None, context)
    (row_ids, row_codes), (column_ids, column_codes) = (own.finish(keep) for own in sides)
    return FileEntries(row_ids, column_ids, row_codes, column_codes, values[keep], "interactions")


def _are_counted(lines: list[list[str]], at: int, context: Context) -> bool:
    """Whether the cell at `at` says how many ids follow it. Lists of three lengths do not agree by chance."""
    sizes = [str(used_width(cells) - at - 1) for cells in lines]
    is_known = context.known.read_as.get("left_out") == [at]
    agrees = all(cells[at : at + 1] == [size] for cells, size in zip(lines, sizes, strict=True))
    return agrees and (is_known or (len(set(sizes)) > 2 and len(lines) >= 8))


def _heads_lists(lines: list[list[str]]) -> bool:
    """Whether the first line has known names, numbered ones such as `Item 1`, or words above numbers."""
    first, *rest = ([cell for cell in cells if cell] for cells in lines)
    below = set(chain(*rest))
    if not below.isdisjoint(first):
        return False
    shapes = set(map(shape, below))
    return "row" in find_roles(first[:1]) or (
        shapes.isdisjoint(map(shape, first))
        and (all("0" in own for own in shapes) or len(set(map(shape, first[1:]))) == 1 < len(first) - 1)
    )
