"""What one read carries along: its options and limits, what is known already, and what it has to report."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from app.matrices.readers.options import ReadLimits, ReadOptions
from app.matrices.readers.refusal import Refusal, at_line, shown
from app.matrices.readers.result import ReadWarning, warning
from core.table import TableField

# Stands for a warning's final count in its detail. Quoted text never holds it.
COUNT = "\0"


@dataclass(frozen=True)
class Known:
    """What is known of the matrix or version that a file is for. It settles what the file leaves open."""

    # How the upload was read.
    read_as: Mapping[str, Any] = field(default_factory=dict)
    # A table's fields, whose names show a header, and the position that its next line takes.
    fields: Sequence[TableField] = ()
    next_line: int = 0
    # A value within this range is no new marker.
    value_range: tuple[float, float] | None = None
    # A line that starts with a known id is no header.
    is_id: Callable[[str], bool] = lambda _: False
    # Whether the options name the fields, so that the file needs no header.
    has_names: bool = False
    is_column: Callable[[str], bool] = lambda _: False


@dataclass
class Context:
    options: ReadOptions
    limits: ReadLimits
    known: Known = field(default_factory=Known)
    # Then an archive's or a workbook's `ratings` is the one to read.
    seeks_entries: bool = True
    read_as: dict[str, Any] = field(default_factory=lambda: {"format": None})
    # Those of the markers that some cell matched.
    used_markers: set[str] = field(default_factory=set)
    _warnings: dict[tuple[str, str], ReadWarning] = field(default_factory=dict)

    def warn(self, code: str, detail: str, count: int = 1, about: str = "") -> None:
        """Add to the count of a warning. The first `detail` for each `about` stays."""
        if count:
            self._warnings.setdefault((code, about), warning(code, detail, 0))["count"] += int(count)

    def warnings(self) -> list[ReadWarning]:
        return [
            warning(own["code"], own["detail"].replace(COUNT, str(own["count"])), own["count"])
            for own in self._warnings.values()
        ]

    def skip(self, kind: str, count: int = 1) -> None:
        """Count lines that are surely no data, such as titles. They are not quoted, as they may hold ids."""
        if count:
            skipped = self.read_as.setdefault("skipped_lines", {})
            skipped[kind] = skipped.get(kind, 0) + int(count)

    def reject(self, code: str, cause: str, line: int | None, text: str, count: int = 1) -> None:
        """Refuse the file for a bad line, or count it and `count - 1` more if told to skip them."""
        if self.options.on_bad_line == "error":
            advice = "To pass over such lines, set `on_bad_line=skip`."
            raise at_line(code, f"{cause} {advice} In: {shown(text)}.", line)
        first = at_line(code, f"{cause} In: {shown(text)}.", line).detail
        self.warn("bad_lines", f"Bad lines skipped: {COUNT}. The first: {first}", count)

    def check_size(self, count: int, noun: str = "entries", to_an_entry: float = 1) -> None:
        """Refuse more things than memory holds. `to_an_entry` of them take as much of it as an entry does."""
        if count > (most := int(self.limits.entries * to_an_entry)):
            detail = f"The file has {count} {noun} or more; memory holds {most} (A2BAS_MAX_MEMORY_BYTES)."
            raise Refusal("too_many_entries", detail, status=413)

    def nothing_read(self) -> Refusal:
        skipped = " ".join(each["detail"] for each in self.warnings())
        return Refusal("no_entries", f"The file holds no known value. {skipped}".strip())
