"""Attributes in questions and answers: `where`, `include`, and those of an id that is folded in."""

import json
import math
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import date
from functools import partial
from typing import Any

import numpy as np

from app.errors import Problem
from app.matrices.readers.text.dates import in_years, is_any_date
from app.models.queries.inquiry import Inquiry
from app.models.queries.sizes import NUMBER_BYTES, field_bytes, text_bytes
from core.attributes import Attributes, Field
from core.entries import contains
from core.queries import filters
from core.queries.sides import AXES, Axis

# Fields that a refusal lists.
FIELDS_SHOWN = 20
# A larger whole number may not be what its float says.
EXACT = 2**53


def allowed(inquiry: Inquiry, axis: Axis, where: Mapping[str, Any]) -> np.ndarray | None:
    """Whether each id meets every condition. None if there is no condition."""
    side, kept = inquiry.served.described(axis), None
    for name, condition in where.items():
        field = _field(inquiry, axis, side.attributes, name, "where")
        levels = _levels(inquiry, axis, field, condition)
        owners = inquiry.served.derived(("owners", axis, field.name), partial(filters.owners, side, field))
        having = filters.having(side, field, owners, levels)
        kept = having if kept is None else kept & having
    return kept


def _levels(inquiry: Inquiry, axis: Axis, field: Field, condition: Any) -> np.ndarray:
    place = f"where.{field.name}"
    if isinstance(condition, dict):
        if field.kind != "number":
            raise _invalid(place, "only numbers and dates can be compared; give a text, or a list of them")
        if not condition or condition.keys() - filters.COMPARISONS.keys():
            raise _invalid(place, f"a range takes one or more of {', '.join(filters.COMPARISONS)}")
        return filters.levels_within(field, {key: _number(one, place) for key, one in condition.items()})
    given = _listed(inquiry, condition, place)
    if field.kind == "number":
        levels, found = filters.levels_equal(field, [_number(one, place) for one in given])
    else:
        levels, found = filters.levels_named(field, [_text(one, place) for one in given])
    if not found.all():
        _warn_of_level(inquiry, axis, field, given[int(np.argmin(found))])
    return levels


class Describer:
    """Makes the items of lists of one side, with the fields in `include`."""

    def __init__(self, inquiry: Inquiry, axis: Axis, include: Sequence[str]) -> None:
        self.side, self.guessed = inquiry.served.described(axis), inquiry.served.guessed(axis)
        self.fields = [
            _field(inquiry, axis, self.side.attributes, name, "include") for name in dict.fromkeys(include)
        ]
        trained = inquiry.served.trained
        ids = trained.model.sides[AXES.index(axis)].ids
        self._id_bytes = trained.derived(("longest id", axis), lambda: int(text_bytes(ids).max()))

    def most_bytes(self, count: int, numbers: int) -> int:
        """The most that the items of so many different ids take in JSON, with so many numbers each."""
        frame = '{"id":},' + ',"attributes":{}' * bool(self.fields)
        frame += ',"basis":"attributes"' * bool(len(self.guessed))
        cells = sum(field_bytes(field, count) for field in self.fields)
        return count * (len(frame) + self._id_bytes + numbers * NUMBER_BYTES) + cells

    def items(self, positions: np.ndarray, columns: dict[str, list[Any]]) -> list[dict[str, Any]]:
        """Each has its id, and its element of each of `columns`."""
        columns = {"id": self.side.ids.texts(positions), **columns}
        if self.fields and self.side.attributes:
            lines = self.side.attributes.ids.find_hashes(self.side.ids.hashes[positions])
            columns["attributes"] = _records({field.name: _cells(field, lines) for field in self.fields})
        return _records(columns)

    def listed(self, positions: np.ndarray, columns: dict[str, list[Any]]) -> list[dict[str, Any]]:
        """The same, with a mark on those that have no entries."""
        items = self.items(positions, columns)
        for place in np.flatnonzero(contains(self.guessed, positions)):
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
    if "-" in text and is_any_date(text):
        return text
    return int(number) if number.is_integer() and abs(number) <= EXACT else number


def given_attributes(inquiry: Inquiry, axis: Axis, given: Mapping[str, Any]) -> Attributes | None:
    """A table of one line, or None if all is blank."""
    fields, trained = [], inquiry.side(axis).attributes
    for name, value in given.items():
        field, place = _field(inquiry, axis, trained, name, "attributes"), f"attributes.{name}"
        if value is None or value in ("", []):
            continue
        if field.kind == "number":
            fields.append(Field.of(field.name, "number", [[""]], {"": _number(value, place)}))
            continue
        if field.kind == "tags" and isinstance(value, str):
            value = value.split("|")
        values = _listed(inquiry, value, place) if field.kind == "tags" else [value]
        texts = [_text(one, place) for one in values]
        found = filters.levels_named(field, texts)[1]
        if field.kind != "label" and not found.all() and not _is_hidden(inquiry, axis, field):
            _warn_of_level(inquiry, axis, field, texts[int(np.argmin(found))])
        fields.append(Field.of(field.name, field.kind, [list(dict.fromkeys(texts))]))
    return Attributes.of([""], fields) if fields else None


def _field(inquiry: Inquiry, axis: Axis, attributes: Attributes | None, name: str, place: str) -> Field:
    is_matrix = inquiry.served.overlay is not None and place != "attributes"
    owner = "the matrix" if is_matrix else f"version {inquiry.served.number}"
    if attributes is None:
        remedy = "Give it some" if is_matrix else "Give the matrix some, then train or update"
        cause = f"{owner} has no attributes of {axis}s. {remedy}"
        raise Problem(422, "unknown_attribute", f"{place}: {cause}.")
    for field in attributes.fields:
        if field.name == name:
            _check_access(inquiry, axis, field, place)
            return field
    names = ", ".join(field.name for field in attributes.fields[:FIELDS_SHOWN])
    more = " and more" if len(attributes.fields) > FIELDS_SHOWN else ""
    detail = f"{place}: the {axis}s of {owner} have no attribute {name[:60]!r}. They have {names}{more}."
    raise Problem(422, "unknown_attribute", detail)


def _is_hidden(inquiry: Inquiry, axis: Axis, field: Field) -> bool:
    return inquiry.role == "read" and axis == "row" and not field.public


def _check_access(inquiry: Inquiry, axis: Axis, field: Field, place: str) -> None:
    """A visitor's own attributes are no secret, unless trying some would reproduce a stored row's answers."""
    if not _is_hidden(inquiry, axis, field):
        return
    cause = f"the rows' attribute {field.name!r} is private"
    if place == "attributes":
        if not len(inquiry.served.trained.guessed(axis)):
            return
        cause += ", and fold-in would reveal it for the rows that have no entries"
    remedy = "Use a write key, or upload it with `public=true` and update the model"
    raise Problem(403, "private_attribute", f"{place}: {cause}. {remedy}.")


def _listed(inquiry: Inquiry, given: Any, place: str) -> list[Any]:
    values = given if isinstance(given, list) else [given]
    if len(values) > inquiry.settings.max_batch_pairs:
        raise inquiry.settings.over_limit("max_batch_pairs", f"There are {len(values)} values in {place}")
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


def _warn_of_level(inquiry: Inquiry, axis: Axis, field: Field, value: Any) -> None:
    inquiry.warn("unknown_level", f"No {axis} has {_shown(value)} for {field.name}.")


def _shown(value: Any) -> str:
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "an object"
    return json.dumps(value, ensure_ascii=False)[:60]


def _invalid(place: str, cause: str) -> Problem:
    return Problem(422, "invalid_request", f"{place}: {cause}.")
