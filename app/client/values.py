"""Converting values: Python's, NumPy's and pandas' into requests, and answers into lists and DataFrames."""

import json
import sys
from collections.abc import Iterable, Mapping
from datetime import date, datetime, timezone
from typing import TYPE_CHECKING, Any

from .errors import misuse

if TYPE_CHECKING:
    from pandas import DataFrame

Json = dict[str, Any]


def need_pandas() -> Any:
    try:
        import pandas
    except ImportError:
        raise misuse("A DataFrame needs pandas. Install it, or name a file to write to.") from None
    return pandas


class Records(list[Json]):
    """A list of JSON objects."""

    def to_frame(self) -> "DataFrame":
        """Return a line for each object. Nested fields get names such as `metrics.test.rmse`."""
        return need_pandas().json_normalize(list(self))


class Items(Records):
    """The items of a list, best first. Of several lists, each item also has its `row` or `column`."""

    def __init__(self, answer: Json) -> None:
        super().__init__(
            {side: each[side] for side in ("row", "column") if side in each} | item
            for each in answer.get("lists") or [{"items": answer.get("items", [])}]
            for item in each["items"]
        )
        self.answer = answer
        self.version: int = answer["version"]
        self.basis: str | None = answer.get("basis")

    def to_frame(self) -> "DataFrame":
        """Return a line for each item. An attribute has its own name, unless an item's field has that."""
        frame = super().to_frame() if self else need_pandas().DataFrame({"id": []}, dtype=str)
        short = {name: name.removeprefix("attributes.") for name in frame}
        return frame.rename(columns={name: own for name, own in short.items() if own not in short})


class PredictionList(list[float]):
    """The values, in the order asked for. `lower` and `upper` are None unless `interval` was given."""

    def __init__(self, answer: Json, **ids: Iterable[Any]) -> None:
        super().__init__(answer["values"])
        self.answer = answer
        self.version: int = answer["version"]
        self.basis: list[str] = answer["basis"]
        self.lower: list[float] | None = answer.get("lower")
        self.upper: list[float] | None = answer.get("upper")
        self._ids = ids

    def to_frame(self) -> "DataFrame":
        """Return a line for each pair, with the ids as they were given."""
        bounds = {} if self.lower is None else {"lower": self.lower, "upper": self.upper}
        return need_pandas().DataFrame({**self._ids, "value": list(self), **bounds, "basis": self.basis})


def given(**fields: Any) -> Json:
    """Return the fields that are not None, so that the service's defaults apply to the rest."""
    return {name: value for name, value in fields.items() if value is not None}


def is_a(value: Any, module: str, *classes: str) -> bool:
    """Check a type as `isinstance` does, without importing a library that the caller has not."""
    found = sys.modules.get(module)
    return found is not None and isinstance(value, tuple(getattr(found, name) for name in classes))


def is_many(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def is_blank(value: Any) -> bool:
    return value is None or type(value).__name__ == "NAType" or bool(value != value)


def text_of(value: Any) -> str:
    """Return an id or a cell as text. Uploads and queries both use this, so that their ids match."""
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
    """Return one value or many as a list. NumPy's own `tolist` would turn times into numbers."""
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
