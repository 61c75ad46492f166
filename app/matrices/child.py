"""The program of the child processes that serve heavy requests, one at a time."""

import logging
import pkgutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from app.errors import Problem, as_problem
from app.matrices.readers.options import ReadOptions
from app.matrices.readers.refusal import Refusal
from app.matrices.revisions import changes  # noqa: F401 (the first upload must not wait for it)
from app.matrices.revisions.summary import summarize
from app.matrices.revisions.uploads import read_entries
from app.processes.budget import memory_limit
from app.processes.child import Parent
from app.settings import PREFIX, Settings
from app.storage.database import open_database

LIMITS = {
    "unpacked_too_large": "max_unpacked_bytes",
    "line_too_long": "max_line_bytes",
    "id_too_long": "max_id_bytes",
    "too_many_entries": "max_memory_bytes",
}

logger = logging.getLogger(__name__)


class _WithoutPandas:
    """Arrow would import pandas wherever it is installed, which takes time and memory to no purpose."""

    def find_spec(self, name: str, *_: object, **__: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name=name)


def serve(parent: Parent) -> None:
    sys.meta_path.insert(0, _WithoutPandas())
    _warm_up(parent.settings)
    parent.reply()
    while True:
        parent.reply(_run(parent.settings, *parent.tasks.get()))


def _warm_up(settings: Settings) -> None:
    """Read a tiny file, which imports and loads all that a large one needs."""
    # A full disk or a tiny limit is for a real request to report.
    with suppress(OSError, Refusal), tempfile.TemporaryDirectory(dir=settings.temp_dir) as folder:
        path = Path(folder, "upload")
        path.write_text("row,column,value\n1,1,1\n1,2,2\n2,1,3\n")
        new = read_entries(path, ReadOptions.model_validate({}), settings)
        summarize(new.segment, new.value_range)
    open_database(settings.database_url)


def _run(settings: Settings, task: str, arguments: tuple[Any, ...]) -> Any:
    """Run the task named "module:function". Returns its result, or the `Problem` that stopped it."""
    try:
        return pkgutil.resolve_name(task)(open_database(settings.database_url), settings, *arguments)
    except Refusal as refusal:
        limit = _limit_behind(refusal, settings)
        return Problem(refusal.status, refusal.code, refusal.detail, refusal.line, **limit)
    except Exception as error:
        problem = as_problem(error)
        if problem is None:
            logger.exception("A request failed unexpectedly in a child process.", extra={"task": task})
            problem = Problem(500, "internal_error", "The server failed. Its log has the cause.")
        return problem


def _limit_behind(refusal: Refusal, settings: Settings) -> dict[str, Any]:
    """Return the name and value of the setting that caused a refusal, as members of the error's body."""
    if (name := LIMITS.get(refusal.code)) is None:
        return {}
    value = memory_limit(settings) if name == "max_memory_bytes" else int(getattr(settings, name))
    return {"limit": f"{PREFIX}{name.upper()}", "limit_value": value}
