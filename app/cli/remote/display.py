"""Text for people. Answers go to standard output; progress, warnings and errors to standard error."""

import json
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TextIO

from rich.cells import cell_len

from app.client import ServiceWarning
from app.client.progress import figure, harmless, write

ABSENT = "-"


def _write(text: str, stream: TextIO) -> None:
    write(f"{harmless(text)}\n", stream)


def say(text: str = "") -> None:
    _write(text, sys.stdout)


def note(text: str) -> None:
    _write(text, sys.stderr)


def say_json(answer: Any) -> None:
    print(json.dumps(answer, indent=2 if sys.stdout.isatty() else None))


def warn(warning: ServiceWarning) -> None:
    note(f"warning: {warning.detail}")


def number(value: float | None) -> str:
    return ABSENT if value is None else figure(value)


def plural(amount: float, one: str, many: str = "") -> str:
    return f"{amount:,.15g} {one if amount == 1 else many or one + 's'}"


def say_table(
    header: Sequence[str], rows: Iterable[Sequence[Any]], tell: Callable[[str], None] = say
) -> None:
    """Aligned by spaces alone and never wrapped, so that a pipe gets one line for each row."""
    lines = [list(header), *([harmless(ABSENT if c is None else str(c)) for c in row] for row in rows)]
    widths = [max(map(cell_len, cells)) for cells in zip(*lines, strict=True)]
    for line in lines:
        tell("  ".join(c + " " * (w - cell_len(c)) for c, w in zip(line, widths, strict=True)).rstrip())
