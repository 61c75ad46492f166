"""The errors of a finished model on a matrix, for jobs, comparisons and `core.evaluation` alike."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from core.entries import Entries, Source, concatenate, contains
from core.ids import SHARDS
from core.metrics import Errors
from core.model import Model
from core.queries.cold_start import attribute_only
from core.run import Progress, Run


def evaluate(
    model: Model,
    part: Source,
    groups: Sequence[str] = ("all",),
    relative: bool = False,
    run: Run | None = None,
) -> list[Errors]:
    """Return the errors of each group of the part's entries.

    The groups are `all`; `known`, whose row and column the model has; the `cold` rest; and `attributes`, the
    known ones where an id has attributes but no entries. `relative` adds the relative error to a model with
    no transform. With `run`, blocks are scored on its threads and progress is reported.
    """
    likelihood = model.likelihood.as_transformed() if relative else model.likelihood
    untrained = [attribute_only(side) for side in model.sides] if "attributes" in groups else []

    def sums(entries: Entries) -> list[Errors]:
        rows, columns, values = entries
        estimates, known = model.predict(rows, columns), (rows >= 0) & (columns >= 0)
        members: dict[str, Any] = {"all": slice(None), "known": known, "cold": ~known}
        if untrained:
            members["attributes"] = known & (contains(untrained[0], rows) | contains(untrained[1], columns))
        chosen = (members[group] for group in groups)
        return [
            Errors.between(estimates[k], values[k], likelihood.least(columns[k]), likelihood.binary)
            for k in chosen
        ]

    if run is None:
        found = [sums(shard) for shard in map(shard_reader(model, part), range(SHARDS))]
    else:
        translate = translator(model, part)
        found = map_blocks(lambda i, j: sums(translate(part.block(i, j))), run, "evaluate")
    return list(map(Errors.total, zip(*found, strict=True)))


def positions_in(model: Model, source: Source) -> tuple[np.ndarray, np.ndarray]:
    """Find the model's position of each of the source's rows and columns. An unknown id has −1."""
    rows, columns = model.rows.ids, model.columns.ids
    return rows.find_hashes(source.rows.hashes), columns.find_hashes(source.columns.hashes)


def translator(model: Model, source: Source) -> Callable[[Entries], Entries]:
    """Return a function that gives entries of the source the model's positions."""
    rows, columns = positions_in(model, source)
    return lambda entries: Entries(rows[entries.rows], columns[entries.columns], entries.values)


def shard_reader(model: Model, source: Source) -> Callable[[int], Entries]:
    """Return a function that reads a shard of the source's rows, with the model's positions."""
    translate = translator(model, source)
    return lambda shard: translate(concatenate([source.block(shard, j) for j in range(SHARDS)]))


def map_blocks(work: Callable[[int, int], Any], run: Run, stage: str | None) -> list[Any]:
    """Call `work` for every block on the run's threads, and report progress if a `stage` is named."""
    results: list[Any] = []
    with ThreadPoolExecutor(run.threads) as pool:
        for i in range(SHARDS):
            run.check()
            results.extend(pool.map(work, [i] * SHARDS, range(SHARDS)))
            if stage:
                run.report(Progress(stage, i + 1, (i + 1) / SHARDS))
    return results
