"""Refitting a job's versions on more entries, and scoring the periods of a time split."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from core.algorithms import REFINERS, find
from core.entries import Source
from core.executor.protocol import Executor
from core.learning.fitting import fit, with_trained_levels
from core.learning.loop import Stage
from core.learning.prepared import Prepared, fit_baseline, plain_baseline, prepare, standardised
from core.learning.refiners.sequential import Sequential
from core.learning.reindexing import model_with_attribute_ids, reindexed
from core.learning.scoring import evaluate
from core.metrics import Errors
from core.model import Model
from core.observations import observation_count
from core.split import Data
from core.version import Metrics, Version

# Refined factors that were fitted to this share of the entries need only their closing steps again, on all of
# them. Epochs are quick, and gain more when all are repeated, so a job that only trains repeats them all.
NEARLY_WHOLE, CLOSING_EPOCHS, CLOSING_ROUNDS = 0.96, 4, 2


def refitted(
    prepared: Prepared, parts: Data, versions: list[Version], stage: Stage | None, start: Version | None
) -> list[Version]:
    """Give the versions served models that have learned from every entry, unless `stage` is None.

    `start` is the version that the first of them was fitted from. `prepared` cannot be used afterwards.
    """
    is_whole = prepared.training_entries == parts.entry_count
    # A held-out model needs its pairs' levels only to serve, or to foretell their later observations.
    if parts.timeline or stage is None or is_whole:
        versions = [with_trained_levels(prepared, version) for version in versions]
    if parts.timeline:
        testing, serving = stage.divided(2) if stage else (None, None)
        versions = with_period_errors(prepared.executor, parts, versions, testing)
        if serving is None:
            return versions
        later = _refit_on_period(prepared.executor, parts.whole(), versions, serving)
        return [
            replace(
                reindexed(version, parts.whole().ids), served=own.served, trained_entries=own.trained_entries
            )
            for version, own in zip(versions, later, strict=True)
        ]
    if stage is None:
        return versions
    if is_whole:
        return [replace(version, served=replace(version.held_out)) for version in versions]
    is_nearly_whole = prepared.training_entries >= NEARLY_WHOLE * parts.entry_count
    if (
        is_nearly_whole
        and versions[-1].refinements
        and all(closings := [_closing_steps(version) for version in versions])
    ):
        return _finish_all(prepared.on_all_entries(), versions, closings, stage)
    return _refit_all(prepared.on_all_entries(), versions, stage, start)


def with_period_errors(
    executor: Executor, parts: Data, versions: Sequence[Version], refit: Stage | None, relative: bool = False
) -> list[Version]:
    """Score the versions of a time split on each whole period. `relative` adds the relative error.

    With `refit`, the test period is scored by models refitted on everything before it, as those are what
    would have been served when it began.
    """
    assert parts.timeline is not None
    periods = {"validation": parts.timeline.validation, "test": parts.test}
    models = {part: [version.judged for version in versions] for part in periods}
    baseline = _baseline_errors(executor, replace(parts, validation=periods["validation"]), versions)
    before_test = parts.before_test()
    if refit and parts.test and observation_count(before_test.source) > observation_count(parts.source):
        models["test"] = [own.served for own in _refit_on_period(executor, before_test, versions, refit)]
        baseline |= _baseline_errors(executor, before_test, versions)
    metrics = [
        {part: _errors(models[part][k], parts, own, relative) for part, own in periods.items() if own}
        for k in range(len(versions))
    ]
    return [
        replace(version, metrics=own, baseline=baseline, cuts=parts.timeline.cuts)
        for version, own in zip(versions, metrics, strict=True)
    ]


def _refit_all(
    prepared: Prepared, versions: Sequence[Version], stage: Stage, start: Version | None
) -> list[Version]:
    """Repeat each version's schedule, starting from the refit of the version before."""
    found = []
    for version, own in zip(versions, stage.divided(len(versions)), strict=True):
        found.append(start := fit(prepared, version.last_recipe, own, start, schedule=version))
    return found


def _closing_steps(version: Version) -> dict[str, Any] | None:
    """Cut a version's trace down to its last epochs or rounds. A sampler's average has no such end."""
    trace = version.trace
    if not version.refinements:
        rates = trace["training"]["rates"][-CLOSING_EPOCHS:]
        return {"training": trace["training"] | {"rates": rates}} if rates else None
    is_sequential = issubclass(find(REFINERS, version.algorithm).load(), Sequential)
    return (
        {"refinements": [{"rounds": trace["refinements"][-1]["rounds"][-CLOSING_ROUNDS:]}]}
        if is_sequential
        else None
    )


def _finish_all(
    prepared: Prepared, versions: Sequence[Version], closings: Sequence[Any], stage: Stage
) -> list[Version]:
    """Repeat only the end of each version's schedule, starting from its own held-out model."""
    found = []
    for version, trace, own in zip(versions, closings, stage.divided(len(versions)), strict=True):
        closed = fit(prepared, version.last_recipe, own, version, schedule=replace(version, trace=trace))
        found.append(replace(closed, trace=version.trace))
    return found


def _refit_on_period(
    executor: Executor, data: Data, versions: Sequence[Version], stage: Stage
) -> list[Version]:
    """Refit on a longer period. Its scale is fitted afresh, since it may have new columns.

    A job that only refines starts from its own held-out model. Validation never checks a served model, so a
    series of jobs that each started from the last served one would overfit.
    """
    first = versions[0]
    prepared = prepare(executor, data, first.training, like=first.held_out)
    return _refit_all(prepared, versions, stage, first if first.refinements else None)


def _baseline_errors(executor: Executor, data: Data, versions: Sequence[Version]) -> Metrics:
    """Score the mean plus biases, by the same metrics that the versions' baselines have."""
    prepared = standardised(executor, data, versions[0].training)
    if any("relative" in errors for version in versions for errors in version.baseline.values()):
        return plain_baseline(prepared)
    return prepared.measure_baseline(fit_baseline(prepared))


def _errors(model: Model, parts: Data, period: Source, relative: bool) -> dict[str, Any]:
    known, cold = evaluate(model_with_attribute_ids(model, parts), period, ("known", "cold"), relative)
    return Errors.total([known, cold]).report() | {"known": known.report(), "cold": cold.report()}
