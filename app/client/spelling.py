"""Python's, NumPy's and pandas' values as the service spells them."""

import json
import sys
from collections.abc import Iterable, Mapping
from datetime import date, datetime, timezone
from typing import Any

from .answers import Json
from .errors import misuse


def given(**fields: Any) -> Json:
    """Leave out what was not set, so that the service's defaults are the only ones."""
    return {name: value for name, value in fields.items() if value is not None}


def is_a(value: Any, module: str, *classes: str) -> bool:
    """`isinstance`, without importing a library that the caller has not."""
    found = sys.modules.get(module)
    return found is not None and isinstance(value, tuple(getattr(found, name) for name in classes))


def is_many(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def is_blank(value: Any) -> bool:
    return value is None or type(value).__name__ == "NAType" or bool(value != value)


def text_of(value: Any) -> str:
    """The one spelling of an id or a cell, so that what is asked for matches what was uploaded."""
    if isinstance(value, str):
        return value
    if is_a(value, "numpy", "datetime64"):
        value = value.astype("datetime64[us]").item()
    if isinstance(value, datetime):
        utc = value.astimezone(timezone.utc).replace(tzinfo=None) if value.tzinfo else value
        return f"{utc.date()}T{utc.time()}Z".removesuffix("T00:00:00Z")
    if isinstance(value, float) or is_a(value, "numpy", "floating"):
        # A column of whole numbers becomes floats as soon as it has had a blank.
        return str(int(value)) if value.is_integer() and abs(value) <= 2**53 else str(value)
    return "|".join(map(text_of, value)) if is_many(value) else str(value)


def id_of(value: Any) -> str:
    if type(value) is str or type(value) is int:
        return str(value)
    if is_many(value) or is_blank(value):
        raise misuse(f"{value!r:.60} is not an id.")
    return text_of(value)


def listed(values: Any) -> list[Any]:
    """One value or many, as a list. NumPy's own `tolist` would turn times into numbers."""
    if not is_many(values):
        return [values]
    is_plain = getattr(getattr(values, "dtype", None), "kind", "M") != "M"
    return values.tolist() if is_plain else list(values)


def ids_of(values: Any) -> list[str]:
    return list(map(id_of, listed(values)))


def query_of(options: Mapping[str, Any]) -> Json:
    def spelled(value: Any) -> Any:
        return value if isinstance(value, bool) else text_of(value)

    return {name: list(map(spelled, listed(value))) for name, value in given(**options).items()}


def json_of(body: Any) -> bytes:
    def plain(value: Any) -> Any:
        if isinstance(value, date) or is_a(value, "numpy", "datetime64"):
            return text_of(value)
        if isinstance(value, Mapping) or is_a(value, "pandas", "Series"):
            return {text_of(key): each for key, each in value.items()}
        if is_many(value):
            return listed(value)
        if is_a(value, "numpy", "generic"):
            return value.item()
        if hasattr(value, "__float__"):
            return float(value)
        raise misuse(f"A {type(value).__name__} cannot be sent as JSON.")

    return json.dumps(body, default=plain, separators=(",", ":")).encode()
