"""What each kind of job does."""

from collections.abc import Callable
from typing import Any

from sqlalchemy import Row

from app.jobs.attempt import Attempt
from app.jobs.publication import publish
from app.jobs.recipes import to_refine_recipe, to_split, to_train_recipe
from app.models.store import load_served, load_version
from core import comparison, evaluation, pipeline
from core.update import update as update_version
from core.version import Version


def train(attempt: Attempt) -> None:
    data, recipe = attempt.data(), to_train_recipe(attempt.request)
    outcome = attempt.compute(lambda run: pipeline.train(data, recipe, attempt.request["refit"], run))
    publish(attempt, data, outcome)


def refine(attempt: Attempt) -> None:
    data, recipe = attempt.data(), to_refine_recipe(attempt.request)
    parent, refit = _parent(attempt)
    publish(
        attempt, data, attempt.compute(lambda run: pipeline.refine(data, parent, recipe, refit, run)), parent
    )


def update(attempt: Attempt) -> None:
    data = attempt.data()
    parent, refit = _parent(attempt)
    publish(attempt, data, attempt.compute(lambda run: update_version(data, parent, refit, run)), parent)


def evaluate(attempt: Attempt) -> None:
    version, source = _version(attempt), attempt.data().source
    model = attempt.patiently(lambda: load_served(attempt.database, version))
    metrics = evaluation.evaluate(model, source, attempt.run)  # A block at a time, so it needs no cluster.
    attempt.succeed(
        {"model": version.model, "version": version.number, "metrics": metrics} | _matrix(attempt)
    )


def compare(attempt: Attempt) -> None:
    data, request = attempt.data(), attempt.request
    recipes = {recipe["name"]: to_train_recipe(recipe) for recipe in request["recipes"]}
    split, seeds = to_split(request["split"]), request["seeds"]
    report = attempt.compute(lambda run: comparison.compare(data, recipes, split, seeds, run))
    attempt.succeed(report | _matrix(attempt))


def _version(attempt: Attempt) -> Row[Any]:
    assert attempt.version is not None, "an open job keeps its version from being deleted"
    return attempt.version


def _parent(attempt: Attempt) -> tuple[Version, bool]:
    """The version to start from, and whether to refit."""
    parent = attempt.patiently(lambda: load_version(attempt.database, _version(attempt)))
    return parent, parent.refitted if attempt.request["refit"] == "auto" else attempt.request["refit"]


def _matrix(attempt: Attempt) -> dict[str, Any]:
    return {"matrix": attempt.inputs["entries"].name, "revision": attempt.inputs["entries"].number}


TASKS: dict[str, Callable[[Attempt], None]] = {
    "train": train,
    "refine": refine,
    "update": update,
    "evaluate": evaluate,
    "compare": compare,
}
