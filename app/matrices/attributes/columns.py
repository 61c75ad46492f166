"""What a table's fields are called, which of them holds the ids, and what is said of the others' kinds."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

from app.matrices.attributes.fields import Column
from app.matrices.attributes.options import AttributeOptions, Side
from app.matrices.readers.cells import LIST_MARK, clean_id
from app.matrices.readers.fields import find_field
from app.matrices.readers.names import names_ids, plain_name, role_rank
from app.matrices.readers.records import Records
from app.matrices.readers.refusal import NOT_A_CELL, Refusal, shown
from core.attributes import Kind

LONGEST_NAME, MOST_FIELDS = 200, 2000
# What may follow a name and a colon: our own kinds, then RecBole's, where a token may well be a year.
_SUFFIXES: Mapping[str, Kind | None] = {
    "number": "number",
    "category": "category",
    "tags": "tags",
    "label": "label",
    "float": "number",
    "float_seq": "label",
    "token": None,
    "token_seq": None,
}
_INDEX_NAME = re.compile(r"(field_|Unnamed: )0|index")


def choose_columns(
    table: Records, side: Side, options: AttributeOptions, usual_id: str | None
) -> tuple[int, list[Column]]:
    """The position of the ids, and the fields to keep. `usual_id` names the ids of the stored attributes."""
    names = _given_names(table, side, options)
    columns = [_column(name, at, table) for at, name in enumerate(names)]
    for wanted, _, kind in (each.rpartition(":") for each in options.kinds):
        at = _position(columns, "kinds", wanted)
        columns[at] = replace(columns[at], kind=_SUFFIXES[kind])
    ignored = {_position(columns, "ignore_fields", wanted) for wanted in options.ignore_fields}
    # A sheet's margin is no field.
    ignored |= set(range(next((at for at, name in enumerate(names) if name or any(columns[at].texts)), 0)))
    if options.id_field is not None:
        id_at = _position(columns, "id_field", options.id_field)
    else:
        id_at = _id_position({at: own for at, own in enumerate(columns) if at not in ignored}, side, usual_id)
    if id_at and _is_index(columns[0]):
        ignored.add(0)
    kept = [own for at, own in enumerate(columns) if at != id_at and at not in ignored]
    if not kept:
        detail = f"There is no field beside the ids, {shown(columns[id_at].name)}. Check `delimiter`."
        raise Refusal("too_few_fields", detail)
    if twice := [name for name, count in Counter(own.name for own in kept).items() if count > 1]:
        detail = f"Several fields are named {shown(twice[0])}. Set `names`, or `ignore_fields` by position."
        raise Refusal("repeated_field", detail)
    table.context.read_as["id_field"] = columns[id_at].name
    if left_out := [columns[at].name for at in sorted(ignored - {id_at})]:
        table.context.read_as["ignored_fields"] = left_out
    return id_at, kept


def _given_names(table: Records, side: Side, options: AttributeOptions) -> list[str]:
    given, width = options.names, len(table.names)
    if len(given) > width:
        detail = (
            f"`names` has {len(given)} names, but the file has {width} fields: {shown(table.locate(0)[1])}."
        )
        raise Refusal("conflicting_options", detail)
    names_id = options.id_field is not None or any(
        _id_name_rank(name, side[:-1]) is not None or names_ids(name) for name in given[:1]
    )
    if given and len(given) == width - 1 and not names_id:
        given = [table.names[0], *given]
    return given + table.names[len(given) :]


def _column(name: str, at: int, table: Records) -> Column:
    stem, _, suffix = clean_id(name.replace(NOT_A_CELL, "")).rpartition(":")
    if not stem or suffix not in _SUFFIXES:
        stem, suffix = clean_id(name.replace(NOT_A_CELL, "")), ""
    if len(stem) > LONGEST_NAME:
        detail = f"The name {shown(stem)} is over {LONGEST_NAME} characters. Set `names`, or `header=false`."
        raise Refusal("bad_name", detail)
    column = Column(stem or f"field_{at}", table.columns[at].to_pylist(), _SUFFIXES.get(suffix))
    if at in table.source.lists or suffix == "tags":
        return replace(column, kind=column.kind or "tags", mark=LIST_MARK)
    return replace(column, mark=" ", is_text=True) if suffix == "token_seq" else column


def _position(columns: list[Column], option: str, wanted: str) -> int:
    names, (stem, _, suffix) = [own.name for own in columns], wanted.rpartition(":")
    return find_field(names, option, stem if stem and suffix in _SUFFIXES else wanted)


def _id_name_rank(name: str, role: str) -> int | None:
    """How surely a field, so named, holds the ids of this role: 0 is surest, and None not at all."""
    if plain_name(name) in ("id", "ids", role + "id"):
        return 0
    group, is_name = role_rank(name, role) or (2, False)
    return None if group == 2 else 1 + group + 2 * is_name


def _id_position(columns: dict[int, Column], side: Side, usual_id: str | None) -> int:
    """A name such as `artist` can be an attribute's too, so a later field wins only if its cells differ."""
    first = next((at for at, own in columns.items() if not _is_index(own) or own.name == "field_0"), 0)
    ranks = {
        at: -1 if own.name == usual_id else _id_name_rank(own.name, side[:-1]) for at, own in columns.items()
    }
    if first in columns and ranks[first] is None and not _is_index(columns[first]):
        name = columns[first].name
        ranks[first] = 0 if name == "field_0" or (names_ids(name) and name.casefold() != "name") else None
    named = [
        (rank, at)
        for at, rank in ranks.items()
        if rank is not None and (at == first or len(set(columns[at].texts)) > 0.9 * len(columns[at].texts))
    ]
    return min(named)[1] if named else first


def _is_index(column: Column) -> bool:
    """pandas and R write the numbers of the lines as a first field."""
    return _INDEX_NAME.fullmatch(column.name) is not None and all(map(str.isdecimal, column.texts))
