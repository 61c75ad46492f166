"""What one read carries along: its options, its limits, and what it has skipped so far."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from app.matrices.readers.options import Kind, ReadLimits, ReadOptions
from app.matrices.readers.refusal import Refusal, at_line, shown, too_many_entries
from app.matrices.readers.result import ReadWarning, warning

# From a record's position in its batch to its line number and text. Called only to report a fault.
Locate = Callable[[int], tuple[int | None, str]]

_COUNTED_WARNINGS = {
    "missing_values": "Values that were empty or marked as missing, and so skipped: {count}.",
    "bad_lines": "Bad lines skipped: {count}. The first: {first}",
    "comment_lines": "Lines skipped as comments: {count}. The first: {first}.",
    "comment_like_entries": "Lines that start with # or % but hold data, and were kept: {count}. "
    "The first: {first}. Remove them if they are meant as comments.",
    "title_lines": "Lines above the table, skipped as a title: {count}. The first: {first}.",
    "label_lines": "Lines below the header, skipped as labels: {count}. The first: {first}.",
    "total_lines": "Lines skipped as sums of the others: {count}. The first: {first}.",
    "empty_grid_rows": "Lines of delimiters alone, each counted as a row with no entries: {count}.",
    "empty_lists": "Lines with a row id and no column, and so skipped: {count}. The first: {first}.",
    "multiline_ids": "Some ids hold a line break, such as {first}. Check for a stray quote.",
    "unreadable_times": "Entries kept with no time, as theirs is unreadable: {count}. The first: {first}. "
    "To read no times, set `time_field=none`.",
    "missing_times": "Entries kept with no time, as theirs is blank: {count}.",
    "float_ids": "Ids are written as floats, such as {first}. They are text, and are found only so spelt.",
    "ignored_keys": "Keys beside `entries` that were ignored: {count}. The first: {first}.",
}
_LISTS = " If each line is a row id and then its column ids, set `layout=lists`."


@dataclass(frozen=True)
class Fault:
    """What is wrong with the record at `position` of a batch."""

    position: int
    code: str
    cause: str
    status: int = 422


@dataclass
class Context:
    options: ReadOptions
    limits: ReadLimits
    read_as: dict[str, Any] = field(default_factory=dict)
    kind: Kind = "values"
    # Then an archive's or a workbook's `ratings` is the one to read.
    seeks_entries: bool = True
    # Those of `options.missing` that some cell matched.
    used_markers: set[str] = field(default_factory=set)
    # For each batch in which float32 changed a written digit: of how many values, and the first of them.
    rounded: list[tuple[int, float]] = field(default_factory=list)
    _warnings: list[ReadWarning] = field(default_factory=list)
    _counts: Counter[str] = field(default_factory=Counter)
    _firsts: dict[str, str] = field(default_factory=dict)

    @property
    def formats(self) -> str:
        """Those that would do."""
        if self.seeks_entries:
            return "delimited text, JSON, Matrix Market, Parquet, Arrow, xlsx or npz"
        return "delimited text, JSON, Parquet, Arrow or xlsx"

    def warn(self, code: str, detail: str, count: int = 1) -> None:
        self._warnings.append(warning(code, detail, count))

    def note(self, code: str, count: int = 1, first: str = "") -> None:
        if count:
            self._counts[code] += count
            self._firsts.setdefault(code, first)

    def reject(self, fault: Fault, locate: Locate, count: int = 1) -> None:
        """Refuse the file for a bad line, or count it and `count - 1` more if told to skip them."""
        skip = self.options.on_bad_line == "skip" and fault.status == 422
        if skip and "bad_lines" in self._firsts:
            self.note("bad_lines", count)
            return
        line, text = locate(fault.position)
        advice = "" if skip or fault.status != 422 else " To pass over such lines, set `on_bad_line=skip`."
        refusal = at_line(fault.code, f"{fault.cause}{advice} In: {shown(text)}.", line, fault.status)
        if not skip:
            raise refusal
        self.note("bad_lines", count, refusal.detail)

    def check_entries(self, count: int, noun: str = "entries") -> None:
        if count > self.limits.entries:
            raise too_many_entries(count, self.limits.entries, noun)

    def nothing_read(self) -> Refusal:
        skipped = " ".join(each["detail"] for each in self.warnings())
        return Refusal("no_entries", f"The file holds no known value. {skipped}".strip())

    def warnings(self) -> list[ReadWarning]:
        counted_warnings = [
            warning(code, _COUNTED_WARNINGS[code].format(count=count, first=self._firsts[code]), count)
            for code, count in self._counts.items()
        ]
        return self._warnings + counted_warnings


def wrong_width(position: int, found: int, expected: int) -> Fault:
    cause = f"expected {expected} fields and found {found}."
    # One field more or fewer is far more often a slip.
    advice = _LISTS if abs(found - expected) > 1 else ""
    if found < expected:
        return Fault(position, "short_line", cause + advice)
    return Fault(position, "long_line", f"{cause} Quote a field that holds the delimiter.{advice}")
