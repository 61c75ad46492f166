"""Work that a thread repeats in the background."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from app.errors import as_problem, is_database_down

logger = logging.getLogger(__name__)


@contextmanager
def repeating(name: str, seconds: float, task: Callable[[], None]) -> Iterator[Callable[[], None]]:
    """Run `task` every `seconds` while the block lasts, whatever it raises. Gives a way to run it sooner."""
    stopped, due = threading.Event(), threading.Event()

    def repeat() -> None:
        while True:
            due.wait(seconds)
            due.clear()
            if stopped.is_set():
                return
            try:
                task()
            except Exception as error:
                log_failure(name, error)

    threading.Thread(target=repeat, name=name, daemon=True).start()
    try:
        yield due.set
    finally:
        stopped.set()
        due.set()


def log_failure(name: str, error: Exception) -> None:
    """Log the failure of a background task, unless the database is down, which is logged once elsewhere."""
    if not is_database_down(error):
        problem = as_problem(error)
        logger.error(f"The {name} failed. {problem or ''}", exc_info=problem is None)
