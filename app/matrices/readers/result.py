"""What a reader hands back."""

from dataclasses import dataclass, field
from typing import Any, TypedDict

import numpy as np

from app.matrices.readers.options import Kind
from app.matrices.readers.refusal import Refusal

# A download of interactions carries this, so that its values upload again as counts.
COUNTS_MARK = "a2bas:interactions"


class ReadWarning(TypedDict):
    code: str
    detail: str
    count: int


@dataclass
class Reading:
    """A file's entries in its own order. `rows` and `columns` index the ids; a pair may repeat."""

    row_ids: list[str]
    column_ids: list[str]
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    read_as: dict[str, Any] = field(default_factory=dict)
    warnings: list[ReadWarning] = field(default_factory=list)
    kind: Kind = "values"
    corner: str | None = None
    blank_rows: list[str] = field(default_factory=list)
    blank_columns: list[str] = field(default_factory=list)
    # Milliseconds since 1970 for each entry, as int64, or `core.entries.NO_TIME`.
    times: np.ndarray | None = None

    @property
    def index_base(self) -> int | None:
        """0 or 1 where the ids are positions that the format implies, None where the file spells them."""
        return self.read_as.get("index_base")


def warning(code: str, detail: str, count: int = 1) -> ReadWarning:
    return {"code": code, "detail": detail, "count": count}


def counted(count: int, one: str, many: str | None = None) -> str:
    return f"{count} {one if count == 1 else many or one + 's'}"


def duplicates_warning(count: int, policy: str) -> ReadWarning:
    which = f"the {policy} value" if policy in ("last", "first", "latest") else f"the {policy} of the values"
    detail = (
        f"{counted(count, 'entry', 'entries')} repeated an earlier pair; kept {which} (see `duplicates`)."
    )
    return warning("duplicates", detail, count)


def check_index_base(stored: int | None, added: int | None) -> None:
    if stored is not None and added is not None and stored != added:
        raise Refusal(
            "index_base_mismatch",
            f"The matrix has {stored}-based indices and this file has {added}-based ones, so every entry "
            "would land one row and one column off. Send it in the matrix's own format, or as triples.",
        )
