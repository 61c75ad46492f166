"""What the client commands share: their connection, their files, and how they write for people.

Answers go to standard output, with `say`. Progress, warnings and errors go to standard error, with `note`.
A file named `-` is standard input or output.
"""

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TextIO

from rich.cells import cell_len

from app.client import Client, ServiceWarning
from app.client.connection import DEFAULT_URL
from app.client.files import Target
from app.client.progress import figure, harmless, write

# What a table shows where it has no value.
ABSENT = "-"
STANDARD = Path("-")
# Waiting for a job outlasts this long without the service.
SECONDS_OF_PATIENCE = 30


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
    """Write a table that is aligned by spaces and never wrapped, so a pipe gets one line for each row."""
    lines = [list(header), *([harmless(ABSENT if c is None else str(c)) for c in row] for row in rows)]
    widths = [max(map(cell_len, cells)) for cells in zip(*lines, strict=True)]
    for line in lines:
        tell("  ".join(c + " " * (w - cell_len(c)) for c, w in zip(line, widths, strict=True)).rstrip())


@contextmanager
def reading(path: Path) -> Iterator[BinaryIO]:
    if path == STANDARD:
        yield sys.stdin.buffer
        return
    with path.open("rb") as file:
        yield file


def target(path: Path) -> Target:
    return sys.stdout.buffer if path == STANDARD else path


def connect(url: str | None) -> Client:
    return Client(url or DEFAULT_URL, on_warning=warn, patience=SECONDS_OF_PATIENCE)
