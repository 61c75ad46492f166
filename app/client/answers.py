"""Answers that are lists, and can become DataFrames."""

from collections.abc import Iterable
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
    def to_frame(self) -> "DataFrame":
        """A line for each. Nested fields get names such as `metrics.test.rmse`."""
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
        """Each attribute is a column, under its own name unless an item's field has that."""
        frame = super().to_frame() if self else need_pandas().DataFrame({"id": []}, dtype=str)
        short = {name: name.removeprefix("attributes.") for name in frame}
        return frame.rename(columns={name: own for name, own in short.items() if own not in short})


class Predictions(list[float]):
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
        """With the ids as they were given."""
        bounds = {} if self.lower is None else {"lower": self.lower, "upper": self.upper}
        return need_pandas().DataFrame({**self._ids, "value": list(self), **bounds, "basis": self.basis})
