"""The stage that gives the versions of a table their filler."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from core.entries import take
from core.executor.protocol import Executor
from core.filling.estimates import by_factors, decimals_of, few_values, fitted, probabilities, range_within
from core.filling.trial import HiddenCells, MixtureTrial, TableSample, owners_of, try_mixtures
from core.ids import SHARDS
from core.learning.loop import Stage
from core.learning.memory import TABLE_CELLS
from core.learning.prepared import divide
from core.split import Data
from core.table import Filler, TableField, columns_of, spans_of
from core.version import Version

# The factors are scored on at most this many hidden cells, since each takes a fold-in.
MOST_FACTOR_CASES = 3000
SHARPNESS = np.geomspace(1, 16, 17)
USUAL_SHARPNESS = 4.0


def with_fillers(executor: Executor, data: Data, versions: list[Version], stage: Stage) -> list[Version]:
    """Give each version of a table a filler. The entries are read again, as a trainer has rescaled them."""
    if data.table is None or not versions:
        return versions
    divide(executor, data, versions[-1].training)
    # By name, so that nothing depends on the order of a file.
    lines = _read_lines(executor, data, sorted(data.table, key=lambda field: field.name))
    if not lines.fields:
        return versions
    trial = try_mixtures(lines, executor.each, lambda done: stage.report(0, done))
    order = {field.name: place for place, field in enumerate(data.table)}
    fillers = [_filler(lines, trial, version) for version in versions]
    for filler in fillers:
        filler.report["fields"].sort(key=lambda field: order[field["name"]])
    return [replace(version, filler=filler) for version, filler in zip(versions, fillers, strict=True)]


def _read_lines(executor: Executor, data: Data, fields: Sequence[TableField]) -> TableSample:
    """Read the table's first lines. Rows are in the order of their hashes, so those are a fair sample."""
    rows, columns = data.source.rows, data.source.columns
    count = min(len(rows), max(1, TABLE_CELLS // len(columns)))
    values, trained = np.full((count, len(columns) + 1), np.nan), np.zeros((count, len(columns) + 1), bool)
    for shard in np.flatnonzero(rows.shard_starts[:SHARDS] < count).tolist():
        for entries, is_training in (
            (executor.shard("all", shard), False),
            (executor.shard("training", shard), True),
        ):
            own = take(entries, entries.rows < count)
            values[own.rows, own.columns], trained[own.rows, own.columns] = own.values, is_training
    places = columns.lookup(columns_of(fields))
    values, trained, held_out = values[:, places], trained[:, places], []
    for field, span in zip(fields, spans_of(fields), strict=True):
        telling = ~np.isnan(values[:, span])
        if field.levels:
            # A level that came with an append has no zeros in the earlier lines.
            telling = values[:, span] > 0.5
            values[:, span] = np.where(telling.sum(axis=1, keepdims=True) == 1, telling, np.nan)
        held_out.append((telling & ~trained[:, span]).any(axis=1) & ~np.isnan(values[:, span.start]))
    seen = ~np.isnan(values[:, [span.start for span in spans_of(fields)]]).all(axis=0)
    used = [field for field, is_seen in zip(fields, seen, strict=True) if is_seen]
    return TableSample(used, values[:, seen[owners_of(fields)]], np.column_stack(held_out)[:, seen])


def _filler(lines: TableSample, trial: MixtureTrial | None, version: Version) -> Filler:
    """Build a filler that uses the mixtures, unless the version's factors fill hidden cells better."""
    cases = trial.cases.first(min(trial.shared, MOST_FACTOR_CASES)) if trial else lines.cases(lines.held_out)
    estimates, mixtures = by_factors(version.judged, lines.fields, cases.questions)[0], None
    if trial and not _fills_better(cases, estimates, trial.estimates[: len(estimates)], lines.spreads):
        cases, estimates, mixtures = trial.cases, trial.estimates, trial.mixtures
    known = [own[~np.isnan(own)] for own in (lines.values[:, span.start] for span in spans_of(lines.fields))]
    decimals = list(map(decimals_of, known))
    filler = Filler(
        tuple(lines.fields),
        np.array([range_within(own.min(), own.max(), n) for own, n in zip(known, decimals, strict=True)]),
        np.array(decimals, np.int32),
        np.array([_sharpness(cases.truth[own, span], estimates[own, span]) for own, span in cases.places]),
        mixtures,
        {},
        {
            f.name: few
            for f, own in zip(lines.fields, known, strict=True)
            if not f.levels and (few := few_values(own))
        },
        trial.forests if trial and mixtures else None,
    )
    figures = cases.figures(fitted(filler, estimates), fitted(filler, lines.centres[None])[0])
    return replace(filler, report={"method": "mixture" if mixtures else "factors", "fields": figures})


def _fills_better(cases: HiddenCells, own: np.ndarray, other: np.ndarray, spreads: np.ndarray) -> bool:
    """Say whether `own` beats `other` by more than chance explains."""
    gains = cases.losses(other, spreads) - cases.losses(own, spreads)
    return len(gains) > 20 and bool(gains.mean() > gains.std() / np.sqrt(len(gains)))


def _sharpness(truth: np.ndarray, estimates: np.ndarray) -> float:
    """Find the softmax sharpness that makes the true levels likeliest, under a weak prior."""
    if truth.shape[1] == 1:
        return USUAL_SHARPNESS

    def cost(sharpness: float) -> float:
        chances = (probabilities(estimates, sharpness) * truth).sum(axis=1)
        return float(np.log(sharpness / USUAL_SHARPNESS) ** 2 - np.log(chances + 1e-9).sum())

    return float(min(SHARPNESS, key=cost))
