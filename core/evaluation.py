"""Scoring finished models on a matrix, one block at a time."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from core.data.hashing import mix, row_keys
from core.entries import Entries, Source, contains, pair_keys
from core.ids import STRIPES
from core.model import Model
from core.objectives.metrics import METRICS, Errors
from core.run import Progress, Run
from core.split import Data, aligned_reader, hash_limits
from core.version import Version


@dataclass(frozen=True)
class Challenge:
    """Two versions' errors on the same entries; None when there are none."""

    new: float | None
    live: float | None
    entries: int


def evaluate(model: Model, source: Source, run: Run | None = None) -> dict[str, dict[str, float | None]]:
    """Errors on `all` entries, on those whose row and column the model knows, and on the `cold` rest."""
    run = run or Run()
    find_errors = _error_finder(model, source)

    def score(i: int, j: int) -> np.ndarray:
        errors, known = find_errors(source.block(i, j))
        return np.array([Errors.of(errors), Errors.of(errors[known]), Errors.of(errors[~known])])

    sums = _over_blocks(score, run, "evaluate")
    return {name: _metrics(part) for name, part in zip(("all", "known", "cold"), sums, strict=True)}


def challenge(
    data: Data, new: Version, live: Version, live_source: Source | None, run: Run | None = None
) -> Challenge:
    """Both held-out sets' errors, in the new version's metric, on its validation entries that are fair.

    Those are the ones that the live version did not train on. Without `live_source`, the revision that it
    trained on, every pair of ids that it knows and that its split would train on is taken as seen.
    """
    source = data.validation or data.source
    finders = [_error_finder(version.held_out, source) for version in (new, live)]
    keys = [row_keys(source.rows, version.training.split.seed) for version in (new, live)]
    limits = [hash_limits(version.training.split) for version in (new, live)]
    read_seen = aligned_reader(live_source, source) if live_source else None

    def score(i: int, j: int) -> np.ndarray:
        block = source.block(i, j)
        if data.validation is None:
            pairs = mix(keys[0][block.rows] + source.columns.hashes[block.columns])
            chosen = np.flatnonzero((pairs > limits[0][0]) & (pairs <= limits[0][1]))
            chosen = chosen[~contains(new.kept, pairs[chosen])]
            block = Entries(*(array[chosen] for array in block))
        (own, _), (theirs, known) = (find_errors(block) for find_errors in finders)
        pairs = mix(keys[1][block.rows] + source.columns.hashes[block.columns])
        seen = known & ((pairs <= limits[1][0]) | contains(live.kept, pairs))
        if read_seen and seen.any():
            seen &= contains(np.sort(pair_keys(*read_seen(i, j)[:2])), pair_keys(*block[:2]))
        return np.array([Errors.of(own[~seen]), Errors.of(theirs[~seen])])

    own, theirs = _over_blocks(score, run or Run(), None)
    return Challenge(_metrics(own)[new.metric], _metrics(theirs)[new.metric], int(Errors(*own).entries))


def _error_finder(model: Model, source: Source) -> Callable[[Entries], tuple[np.ndarray, np.ndarray]]:
    """Gives each entry's error, and whether the model knows both its ids."""
    row_places = model.rows.ids.find_hashes(source.rows.hashes)
    column_places = model.columns.ids.find_hashes(source.columns.hashes)

    def find_errors(block: Entries) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = row_places[block.rows], column_places[block.columns]
        return model.predict(rows, columns) - block.values, (rows >= 0) & (columns >= 0)

    return find_errors


def _over_blocks(score: Callable[[int, int], np.ndarray], run: Run, stage: str | None) -> np.ndarray:
    sums: list[np.ndarray] = []
    with ThreadPoolExecutor(run.threads) as pool:
        for i in range(STRIPES):
            run.check()
            sums.extend(pool.map(score, [i] * STRIPES, range(STRIPES)))
            if stage:
                run.report(Progress(stage, i + 1, (i + 1) / STRIPES))
    return np.sum(sums, axis=0)


def _metrics(sums: np.ndarray) -> dict[str, float | None]:
    errors = Errors(*sums.tolist())
    return {
        **(errors.figures() if errors.entries else dict.fromkeys(METRICS)),
        "entries": int(errors.entries),
    }
