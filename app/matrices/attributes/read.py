"""From a file with one line an id to `Attributes`."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from app.matrices.attributes.columns import choose_columns
from app.matrices.attributes.fields import Column, FieldMaker
from app.matrices.attributes.options import AttributeOptions, Side
from app.matrices.readers.context import Context
from app.matrices.readers.gathering.id_codes import IdCodes
from app.matrices.readers.opening import opened
from app.matrices.readers.options import FileOptions, ReadLimits, ReadOptions
from app.matrices.readers.refusal import Refusal, at_line, listed, shown
from app.matrices.readers.result import ReadWarning, counted
from app.matrices.readers.tables.heading import Clues
from app.matrices.readers.tables.outline import drop_total
from app.matrices.readers.tables.read import read_text_table
from app.matrices.readers.tables.text_table import TextTable
from app.matrices.readers.text.numbers import OtherDecimal
from app.matrices.revisions.uploads import read_limits
from app.settings import Settings
from core.attributes import Attributes
from core.ids import Ids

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
    shared = ReadOptions.model_construct(
        **{name: getattr(options, name) for name in FileOptions.model_fields}
    )
    context = Context(shared, limits, {"format": None}, seeks_entries=False)
    used_names = options.names or [*filter(None, [options.id_field]), *options.ignore_fields]
    clues = Clues(used_names[:1], bool(options.names), lambda text: target.ids.find(text) >= 0)
    with opened(path, context, scratch) as plain:
        table = read_text_table(plain, context, clues)
    if not table.lines or not table.names:
        skipped = " ".join(each["detail"] for each in context.warnings())
        raise Refusal("header_only", f"The file has no line of attributes. {skipped}".strip())
    drop_total(table, context)
    id_column, columns = choose_columns(table, target.side, options, context, target.id_field)
    is_unnamed = not options.names and not any(table.names)
    if is_unnamed and target.columns and not any(own.name in target.columns for own in columns):
        detail = f"The file names no fields, and the stored ones are {listed(list(target.columns))}."
        raise Refusal("unnamed_fields", f"{detail} Add a header, or set `names`.")
    ids, records = _distinct_ids(id_column, table, target.side, options, context)
    maker = FieldMaker(context, lambda at: table.locate(records[at]))
    try:
        fields = [
            maker.make(_settled(replace(own, texts=[own.texts[at] for at in records]), target))
            for own in columns
        ]
    except OtherDecimal as other:
        return read_attributes(
            path, options.model_copy(update={"decimal": other.decimal}), limits, target, scratch
        )
    maker.numbers.settle()
    _warn_of_few_matches(ids, columns, target, context)
    declared = [own.name for own in columns if own.kind]
    return AttributeReading(Attributes.of(ids, fields), declared, context.read_as, context.warnings())


def _settled(column: Column, target: Target) -> Column:
    if column.kind or (stored := target.columns.get(column.name)) is None:
        return column
    return replace(stored, texts=column.texts, mark=column.mark or stored.mark)


def _distinct_ids(
    column: Column, table: TextTable, side: Side, options: AttributeOptions, context: Context
) -> tuple[list[str], list[int]]:
    """The ids, spelled as a matrix's are, and the record that each takes its attributes from."""
    coder = IdCodes(side[:-1], context)
    batch = coder.clean(pa.array(column.texts, pa.string()))
    bad = batch.unusable()
    if bad is not None:
        fault = batch.fault(int(bad.argmax()))
        context.reject(fault, table.locate, int(bad.sum()))
        if bad.all():
            raise Refusal("header_only", f"No line has a usable id in {shown(column.name)}. Set `id_field`.")
    records = np.arange(len(table.lines)) if bad is None else np.flatnonzero(~bad)
    coder.add(batch, None if bad is None else ~bad)
    ids, codes = coder.finish()
    firsts = np.unique(codes, return_index=True)[1]
    if repeats := len(codes) - len(ids):
        again = np.setdiff1d(np.arange(len(codes)), firsts)[0]
        example = shown(ids[codes[again]])
        if options.duplicates == "error":
            raise at_line(
                "duplicate_id", f"the id {example} has a line already.", table.lines[records[again]]
            )
        detail = (
            f"{counted(repeats, 'line')} repeated an earlier id, such as {example}; kept each id's "
            f"{options.duplicates} (see `duplicates` and `id_field`)."
        )
        context.warn("duplicates", detail, repeats)
    lasts = len(codes) - 1 - np.unique(codes[::-1], return_index=True)[1]
    return ids, records[firsts if options.duplicates == "first" else lasts].tolist()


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
