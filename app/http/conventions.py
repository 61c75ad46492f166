"""The types that every request is built from."""

import hashlib
import unicodedata
from collections.abc import Sequence
from itertools import islice
from typing import Annotated, Any

from fastapi import Path
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetCoreSchemaHandler,
    PlainSerializer,
    WithJsonSchema,
    model_validator,
)
from pydantic_core import CoreSchema

from app.errors import Problem
from app.http.problems import FAULTS_SHOWN, NAME_PATTERN
from app.keys import caller_role
from app.settings import Settings

FLOAT32_MAX = 3.4028234663852886e38
INT32_MAX = 2**31 - 1
ID_SCHEMA = {"anyOf": [{"type": "string"}, {"type": "integer"}]}


def _stop_at_first_fault(schema: Any) -> None:
    """Set pydantic's `FailFast` on every collection of the schema, at any depth."""
    if isinstance(schema, dict):
        if schema.get("type") in ("list", "tuple", "set", "frozenset", "dict"):
            schema["fail_fast"] = True
        schema = [part for key, part in schema.items() if key not in ("default", "metadata")]
    if isinstance(schema, list | tuple):
        for part in schema:
            _stop_at_first_fault(part)


class Body(BaseModel):
    """A request body: no unknown field, no NaN, and no `true` or `"3"` where a number belongs.

    Pydantic would describe every fault, at a kilobyte each, and a body can have millions. So a list or a
    mapping is checked only up to its first fault, and a flood of unknown fields is one fault.
    """

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    @classmethod
    def __get_pydantic_core_schema__(
        cls, source: type[BaseModel], handler: GetCoreSchemaHandler
    ) -> CoreSchema:
        schema = handler(source)
        _stop_at_first_fault(schema)
        return schema

    @model_validator(mode="before")
    @classmethod
    def _refuse_a_flood_of_fields(cls, given: Any) -> Any:
        fields = cls.model_fields
        flooded = isinstance(given, dict) and len(given) > len(fields) + FAULTS_SHOWN
        if flooded and cls.model_config["extra"] == "forbid":
            unknown = islice((name[:60] for name in given if name not in fields), FAULTS_SHOWN)
            raise ValueError(f"unknown fields {', '.join(unknown)} and more, so check their spelling")
        return given


def _detail_for_caller(detail: str) -> str:
    return "A write key shows the details." if caller_role.get(None) == "read" else detail


def _fingerprint_for_caller(fingerprint: str) -> str:
    """A fingerprint is a sum over entries, so the difference of two would give away a single new entry."""
    is_reader = caller_role.get(None) == "read"
    return hashlib.sha256(fingerprint.encode()).hexdigest()[: len(fingerprint)] if is_reader else fingerprint


Fingerprint = Annotated[str, PlainSerializer(_fingerprint_for_caller)]


class Notice(BaseModel):
    """A warning or an error. One about stored things may quote them, so a read key gets only its code."""

    code: str
    detail: Annotated[str, PlainSerializer(_detail_for_caller)]


def clean_id(value: Any) -> str:
    """An id as it is stored: an integer's decimal text, or text trimmed and in NFC."""
    if type(value) is int:
        return str(value)
    if type(value) is not str:
        raise ValueError("an id must be text or a whole number")
    text = value.strip()
    if not text:
        raise ValueError("an id must not be blank")
    if text.isascii():
        return text
    try:
        text.encode()
    except UnicodeEncodeError:
        raise ValueError("an id must be valid Unicode") from None
    return unicodedata.normalize("NFC", text)


def clean_ids(values: Sequence[Any], field: str, settings: Settings) -> list[str]:
    """Clean each id and check its length. On a large batch this is far quicker than validating `list[Id]`."""
    try:
        texts = list(map(str.strip, values))
        plain = all(texts) and "".join(texts).isascii()
    except TypeError:
        plain = set(map(type, values)) == {int}
        texts = list(map(str, values)) if plain else []
    if not plain:
        texts = []
        for position, value in enumerate(values):
            try:
                texts.append(clean_id(value))
            except ValueError as error:
                raise Problem(422, "invalid_request", f"{field}[{position}]: {error}.") from None
    longest = max(map(len, texts if plain else map(str.encode, texts)), default=0)
    if longest > settings.max_id_bytes:
        raise settings.over_limit("max_id_bytes", f"An id in {field} is {longest} bytes long")
    return texts


Id = Annotated[str, BeforeValidator(clean_id), WithJsonSchema(ID_SCHEMA)]
RawIds = Annotated[list[Any], WithJsonSchema({"type": "array", "items": ID_SCHEMA})]
Value = Annotated[float, Field(ge=-FLOAT32_MAX, le=FLOAT32_MAX, allow_inf_nan=False)]
Name = Annotated[str, Field(pattern=NAME_PATTERN)]
Number = Annotated[int, Field(ge=1, le=INT32_MAX)]
NamePath = Annotated[str, Path(pattern=NAME_PATTERN, examples=["ratings"])]
NumberPath = Annotated[int, Path(ge=1, le=INT32_MAX, examples=[1])]
