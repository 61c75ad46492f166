"""From a file with one line an id to `Attributes`."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from app.matrices.attributes.columns import MOST_FIELDS, choose_columns
from app.matrices.attributes.fields import Column, FieldMaker
from app.matrices.attributes.options import AttributeOptions, Side
from app.matrices.readers.cells import LIST_MARK, is_text
from app.matrices.readers.context import Context, Known
from app.matrices.readers.dates import looks_like_date
from app.matrices.readers.header import find_head
from app.matrices.readers.names import names_a
from app.matrices.readers.opening import opened, source_of
from app.matrices.readers.options import ReadLimits, ReadOptions
from app.matrices.readers.records import Records, coded_ids
from app.matrices.readers.refusal import Refusal, at_line, listed, shown
from app.matrices.readers.result import ReadWarning, counted
from app.matrices.revisions.uploads import read_limits
from app.settings import Settings
from core.attributes import Attributes
from core.ids import Ids
from core.table import TableField

FEW_LINES = 20


@dataclass(frozen=True)
class Target:
    """What the file is for: a side, its ids, and what the attributes that it will join have settled."""

    side: Side
    ids: Ids = field(default_factory=lambda: Ids.of([])[0])
    id_field: str | None = None
    # By name, and with no texts.
    columns: Mapping[str, Column] = field(default_factory=dict)


@dataclass(frozen=True)
class AttributeReading:
    attributes: Attributes
    # The fields whose kind the file or the options gave.
    declared: list[str]
    read_as: dict[str, Any]
    warnings: list[ReadWarning]


def load_attributes(path: Path | str, side: Side = "columns", **options: Any) -> Attributes:
    """A file's attributes, for `Data.attributes`, with no server. The options are those of the route."""
    given, limits = AttributeOptions(**options), read_limits(Settings())
    return read_attributes(Path(path), given, limits, Target(side)).attributes


def read_attributes(
    path: Path, options: AttributeOptions, limits: ReadLimits, target: Target, scratch: Path | None = None
) -> AttributeReading:
    names = [TableField(name) for name in (*options.names, *target.columns)]
    known = Known(fields=names, is_id=lambda text: target.ids.find(text) >= 0, has_names=bool(options.names))
    context = Context(ReadOptions.of(options), limits, known, seeks_entries=False)
    with opened(path, context, scratch) as plain:
        head = find_head(source := source_of(plain, context))
        if len(head.names) > MOST_FIELDS:
            raise Refusal(
                "too_many_fields", f"The table has {len(head.names)} fields, and may have {MOST_FIELDS}."
            )
        table = Records(source, head)
    id_field, columns = choose_columns(table, target.side, options, target.id_field)
    is_unnamed = not options.names and not any(table.names)
    if is_unnamed and target.columns and not any(own.name in target.columns for own in columns):
        detail = f"The file names no fields, and the stored ones are {listed(list(target.columns))}."
        raise Refusal("unnamed_fields", f"{detail} Add a header, or set `names`.")
    lines = table.lines
    ids, codes = coded_ids(table, id_field, target.side[:-1])
    usable = np.flatnonzero(np.isin(lines, table.lines)).tolist()
    columns = [_settled(replace(own, texts=[own.texts[at] for at in usable]), target) for own in columns]
    records, columns = _one_line_each(ids, codes, columns, table, options)
    fields = FieldMaker(context, lambda at: table.locate(records[at]), table.na_is_a_code).make_all(columns)
    _warn_of_few_matches(ids, columns, target, context)
    declared = [own.name for own in columns if own.kind]
    return AttributeReading(Attributes.of(ids, fields), declared, context.read_as, context.warnings())


def _settled(column: Column, target: Target) -> Column:
    if column.kind or (stored := target.columns.get(column.name)) is None:
        return column
    return replace(stored, texts=column.texts, mark=column.mark or stored.mark)


def _one_line_each(
    ids: list[str], codes: np.ndarray, columns: list[Column], table: Records, options: AttributeOptions
) -> tuple[list[int], list[Column]]:
    """The record that each id takes its attributes from, and the columns with a text for each id."""
    firsts = np.unique(codes, return_index=True)[1]
    lasts = len(codes) - 1 - np.unique(codes[::-1], return_index=True)[1]
    records = (firsts if options.duplicates == "first" else lasts).tolist()
    kept = [replace(own, texts=[own.texts[at] for at in records]) for own in columns]
    if not (repeats := len(codes) - len(ids)):
        return records, kept
    again = np.setdiff1d(np.arange(len(codes)), firsts)[0]
    example = shown(ids[codes[again]])
    if options.duplicates == "error":
        raise at_line("duplicate_id", f"the id {example} has a line already.", int(table.lines[again]))
    # A few repeats are corrections, and many are a file with one tag a line.
    is_long = options.duplicates is None and 5 * repeats >= len(codes)
    tags = {k: own for k, column in enumerate(columns) if is_long and (own := _tags(column, codes, len(ids)))}
    if not tags:
        detail = (
            f"{counted(repeats, 'line')} repeated an earlier id, such as {example}; kept each id's "
            f"{options.duplicates or 'last'} (see `duplicates` and `id_field`)."
        )
        table.context.warn("duplicates", detail, repeats)
    return records, [tags.get(k, own) for k, own in enumerate(kept)]


def _tags(column: Column, codes: np.ndarray, count: int) -> Column | None:
    """Each id's words as its tags, if the field has words and some id has several."""
    words = [text for text in column.texts[:1000] if is_text(text) and not looks_like_date(text)]
    is_worded = 2 * len(words) > sum(map(bool, column.texts[:1000])) and not names_a(column.name, "label")
    if column.kind != "tags" and (column.kind or not (is_worded or names_a(column.name, "tags"))):
        return None
    found: list[dict[str, None]] = [{} for _ in range(count)]
    for code, text in zip(codes.tolist(), column.texts, strict=True):
        found[code].update({text: None} if text else {})
    if max(map(len, found)) < 2:
        return None
    return replace(column, texts=list(map(LIST_MARK.join, found)), kind="tags", mark=LIST_MARK)


def _warn_of_few_matches(ids: list[str], columns: list[Column], target: Target, context: Context) -> None:
    """A catalogue may be far larger or smaller than the matrix, but one should mostly cover the other."""

    def matches(texts: list[str]) -> int:
        return int((target.ids.lookup(list(set(texts))) >= 0).sum())

    enough, matched = min(len(ids), len(target.ids)) / 2, matches(ids)
    # A few lines that join others are most likely those of new ids.
    if matched >= enough or (target.columns and len(ids) < FEW_LINES):
        return
    better = max(columns, key=lambda own: matches(own.texts))
    # No id of the matrix is quoted, since the warning is stored and that id may be erased meanwhile.
    advice = "Unless they are new, check the side and their spelling."
    if matches(better.texts) >= max(enough, 5):
        advice = f"The field {shown(better.name)} matches more: see `id_field`."
    elif len(set(map(_loosely, ids)).intersection(map(_loosely, target.ids.texts()))) >= enough:
        advice = "More would match but for letter case, leading zeros or a final `.0`."
    stranger = shown(next(text for text in ids if target.ids.find(text) < 0))
    detail = f"The matrix's {target.side} include {matched} of the file's {counted(len(ids), 'id')}, and not"
    context.warn("few_ids_matched", f"{detail} {stranger}. {advice}", len(ids) - matched)


def _loosely(text: str) -> str:
    return text.casefold().removesuffix(".0").lstrip("0")
