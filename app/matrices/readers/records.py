"""A table of records with fields of any type, as `layout=table`, a fill and attributes read it."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.matrices.readers.cells import (
    BLANKS,
    ESCAPE_MARK,
    EXACT_MARK,
    clean_id,
    is_text,
    unescape_id,
)
from app.matrices.readers.context import COUNT, Context
from app.matrices.readers.dates import looks_like_date
from app.matrices.readers.fields import STRAYS, bare_numbers, blank_words, find_field, strays_of
from app.matrices.readers.ids import CodedIds, as_texts
from app.matrices.readers.markers import drop_markers, markers_in, markers_of
from app.matrices.readers.names import names_a, names_ids
from app.matrices.readers.numbers import decimal_mark, flags, narrowed, to_numbers
from app.matrices.readers.refusal import NOT_A_CELL, Refusal, at_line, shown
from app.matrices.readers.result import FileEntries
from app.matrices.readers.table import Head, Reading, Source
from app.matrices.readers.totals import find_totals, is_note
from core.table import TableField, columns_of

MOST_LEVELS, LINES_A_LEVEL = 100, 5
_SAMPLE = 2000


class Records:
    """The lines of a table that are records, as trimmed text. Totals, notes and gaps are left out."""

    def __init__(self, source: Source, head: Head) -> None:
        self.source, self.head, self.context = source, head, source.context
        table = source.load(head, Reading("table", {}, range(len(head.names))))
        self.names, self.lines = list(head.names), table.lines
        self.columns = list(map(as_texts, table.columns.values()))
        if ESCAPE_MARK in source.marks:
            self.columns = [pa.array(map(unescape_id, own.to_pylist()), pa.string()) for own in self.columns]
        # Trailing delimiters make fields with neither a name nor a value.
        while (
            len(self.names) > 1
            and not self.names[-1]
            and not pc.any(pc.not_equal(self.columns[-1], "")).as_py()
        ):
            del self.names[-1], self.columns[-1]
        self.formulas = source.formulas(head)
        self._drop_stale_results()
        self.keep(self._are_records())
        if not len(self.lines):
            raise Refusal("header_only", "The table has no line below its header.")

    def keep(self, records: np.ndarray) -> None:
        if not records.all():
            self.columns, self.lines = [own.filter(records) for own in self.columns], self.lines[records]

    def locate(self, record: int) -> tuple[int, str]:
        return int(self.lines[record]), ", ".join(own[record].as_py() for own in self.columns[:20])

    def counts(self, at: int) -> Counter[str]:
        """An even sample of a field's cells, less the empty ones and those that `missing` names."""
        texts = self.columns[at].filter(pc.not_equal(self.columns[at], ""))
        markers = {text.strip().lower() for text in markers_in(self.names[at], markers_of(self.context))}
        sample = texts.take(np.arange(0, len(texts), len(texts) // _SAMPLE + 1)).to_pylist()
        return Counter(text for text in sample if text.lower() not in markers)

    @cached_property
    def na_is_a_code(self) -> bool:
        """Whether the file leaves its blanks empty, and never writes `NA` among numbers as R does."""
        has_na = (own for own in self.columns if pc.any(pc.equal(own, "NA")).as_py())
        is_among_numbers = any(map(bare_numbers, (own.unique()[:20].to_pylist() for own in has_na)))
        return not is_among_numbers and any(pc.any(pc.equal(own, "")).as_py() for own in self.columns)

    def _drop_stale_results(self) -> None:
        """A formula that reads a blank took it for 0, so its result says nothing and becomes a blank too."""
        readers = {
            place: own.inputs
            for place, own in self.formulas.items()
            if own.inputs and place[1] < len(self.names)
        }
        cells, records = (
            [own.to_pylist() for own in self.columns] if readers else [],
            {line: n for n, line in enumerate(self.lines.tolist() if readers else ())},
        )
        self.stale = set[tuple[int, int]]()
        while stale := [
            (line, at)
            for (line, at), inputs in readers.items()
            if line in records
            and (line, at) not in self.stale
            and any(0 <= k < len(cells) and cells[k][records[line]].lower() in BLANKS for k in inputs)
        ]:
            self.stale.update(stale)
            for line, at in stale:
                cells[at][records[line]] = ""
        self.columns = [pa.array(own, pa.string()) for own in cells] or self.columns

    def _are_records(self) -> np.ndarray:
        filled = np.array([flags(pc.not_equal(own, "")) for own in self.columns]).reshape(
            len(self.columns), -1
        )
        first = int(filled.any(axis=1).argmax())
        is_alone, is_blank = filled[first] & (filled.sum(axis=0) == 1), ~filled.any(axis=0)
        # A line of dashes with no label only says that the fields have no unit.
        is_dashed = (flags(pc.is_in(own, pa.array(["", "-"]))) for own in self.columns)
        is_blank |= ~filled[first] & np.logical_and.reduce(list(is_dashed))
        notes = is_note(self.columns[first], is_alone & (len(filled) > 1) & self.source.is_handwritten)
        totals = np.zeros(len(self.lines), bool)
        if self.context.options.totals == "skip":
            totals = self._find_totals(first) | np.isin(
                self.lines, [line for (line, _), own in self.formulas.items() if own.is_total]
            )
        self.context.skip("note", (notes & ~totals).sum())
        self.context.skip("total", totals.sum())
        aside = notes | totals
        # Whether the first field gives each line a name of its own. Then a line with none is a gap.
        labels = self.columns[0].filter(~(aside | is_blank))
        is_named_so = self.head.has_header and names_ids(self.names[0])
        is_worded = 2 * sum(map(is_text, labels[:500].to_pylist())) > len(labels[:500])
        self.has_labels = (
            len(filled) > 1
            and (is_named_so or is_worded)
            and len(labels.unique()) == len(labels)
            and "" not in labels.unique()[:_SAMPLE].to_pylist()
        )
        is_gap = is_blank & (
            self.has_labels
            or self.context.options.id_field not in (None, "none")
            or not self.context.seeks_entries
        )
        # So is one beside a total or a note, and a spreadsheet may write many below its table.
        is_gap |= is_blank & (np.append(aside[1:], False) | np.append(False, aside[:-1]))[: len(aside)]
        end = np.flatnonzero(~(aside | is_blank)).max(initial=-1) + 1
        is_gap[end:] |= self.source.is_handwritten and len(is_gap) - end > 1
        return ~(aside | is_gap)

    def _find_totals(self, first: int) -> np.ndarray:
        numeric = [
            own
            for own in self.columns[:40]
            if 2 * len(bare_numbers(start := set(own[:30].to_pylist()) - {""})) > len(start)
        ]
        # Sums need no more than the likely decimal mark, and this parse must leave no trace.
        context = Context(self.context.options, self.context.limits, read_as=dict(self.context.read_as))
        decimal = context.options.decimal or (
            ","
            if context.read_as.get("delimiter") == ";"
            and any("," in text for own in numeric for text in own[:100].to_pylist())
            else "."
        )
        bare = (pc.utf8_trim(own, "$€£¥% ") for own in numeric)
        values = np.array([to_numbers(pa.chunked_array([own]), decimal, context) for own in bare]).reshape(
            len(numeric), len(self.lines)
        )
        return find_totals(values.T, self.columns[first])

    def outline(self) -> tuple[int | None, dict[int, str]]:
        """The field of ids, and the names of the fields that may hold values.

        With no header, they are numbered.
        """
        options, earlier = self.context.options, self.context.known.read_as
        id_field, wanted = 0 if self.has_labels and options.prefer and not earlier else None, options.id_field
        stored_id = earlier.get("id_field")
        if wanted is None and stored_id and str(stored_id).casefold() in map(str.casefold, self.names):
            wanted = str(stored_id)
        elif (
            wanted is None
            and isinstance(at := earlier.get("id_field"), int)
            and self.names[at : at + 1] == [""]
            and self.has_labels
        ):
            id_field = at
        if wanted is not None:
            id_field = (
                find_field(self.names, "id_field", wanted)
                if wanted != "none" or "none" in self.names
                else None
            )
        ignored = {id_field, *(find_field(self.names, "ignore_fields", own) for own in options.ignore_fields)}
        names = distinct_names(self.names)
        if not any(names):
            margin = int(id_field == 0 or self.has_labels)
            names = [""] * margin + list(map(str, range(len(names) - margin)))
        # The stored spelling of a name is the one that counts.
        stored = {
            field.name.casefold(): field.name
            for field in self.context.known.fields
            if field.name not in names
        }
        names = [stored.pop(name.casefold(), name) for name in names]
        return id_field, {at: name for at, name in enumerate(names) if name and at not in ignored}

    def numbers(self, names: Mapping[int, str], detects: bool) -> dict[int, "Numbers"]:
        """Read these fields as numbers. `detects` says whether to look for markers beyond the known ones."""
        decimal = decimal_mark((pa.chunked_array([self.columns[at]]) for at in names), self.context)
        found = {at: self._numbers(at, name, decimal) for at, name in names.items()}
        detects = detects and bool(found) and EXACT_MARK not in self.source.marks
        others = [
            name
            for at, name in enumerate(self.names)
            if at not in names and name in self.context.options.missing_fields
        ]
        fields = [*(own.values for own in found.values()), *[np.empty(0)] * len(others)]
        drop_markers([*names.values(), *others], fields, self.context, detects, shares_scale=False)
        return found

    def _numbers(self, at: int, name: str, decimal: str) -> "Numbers":
        texts, unit = self.columns[at], ("", "")
        values = to_numbers(pa.chunked_array([texts]), decimal, self.context).copy()
        if (failed := np.isinf(values)).any():
            others = texts.filter(failed).dictionary_encode()
            bare = bare_numbers(distinct := others.dictionary.to_pylist())
            column = pa.chunked_array([[bare.get(text, "inf") for text in distinct]])
            values[failed] = to_numbers(column, decimal, self.context)[others.indices.to_numpy()]
            if bare and 2 * failed.sum() > np.count_nonzero(~np.isnan(values)):
                text, number = next(iter(bare.items()))
                unit = text.partition(number)[::2] if number in text else unit
        values[np.abs(values) > np.finfo(np.float32).max] = np.inf
        if len(failed := np.flatnonzero(np.isinf(values))):
            detail = f"Cells of {shown(name)} that are not numbers, and so were not used: {COUNT}. The first:"
            advice = f"{shown(texts[failed[0]].as_py())}. If they mean unknown, set `missing`."
            self.context.warn("unreadable_values", f"{detail} {advice}", len(failed), name)
        return Numbers(values, unit)

    def levels(self, at: int, stored: Iterable[str] = ()) -> tuple[list[str], np.ndarray]:
        """Read a field as a category: its levels, and each record's place among them or −1 for a blank."""
        coded, stored = self.columns[at].dictionary_encode(), set(stored)
        texts = [clean_id(text) for text in coded.dictionary.to_pylist()]
        # pandas writes a code with a point as soon as its field has a blank.
        texts = [
            own.removesuffix(".0") if re.fullmatch(r"\d+\.0", own) and own not in stored else own
            for own in texts
        ]
        markers = {own.strip().lower(): own for own in markers_in(self.names[at], markers_of(self.context))}
        self.context.used_markers |= {markers[text.lower()] for text in texts if text.lower() in markers}
        blanks = {text for text in texts if text.lower() in markers}
        if stored:
            blanks |= {text for text in texts if text.lower() in BLANKS and text.lower() != "none"} - stored
        else:
            blanks |= blank_words(texts, "NA" in texts and self.na_is_a_code)
        levels = {
            text: code for code, text in enumerate(dict.fromkeys(own for own in texts if own not in blanks))
        }
        return list(levels), np.array([levels.get(text, -1) for text in texts], np.int32)[
            coded.indices.to_numpy()
        ]


@dataclass(frozen=True)
class Numbers:
    # NaN for a blank, and infinity for a cell that is neither blank nor a number.
    values: np.ndarray
    # What stands before and after each number, as in `$4.99` and `90 min`.
    unit: tuple[str, str]


def distinct_names(names: list[str]) -> list[str]:
    """The second `x` is `x.1`, as in pandas."""
    seen, distinct = Counter[str](), []
    for name in (clean_id(name.replace(NOT_A_CELL, "")) for name in names):
        own = name
        while name and own in seen:
            seen[name] += 1
            own = f"{name}.{seen[name]}"
        seen[own] += 0
        distinct.append(own)
    return distinct


def table_entries(source: Source, head: Head) -> FileEntries:
    """`layout=table`: a row for each record, and a column for each number and each level of a category."""
    records, context = Records(source, head), source.context
    id_field, names = records.outline()
    row_ids = _row_ids(records, id_field)
    categories, numeric = _kinds(records, names)
    # Each record's number or the position of its level, with NaN for a blank.
    cells = {at: np.where(codes < 0, np.nan, codes) for at, (_, codes) in categories.items()}
    cells |= {at: own.values for at, own in records.numbers(numeric, detects=True).items()}
    known = {at: np.isfinite(cells[at]) for at in sorted(cells)}
    fields = {
        at: categories[at][0] if at in categories else TableField(names[at])
        for at in known
        if known[at].any()
    }
    if not fields:
        detail = (
            f"No field holds numbers or a category, which has at most {MOST_LEVELS} levels and "
            f"{LINES_A_LEVEL} lines"
        )
        raise Refusal("no_entries", f"{detail} a level: {shown(records.locate(0)[1])}. Check `delimiter`.")
    context.check_size(sum(len(field.columns) * int(known[at].sum()) for at, field in fields.items()))
    labels = [name or at for at, name in enumerate(records.names)]
    context.read_as |= {
        "layout": "table",
        "id_field": None if id_field is None else labels[id_field],
        "categories": [field.name for field in fields.values() if field.levels],
        "left_out": [label for at, label in enumerate(labels) if at not in fields and at != id_field],
    }
    lines = [
        np.flatnonzero(known[at]).astype(np.int32) for at, field in fields.items() for _ in field.columns
    ]
    values = np.concatenate(
        [own for at, field in fields.items() for own in _columns(field, cells[at][known[at]], context)]
    )
    columns = np.repeat(np.arange(len(lines), dtype=np.int32), list(map(len, lines)))
    entries = FileEntries(
        row_ids, columns_of(list(fields.values())), np.concatenate(lines), columns, values, "table"
    )
    entries.corner = None if id_field is None else records.names[id_field]
    entries.blank_rows = [
        row_ids[n] for n in np.flatnonzero(np.bincount(entries.rows, minlength=len(row_ids)) == 0)
    ]
    return entries


def _columns(field: TableField, cells: np.ndarray, context: Context) -> list[np.ndarray]:
    return [(cells == code).astype(np.float32) for code in range(len(field.levels))] or [
        narrowed(cells, context)
    ]


def coded_ids(records: Records, at: int, side: str) -> tuple[list[str], np.ndarray]:
    """The distinct ids in a field, and each record's. A record with an unusable one is a bad line."""
    ids, keep = (
        CodedIds(pa.chunked_array([records.columns[at]]), side, records.context),
        np.ones(len(records.lines), bool),
    )
    if len(bad := ids.unusable()):
        records.context.reject(*ids.fault(bad[0]), *records.locate(bad[0]), len(bad))
        keep[bad] = False
        records.keep(keep)
    if not keep.any():
        raise records.context.nothing_read()
    return ids.finish(keep)


def _row_ids(records: Records, at: int | None) -> list[str]:
    if at is None:
        return list(map(str, range(first := records.context.known.next_line, first + len(records.lines))))
    ids, codes = coded_ids(records, at, "row")
    for again in np.flatnonzero(codes != np.arange(len(codes)))[:1]:
        cause = (
            f"the id {shown(ids[codes[again]])} has a line already. For ids by position, set `id_field=none`."
        )
        raise at_line("duplicate_id", cause, int(records.lines[again]))
    return ids


def _kinds(
    records: Records, names: dict[int, str]
) -> tuple[dict[int, tuple[TableField, np.ndarray]], dict[int, str]]:
    """The categories with their codes, and the names of the numbers.

    A stored field keeps its kind and levels.
    """
    context, categories, numeric = records.context, {}, {}
    stored, left_out = (
        {own.name: own for own in context.known.fields},
        context.known.read_as.get("ignore_fields", ()),
    )
    given = (own.rpartition(":") for own in context.options.kinds)
    kinds = {find_field(records.names, "kinds", wanted): kind for wanted, _, kind in given}
    prefixes = [f"{own.name}=" for own in stored.values() if own.levels]
    # A name such as `a=b` comes after `a`, whose level it could be taken for.
    for at, name in sorted(names.items(), key=lambda item: item[1].count("=")):
        field = stored.get(name, TableField(name))
        kind = field.kind if name in stored else kinds.get(at) or _kind_of(records, at, name)
        # The matrix's categories are settled by the file that began it.
        if name not in stored and (
            name.startswith(tuple(prefixes)) or name in left_out or (stored and kind == "category")
        ):
            continue
        if kind == "category":
            found, codes = records.levels(at, field.levels)
            levels = {
                level: code for code, level in enumerate(dict.fromkeys([*field.levels, *sorted(found)]))
            }
            field, codes = (
                TableField(name, tuple(levels)),
                np.array([*map(levels.__getitem__, found), -1])[codes],
            )
        if kind and all(
            len(own.encode()) <= context.limits.id_bytes and NOT_A_CELL not in own for own in field.columns
        ):
            if kind == "number":
                numeric[at] = name
            else:
                categories[at] = field, codes
                prefixes.append(f"{name}=")
    return categories, dict(sorted(numeric.items()))


def _kind_of(records: Records, at: int, name: str) -> str | None:
    """None for dates, remarks, and text that lines do not share."""
    counts = records.counts(at)
    if 2 * sum(count for text, count in counts.items() if looks_like_date(text)) > counts.total():
        return None
    if (strays := strays_of(name, counts)[0]) <= STRAYS:
        return "number"
    if len(counts) <= 2 * MOST_LEVELS and not names_a(name, "remark"):
        levels, codes = records.levels(at)
        if 0 < len(levels) <= min(MOST_LEVELS, np.count_nonzero(codes >= 0) / LINES_A_LEVEL):
            return "category"
    return "number" if strays < 0.5 else None
