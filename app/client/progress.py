"""Show long work as it goes: a bar in a terminal or a notebook, plain lines in a pipe."""

import shutil
import sys
import threading
import time
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TextIO

BAR_WIDTH = 24
NOTEBOOK_WIDTH = 100
SECONDS_BETWEEN_BARS = 0.2
SECONDS_BETWEEN_LINES = 2

# A function that shows progress. It takes a stage, the fraction that is done, and a remark.
Show = Callable[[str, float | None, str], object]


def silent(stage: str, fraction: float | None, remark: str) -> None:
    pass


def harmless(text: str) -> str:
    """Escape control characters: an id in someone's file must not be able to drive the terminal."""
    if text.isprintable():
        return text
    return "".join(repr(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs") else c for c in text)


def figure(value: float) -> str:
    """Format a measured number, such as an error."""
    return f"{value:.4f}" if 0.01 <= abs(value) < 1e7 or value == 0 else f"{value:.4g}"


def write(text: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
    stream.flush()


@contextmanager
def meter(lines: bool = True) -> Iterator[Show]:
    """Yield a function that shows progress. Without `lines`, it shows nothing in a pipe."""
    if _in_notebook():
        # A notebook paints standard error red.
        bar = _Bar(sys.stdout, NOTEBOOK_WIDTH)
    elif sys.stderr and sys.stderr.isatty():
        bar = _Bar(sys.stderr, shutil.get_terminal_size().columns - 1)
    else:
        yield _plain_lines() if lines and sys.stderr else silent
        return
    try:
        yield bar.show
    finally:
        bar.close()


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


class _Bar:
    """One line that is drawn over itself. A thread keeps its clock going while the service is silent."""

    def __init__(self, stream: TextIO, width: int) -> None:
        self._stream, self._width, self._drawn = stream, width, 0
        self._marks = "━─" if "utf" in (stream.encoding or "").lower() else "#-"
        self._start = time.monotonic()
        self._state: tuple[str, float | None, str] = ("", None, "")
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._keep_drawing, daemon=True)

    def show(self, stage: str, fraction: float | None, remark: str) -> None:
        self._state = stage, fraction, remark
        if self._thread.ident is None:
            self._draw()
            self._thread.start()

    def close(self) -> None:
        self._closed.set()
        if self._thread.is_alive():
            self._thread.join()
        if self._drawn:
            write(f"\r{' ' * self._drawn}\r", self._stream)

    def _keep_drawing(self) -> None:
        while not self._closed.wait(SECONDS_BETWEEN_BARS):
            self._draw()

    def _draw(self) -> None:
        stage, fraction, remark = self._state
        seconds = time.monotonic() - self._start
        if fraction is None:
            at = int(seconds / SECONDS_BETWEEN_BARS) % BAR_WIDTH
            lit = range(at, at + 4)
        else:
            lit = range(round(fraction * BAR_WIDTH))
        bar = "".join(self._marks[place not in lit] for place in range(BAR_WIDTH))
        line = harmless(
            f"{bar} {int(seconds // 60)}:{int(seconds % 60):02}  {_line(stage, fraction, remark)}"
        )
        line = line[: self._width].ljust(self._drawn)
        self._drawn = len(line)
        write(f"\r{line}", self._stream)


def _line(stage: str, fraction: float | None, remark: str) -> str:
    return "  ".join(filter(None, [stage, "" if fraction is None else f"{fraction:.0%}", remark]))


def _plain_lines() -> Show:
    last_stage, last_line, last_time = "", "", 0.0

    def show(stage: str, fraction: float | None, remark: str) -> None:
        nonlocal last_stage, last_line, last_time
        line = _line(stage, fraction, remark)
        due = line != last_line and time.monotonic() - last_time >= SECONDS_BETWEEN_LINES
        if stage != last_stage or due:
            write(f"{harmless(line)}\n", sys.stderr)
            last_stage, last_line, last_time = stage, line, time.monotonic()

    return show
