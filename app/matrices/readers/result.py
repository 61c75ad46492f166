"""What a reader hands back."""

from dataclasses import dataclass, field
from typing import Any, TypedDict

import numpy as np

from app.matrices.readers.options import Kind


class ReadWarning(TypedDict):
    code: str
    detail: str
    count: int


@dataclass
class FileEntries:
    """A file's entries in its own order. `rows` and `columns` index the ids; a pair may repeat."""

    row_ids: list[str]
    column_ids: list[str]
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    kind: Kind = "values"
    # Milliseconds since 1970 for each entry, as int64, or `core.entries.NO_TIME`.
    times: np.ndarray | None = None
    # The names of the actions, where an empty one is none, and each entry's index among them.
    actions: tuple[list[str], np.ndarray] | None = None
    # Whether each line stands for both directions of its pair. Both sides then have the same ids.
    symmetric: bool = False
    corner: str | None = None
    blank_rows: list[str] = field(default_factory=list)
    blank_columns: list[str] = field(default_factory=list)
    read_as: dict[str, Any] = field(default_factory=dict)
    warnings: list[ReadWarning] = field(default_factory=list)

    @property
    def index_base(self) -> int | None:
        """0 or 1 where the ids are positions that the format implies, None where the file spells them."""
        return self.read_as.get("index_base")


def warning(code: str, detail: str, count: int = 1) -> ReadWarning:
    return {"code": code, "detail": detail, "count": count}


def counted(count: int, one: str, many: str | None = None) -> str:
    return f"{count} {one if count == 1 else many or one + 's'}"
