"""Whether a job will fit in memory, judged before it starts."""

from collections.abc import Mapping
from typing import Any

from app.errors import Problem
from app.jobs.recipes import to_refine_recipe, to_train_recipe
from app.matrices.store import Revision
from app.processes.memory import memory_limit
from app.settings import MIB, Settings
from core.learning.memory import estimate_bytes

# With no limit set, this share of the machine is for jobs. The rest is for serving.
JOBS_SHARE = 0.85


def memory_share(settings: Settings, workers: int = 1) -> int:
    """The resident bytes that one job's process may reach."""
    limit = memory_limit(settings)
    return int(limit if settings.max_memory_bytes else limit * JOBS_SHARE) // max(workers, 1)


def needed_bytes(
    settings: Settings,
    kind: str,
    request: Mapping[str, Any],
    revision: Revision,
    parent: Mapping[str, Any] | None,
) -> int:
    """Above an idle process. `parent` is the manifest of the version that the job starts from."""
    if kind == "evaluate":
        return 0  # It holds one block of entries at a time, and a model that is small enough to serve.
    if parent is None:
        recipes = [to_train_recipe(recipe) for recipe in request.get("recipes", [request])]
        plans = [(recipe, [recipe.refine] if recipe.refine else []) for recipe in recipes]
    else:
        refinements = [request] if kind == "refine" else parent["refinements"]
        plans = [(to_train_recipe(parent["training"]), [to_refine_recipe(each) for each in refinements])]
    size = (revision.rows, revision.columns, revision.entries)
    return max(estimate_bytes(*size, *plan, on_cluster=bool(settings.dask_scheduler)) for plan in plans)


def too_large(needed: int, share: int) -> Problem:
    detail = f"The job needs about {needed // MIB} MiB, and {_limit(share)}. {_ADVICE}"
    return Problem(413, "limit_exceeded", detail, limit="A2BAS_MAX_MEMORY_BYTES", limit_value=share)


def outgrown(resident: int, share: int) -> str:
    return f"The job was stopped at {resident // MIB} MiB, as {_limit(share)}. {_ADVICE}"


def _limit(share: int) -> str:
    return f"its share of the limit A2BAS_MAX_MEMORY_BYTES is {share} ({share // MIB} MiB)"


_ADVICE = "Use fewer factors, allow more memory, or train on a cluster."
