"""Scoring finished models on a matrix, one block at a time."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from core.data.hashing import mix, row_keys
from core.entries import Entries, Source, concatenate, contains, pair_keys, take
from core.ids import STRIPES
from core.model import Model
from core.objectives.metrics import METRICS, Errors
from core.run import Progress, Run
from core.split import Data, aligned_reader, hash_limits
from core.version import Version

# An error is wild beyond this many times the median error, and beyond the values' own spread.
WILD = 20
# The live version is clearly better if its lead on capped errors is this many standard errors.
CLEAR = 2.5
# Entries that a challenge holds in memory; of more, it takes a sample.
MOST_ENTRIES = 2_000_000


@dataclass(frozen=True)
class Challenge:
    """Two versions' errors on the same entries; None when there are none."""

    new: float | None
    live: float | None
    entries: int
    # Given where wild values swamp both errors, and the live version is clearly the better on the rest.
    ordinary: "Challenge | None" = None

    def live_leads_by(self, margin: float) -> bool:
        return self.new is not None and self.live is not None and self.live < self.new * (1 - margin)


def evaluate(model: Model, source: Source, run: Run | None = None) -> dict[str, dict[str, float | None]]:
    """Errors on `all` entries, on those whose row and column the model knows, and on the `cold` rest."""
    run = run or Run()
    places = _places(model, source)

    def score(i: int, j: int) -> np.ndarray:
        block = source.block(i, j)
        rows, columns = places(block)
        errors, known = model.predict(rows, columns) - block.values, (rows >= 0) & (columns >= 0)
        return np.array([Errors.of(errors), Errors.of(errors[known]), Errors.of(errors[~known])])

    sums = np.sum(_over_blocks(score, run, "evaluate"), axis=0)
    return {name: _metrics(part) for name, part in zip(("all", "known", "cold"), sums, strict=True)}


def challenge(
    data: Data, new: Version, live: Version, live_source: Source | None, run: Run | None = None
) -> Challenge:
    """Both held-out sets' errors, in the new version's metric, on its validation entries that are fair.

    Those are the ones that the live version did not train on. Without `live_source`, the revision that it
    trained on, every pair of ids that it knows and that its split would train on is taken as seen.
    """
    source = data.validation or data.source
    fair = _fair_entries(data, new, live, live_source, run or Run())
    if not len(fair.values):
        return Challenge(None, None, 0)

    def errors_of(model: Model) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = _places(model, source)(fair)
        return np.abs(model.predict(rows, columns) - fair.values), model.scale.at(columns)[1]

    def compared(chosen: np.ndarray | slice) -> Challenge:
        first, second = (Errors.of(errors[chosen]).figures()[new.metric] for errors in (own, theirs))
        return Challenge(first, second, len(own[chosen]))

    (own, _), (theirs, spreads) = errors_of(new.judged), errors_of(live.judged)
    ordinary = _ordinary_if_live_leads(own / spreads, theirs / spreads)
    return replace(compared(slice(None)), ordinary=None if ordinary is None else compared(ordinary))


def _ordinary_if_live_leads(own: np.ndarray, theirs: np.ndarray) -> np.ndarray | None:
    """The lead is tested entry by entry with both errors capped alike, so no few entries can decide it."""
    cap = max(WILD * float(np.median(np.minimum(own, theirs))), 1.0)
    leads, ordinary = np.minimum(own, cap) - np.minimum(theirs, cap), theirs <= cap
    clear = leads.mean() * np.sqrt(len(leads)) > CLEAR * leads.std()
    return ordinary if clear and not ordinary.all() else None


def _fair_entries(data: Data, new: Version, live: Version, live_source: Source | None, run: Run) -> Entries:
    source = data.validation or data.source
    keys = [row_keys(source.rows, version.training.split.seed) for version in (new, live)]
    (first, last), (live_first, _) = (hash_limits(version.training.split) for version in (new, live))
    read_seen, places = live_source and aligned_reader(live_source, source), _places(live.held_out, source)
    every = 1 + int(
        source.entry_count * (1 if data.validation else new.training.split.validation) / MOST_ENTRIES
    )

    def choose(i: int, j: int) -> Entries:
        block = source.block(i, j)
        if data.validation is None:
            pairs = mix(keys[0][block.rows] + source.columns.hashes[block.columns])
            chosen = np.flatnonzero((pairs > first) & (pairs <= last))
            block = take(block, chosen[~contains(new.kept, pairs[chosen])])
        block = take(block, slice(None, None, every))
        pairs = mix(keys[1][block.rows] + source.columns.hashes[block.columns])
        seen = (np.minimum(*places(block)) >= 0) & ((pairs <= live_first) | contains(live.kept, pairs))
        if read_seen and seen.any():
            seen &= contains(np.sort(pair_keys(*read_seen(i, j)[:2])), pair_keys(*block[:2]))
        return take(block, ~seen)

    return concatenate(_over_blocks(choose, run, None))


def _places(model: Model, source: Source) -> Callable[[Entries], tuple[np.ndarray, np.ndarray]]:
    """Gives the model's positions for entries of the source."""
    rows = model.rows.ids.find_hashes(source.rows.hashes)
    columns = model.columns.ids.find_hashes(source.columns.hashes)
    return lambda entries: (rows[entries.rows], columns[entries.columns])


def _over_blocks(work: Callable[[int, int], Any], run: Run, stage: str | None) -> list[Any]:
    results: list[Any] = []
    with ThreadPoolExecutor(run.threads) as pool:
        for i in range(STRIPES):
            run.check()
            results.extend(pool.map(work, [i] * STRIPES, range(STRIPES)))
            if stage:
                run.report(Progress(stage, i + 1, (i + 1) / STRIPES))
    return results


def _metrics(sums: np.ndarray) -> dict[str, float | None]:
    errors = Errors(*sums.tolist())
    return {
        **(errors.figures() if errors.entries else dict.fromkeys(METRICS)),
        "entries": int(errors.entries),
    }
