"""Text for people. Answers go to standard output; progress, warnings and errors to standard error."""

import json
import sys
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, TextIO

from rich.cells import cell_len

ABSENT = "-"


def harmless(text: str) -> str:
    """Escape control characters: an id in someone's file must not be able to drive the terminal."""
    if text.isprintable():
        return text
    return "".join(repr(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs") else c for c in text)


def _write(text: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    print(harmless(text).encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def say(text: str = "") -> None:
    _write(text, sys.stdout)


def note(text: str) -> None:
    _write(text, sys.stderr)


def say_json(answer: Any) -> None:
    print(json.dumps(answer, indent=2 if sys.stdout.isatty() else None))


def warn(warnings: Iterable[dict[str, Any]]) -> None:
    for warning in warnings:
        note(f"warning: {warning['detail']}")


def number(value: float | None) -> str:
    if value is None:
        return ABSENT
    return f"{value:.4f}" if 0.01 <= abs(value) < 1e7 or value == 0 else f"{value:.4g}"


def plural(amount: int, one: str, many: str = "") -> str:
    return f"{amount:,} {one if amount == 1 else many or one + 's'}"


def say_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Aligned by spaces alone and never wrapped, so that a pipe gets one line for each row."""
    lines = [list(header), *([harmless(ABSENT if c is None else str(c)) for c in row] for row in rows)]
    widths = [max(map(cell_len, cells)) for cells in zip(*lines, strict=True)]
    for line in lines:
        say("  ".join(c + " " * (w - cell_len(c)) for c, w in zip(line, widths, strict=True)).rstrip())
