"""A job's stages again on later entries: on all before the test, to report, and on all, to serve."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from core.entries import Source
from core.executor.protocol import Executor
from core.ids import SHARDS, Ids
from core.learning.assembly import build_model
from core.learning.baseline import fit_baseline
from core.learning.loop import Stage
from core.learning.placing import placed_version
from core.learning.prepared import MIN_VALIDATION, standardised
from core.learning.preparing import plain_baseline, prepare
from core.learning.stages import StageResult
from core.learning.timeline.cutting import before_test, whole
from core.learning.widening import shard_reader, widened_model
from core.metrics import Errors
from core.model import Model
from core.split import Data
from core.version import Metrics, Version


def finished_in_time(
    executor: Executor, data: Data, made: Sequence[StageResult], refit: Stage | None
) -> list[Version]:
    if refit is None:
        return tested(executor, data, made, None)
    reporting, serving = refit.divided(2)
    versions, source = tested(executor, data, made, reporting), whole(data).source
    models, ids = _replayed(executor, whole(data), made, serving), (source.rows, source.columns)
    return [
        replace(placed_version(version, ids), served=model, trained_entries=source.entry_count)
        for version, model in zip(versions, models, strict=True)
    ]


def tested(
    executor: Executor, data: Data, made: Sequence[StageResult], refit: Stage | None, relative: bool = False
) -> list[Version]:
    """With their errors on each whole period. `relative` adds that error.

    With `refit`, the test's are those of what would have been served when it began.
    """
    assert data.timeline is not None
    versions, then = [one.version for one in made], before_test(data)
    relative_baseline = any("relative" in errors for one in versions for errors in one.baseline.values())
    periods = {"validation": data.timeline.validation, "test": data.test}
    models = {part: [version.judged for version in versions] for part in periods}
    baseline = _baseline(
        executor, replace(data, validation=data.timeline.validation), versions[0], relative_baseline
    )
    if refit and data.test and then.source.entry_count > data.source.entry_count:
        models["test"] = _replayed(executor, then, made, refit)
        baseline |= _baseline(executor, then, versions[0], relative_baseline)
    metrics = [
        {part: _errors(models[part][k], data, own, relative) for part, own in periods.items() if own}
        for k in range(len(versions))
    ]
    return [
        replace(version, metrics=own, baseline=baseline, cuts=data.timeline.cuts)
        for version, own in zip(versions, metrics, strict=True)
    ]


def steering_errors(version: Version) -> dict[str, Any]:
    """The errors on the validation entries that steered it."""
    errors = version.metrics.get("validation", {})
    return (
        errors["known"]
        if version.cuts and errors and errors["known"]["entries"] >= MIN_VALIDATION
        else errors
    )


def as_learned(version: Version, ids: tuple[Ids, Ids] | None = None) -> Version:
    """With a held-out model that has only the ids of its training period, or these. For a parent."""
    if version.cuts is None:
        return version
    sides = version.held_out.rows, version.held_out.columns
    rows, columns = ids or (side.ids.take(np.flatnonzero(side.counts)) for side in sides)
    narrow = placed_version(replace(version, served=version.held_out), (rows, columns))
    return replace(narrow, served=version.served) if version.refitted else narrow


def _replayed(executor: Executor, data: Data, made: Sequence[StageResult], stage: Stage) -> list[Model]:
    """The scale is fitted afresh, since there may be new columns.

    A stage that needs a start takes the held-out model. No validation watches over a served one, so a line
    of updates that each began from the last would overfit.
    """
    first, models = made[0].version, list[Model]()
    prepared = prepare(executor, data, first.training, like=first.held_out)
    for one, own in zip(made, stage.divided(len(made)), strict=True):
        twin, fitted = (
            one.version.held_out,
            one.replay(prepared, models[-1] if models else first.held_out, own),
        )
        models.append(
            build_model(
                prepared, fitted, replace(twin, likelihood=prepared.likelihood.calibrated_as(twin.likelihood))
            )
        )
    return models


def _baseline(executor: Executor, data: Data, version: Version, relative: bool) -> Metrics:
    prepared = standardised(executor, data, version.training)
    return plain_baseline(prepared) if relative else prepared.measure(fit_baseline(prepared).factors)


def _errors(model: Model, data: Data, period: Source, relative: bool) -> dict[str, Any]:
    model = widened_model(model, data) if any(data.attributes) else model
    likelihood = model.likelihood.as_transformed() if relative else model.likelihood
    sums = np.zeros((2, len(Errors._fields)))
    for rows, columns, values in map(shard_reader(model, period), range(SHARDS)):
        estimates, known = model.predict(rows, columns), (rows >= 0) & (columns >= 0)
        for line, own in zip(sums, (known, ~known), strict=True):
            line += Errors.between(estimates[own], values[own], likelihood.least(columns[own]))
    everything, known_errors, cold = (Errors(*line.tolist()).report() for line in (sums.sum(axis=0), *sums))
    return everything | {"known": known_errors, "cold": cold}
