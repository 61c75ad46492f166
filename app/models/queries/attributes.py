"""Attributes in requests and answers: `where`, `max_per`, `include`, and those of an id that is folded in."""

import json
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import date
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from app.errors import Problem
from app.matrices.readers.dates import in_years, looks_like_date
from app.models.queries.context import RequestContext
from core.attributes import Attributes, Field
from core.entries import contains
from core.ids import Ids, hash_ids
from core.model import AXES, Axis
from core.queries.ranking import Cap

# How many field names an error message lists.
FIELDS_SHOWN = 20
# The most words that `contains` looks for.
MOST_WORDS = 50
# A float may not hold a larger whole number exactly.
EXACT = 2**53
COMPARISONS = {"gte": np.greater_equal, "gt": np.greater, "lte": np.less_equal, "lt": np.less}
# The most bytes that a float takes in JSON, with its key.
NUMBER_BYTES = 34
# How many bytes JSON's escaping adds to each byte of a text.
_ESCAPE_BYTES = np.zeros(256, np.uint8)
_ESCAPE_BYTES[:32] = 5
_ESCAPE_BYTES[list(b'"\\\b\f\n\r\t')] = 1
# For each field that is in memory: the bytes of its largest cell, and of all its cells.
_cell_bytes: WeakKeyDictionary[Field, tuple[int, int]] = WeakKeyDictionary()


def matching(context: RequestContext, axis: Axis, where: Mapping[str, Any]) -> np.ndarray | None:
    """Whether each id meets every condition. None if there is no condition."""
    side, matches = context.served.current_side(axis), None
    for name, condition in where.items():
        field = _field(context, axis, side.attributes, name, "where")
        found = _meeting(context, axis, field, condition)
        matches = found if matches is None else matches & found
    return matches


def caps_of(context: RequestContext, axis: Axis, max_per: Mapping[str, int]) -> tuple[Cap, ...]:
    side, caps = context.served.current_side(axis), []

    def by_owner(field: Field) -> np.ndarray:
        owners, levels = (
            _owners(context, axis, field),
            np.unique(_keys(context, axis, field), return_inverse=True)[1],
        )
        order = np.argsort(owners, kind="stable")[np.count_nonzero(owners < 0) :]
        return np.array([owners[order], levels[field.codes[order]]], np.int32)

    for name, most in max_per.items():
        field = _field(context, axis, side.attributes, name, "max_per")
        caps.append(Cap(most, *context.served.derived(("by owner", axis, name), partial(by_owner, field))))
    return tuple(caps)


def _owners(context: RequestContext, axis: Axis, field: Field) -> np.ndarray:
    """The position of the id that each of the field's codes belongs to, or -1 if the version lacks it."""
    side = context.served.current_side(axis)

    def find() -> np.ndarray:
        assert side.attributes is not None
        return side.ids.find_hashes(side.attributes.ids.hashes).astype(np.int32)[field.lines]

    return context.served.derived(("owners", axis, field.name), find)


def _keys(context: RequestContext, axis: Axis, field: Field) -> np.ndarray:
    """What each of the field's levels is compared by: its number, or the hash of its text in one case."""
    if field.kind == "number":
        return field.numbers
    return context.served.derived(("keys", axis, field.name), lambda: _text_keys(field.levels.texts()))


def _text_keys(texts: Sequence[str]) -> np.ndarray:
    return hash_ids([text.casefold() for text in texts])


def _meeting(context: RequestContext, axis: Axis, field: Field, condition: Any) -> np.ndarray:
    """Whether each id meets one field's condition."""
    place, keys = f"where.{field.name}", _keys(context, axis, field)

    def having(levels: np.ndarray) -> np.ndarray:
        # The last element takes position -1.
        found = np.zeros(len(context.side(axis).ids) + 1, bool)
        found[_owners(context, axis, field).compress(levels.take(field.codes))] = True
        return found[:-1]

    def keys_for(given: Any) -> np.ndarray:
        values = _listed(context, given, place)
        if field.kind == "number":
            wanted = np.array([_number(one, place) for one in values])
        else:
            wanted = _text_keys([_text(one, place) for one in values])
        if not (found := np.isin(wanted, keys)).all():
            _warn_of_level(context, axis, field, values[int(np.argmin(found))])
        return wanted

    if not isinstance(condition, dict):
        return having(np.isin(keys, keys_for(condition)))
    if not condition or condition.keys() - {"any", "all", "not", "contains", *COMPARISONS}:
        raise _invalid(
            place, f"an object takes one or more of any, all, not, contains, {', '.join(COMPARISONS)}"
        )
    matches = ~having(np.isin(keys, keys_for(condition.get("not", []))))
    if "any" in condition:
        matches &= having(np.isin(keys, keys_for(condition["any"])))
    if "contains" in condition:
        matches &= having(_containing(field, _text(condition["contains"], place), place))
    if bounds := {name: condition[name] for name in COMPARISONS if name in condition}:
        if field.kind != "number":
            raise _invalid(place, "only numbers and dates can be compared; give a text, or a list of them")
        within = [COMPARISONS[name](keys, _number(one, place)) for name, one in bounds.items()]
        matches &= having(np.logical_and.reduce(within))
    for key in np.unique(keys_for(condition.get("all", []))):
        if not (matches := matches & having(keys == key)).any():
            break
    return matches


def _containing(field: Field, wanted: str, place: str) -> np.ndarray:
    """Whether each level has every word of `wanted` somewhere in it, whatever their case and order."""
    words = set(re.findall(r"\w+", wanted.casefold()))
    if not 0 < len(words) <= MOST_WORDS:
        raise _invalid(place, f"contains takes from 1 to {MOST_WORDS} words")
    texts = map(str.casefold, field.levels.texts())
    return np.array([all(map(text.__contains__, words)) for text in texts], bool)


class ItemFormatter:
    """Turns positions on one side into the items of an answer, with the attributes that `include` names."""

    def __init__(self, context: RequestContext, axis: Axis, include: Sequence[str]) -> None:
        self.side, self._attribute_only = (
            context.served.current_side(axis),
            context.served.attribute_only(axis),
        )
        self.fields = [
            _field(context, axis, self.side.attributes, name, "include") for name in dict.fromkeys(include)
        ]
        trained = context.served.trained
        ids = trained.model.sides[AXES.index(axis)].ids
        self._id_bytes = trained.derived(("longest id", axis), lambda: int(text_bytes(ids).max()))

    def most_bytes(self, count: int, numbers: int) -> int:
        """An upper bound on the JSON of `count` different items with `numbers` floats each.

        It lets an answer that would be too large be refused before it is made.
        """
        frame = '{"id":},' + ',"attributes":{}' * bool(self.fields)
        frame += ',"basis":"attributes"' * bool(len(self._attribute_only))
        cells = sum(field_bytes(field, count) for field in self.fields)
        return count * (len(frame) + self._id_bytes + numbers * NUMBER_BYTES) + cells

    def items(self, positions: np.ndarray, columns: dict[str, list[Any]]) -> list[dict[str, Any]]:
        """An item for each position, with its id and its element of each list in `columns`."""
        columns = {"id": self.side.ids.texts(positions), **columns}
        if self.fields and self.side.attributes:
            lines = self.side.attributes.ids.find_hashes(self.side.ids.hashes[positions])
            columns["attributes"] = _records({field.name: _cells(field, lines) for field in self.fields})
        return _records(columns)

    def listed(self, positions: np.ndarray, columns: dict[str, list[Any]]) -> list[dict[str, Any]]:
        """As `items`, with a `basis` on those that have attributes and no entries."""
        items = self.items(positions, columns)
        for place in np.flatnonzero(contains(self._attribute_only, positions)):
            items[place]["basis"] = "attributes"
        return items


def _records(columns: dict[str, list[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(columns, line, strict=True)) for line in zip(*columns.values(), strict=True)]


def _cells(field: Field, lines: np.ndarray) -> list[Any]:
    starts = field.starts[lines]
    sizes = (field.starts[lines + 1] - starts) * (lines >= 0)
    ends = np.cumsum(sizes)
    codes = field.codes[np.repeat(starts - ends + sizes, sizes) + np.arange(sizes.sum())]
    values: list[Any] = field.levels.texts(codes)
    if field.kind == "number":
        values = list(map(_number_or_date, values, field.numbers[codes].tolist()))
    cells = [values[end - size : end] for size, end in zip(sizes.tolist(), ends.tolist(), strict=True)]
    return [(cell if field.kind == "tags" else cell[0]) if cell else None for cell in cells]


def _number_or_date(text: str, number: float) -> str | float:
    if "-" in text and looks_like_date(text):
        return text
    return int(number) if number.is_integer() and abs(number) <= EXACT else number


def given_attributes(context: RequestContext, axis: Axis, given: Mapping[str, Any]) -> Attributes | None:
    """A fold-in request's attributes as a table of one line, or None if they are all blank."""
    fields, trained = [], context.side(axis).attributes
    for name, value in given.items():
        field, place = _field(context, axis, trained, name, "attributes"), f"attributes.{name}"
        if value is None or value in ("", []):
            continue
        if field.kind == "number":
            fields.append(Field.of(field.name, "number", [[""]], {"": _number(value, place)}))
            continue
        if field.kind == "tags" and isinstance(value, str):
            value = value.split("|")
        values = _listed(context, value, place) if field.kind == "tags" else [value]
        texts = [_text(one, place) for one in values]
        found = field.levels.lookup(texts) >= 0
        if field.kind != "label" and not found.all() and not _is_hidden(context, axis, field):
            _warn_of_level(context, axis, field, texts[int(np.argmin(found))])
        fields.append(Field.of(field.name, field.kind, [list(dict.fromkeys(texts))]))
    return Attributes.of([""], fields) if fields else None


def _field(
    context: RequestContext, axis: Axis, attributes: Attributes | None, name: str, place: str
) -> Field:
    """The field of this name, if the key may see it. `place` is the part of the request that names it."""
    is_matrix = context.served.overlay is not None and place != "attributes"
    owner = "the matrix" if is_matrix else f"version {context.served.number}"
    if attributes is None:
        remedy = "Give it some" if is_matrix else "Give the matrix some, then train or update"
        cause = f"{owner} has no attributes of {axis}s. {remedy}"
        raise Problem(422, "unknown_attribute", f"{place}: {cause}.")
    for field in attributes.fields:
        if field.name == name:
            _check_access(context, axis, field, place)
            return field
    names = ", ".join(field.name for field in attributes.fields[:FIELDS_SHOWN])
    more = " and more" if len(attributes.fields) > FIELDS_SHOWN else ""
    detail = f"{place}: the {axis}s of {owner} have no attribute {name[:60]!r}. They have {names}{more}."
    raise Problem(422, "unknown_attribute", detail)


def _is_hidden(context: RequestContext, axis: Axis, field: Field) -> bool:
    return context.role == "read" and axis == "row" and not field.public


def _check_access(context: RequestContext, axis: Axis, field: Field, place: str) -> None:
    """Refuse a read key the use of a private field of rows.

    It may still send one for fold-in, unless trying values would reproduce the answers of a stored row.
    """
    if not _is_hidden(context, axis, field):
        return
    cause = f"the rows' attribute {field.name!r} is private"
    if place == "attributes":
        if not len(context.served.trained.attribute_only(axis)):
            return
        cause += ", and fold-in would reveal it for the rows that have no entries"
    remedy = "Use a write key, or upload it with `public=true` and update the model"
    raise Problem(403, "private_attribute", f"{place}: {cause}. {remedy}.")


def _listed(context: RequestContext, given: Any, place: str) -> list[Any]:
    values = given if isinstance(given, list) else [given]
    if len(values) > context.settings.max_batch_pairs:
        raise context.settings.over_limit("max_batch_pairs", f"There are {len(values)} values in {place}")
    return values


def _text(value: Any, place: str) -> str:
    if type(value) is bool:
        return _shown(value)
    if type(value) not in (str, int):
        raise _invalid(place, f"this attribute holds text, and {_shown(value)} is not text")
    return unicodedata.normalize("NFC", str(value).strip())


def _number(value: Any, place: str) -> float:
    if type(value) in (int, float, str):
        with suppress(ValueError, OverflowError):
            if math.isfinite(number := float(value)):
                return number
        with suppress(ValueError):
            return in_years(date.fromisoformat(str(value)))
    raise _invalid(place, f"{_shown(value)} is not a number, or a date such as 1995-01-31")


def _warn_of_level(context: RequestContext, axis: Axis, field: Field, value: Any) -> None:
    context.warn("unknown_level", f"No {axis} has {_shown(value)} for {field.name}.")


def _shown(value: Any) -> str:
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "an object"
    return json.dumps(value, ensure_ascii=False)[:60]


def _invalid(place: str, cause: str) -> Problem:
    return Problem(422, "invalid_request", f"{place}: {cause}.")


def text_bytes(texts: Ids) -> np.ndarray:
    """The bytes that each text takes in JSON, with its quotes and a comma."""
    added = _ESCAPE_BYTES[texts.text]
    escaped = np.flatnonzero(added)
    owners = np.searchsorted(texts.offsets, escaped, "right") - 1
    return np.diff(texts.offsets) + np.bincount(owners, added[escaped], len(texts)).astype(np.int64) + 3


def field_bytes(field: Field, count: int) -> int:
    """The most bytes that this field takes in JSON for `count` different ids, with its name each time."""
    if field not in _cell_bytes:
        levels = text_bytes(field.levels)
        levels = np.maximum(levels, NUMBER_BYTES) if field.kind == "number" else levels
        ends = np.append(0, np.cumsum(levels[field.codes]))
        _cell_bytes[field] = int(np.diff(ends[field.starts]).max(initial=0)), int(ends[-1])
    largest, total = _cell_bytes[field]
    return count * len(f'"{field.name}":null,'.encode()) + min(count * largest, total)
