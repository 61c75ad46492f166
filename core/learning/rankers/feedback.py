"""The implicit feedback that rankers learn from and are scored on, and the search that tunes them."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from core.entries import Entries, concatenate, take
from core.executor.protocol import Executor, Part
from core.ids import SHARDS, Ids
from core.learning.loop import Stage
from core.metrics import Lists
from core.model import Model
from core.queries.list_quality import Case, case_limit, list_for, make_cases
from core.ranker import Popularity, Ranker, StrengthCurve
from core.split import MIN_VALIDATION

# Each trial is scored on at most this many rows.
TUNING_ROWS = 8000
# Trials are judged at k and also this deep, since hits in the first ten alone are few and noisy.
DEPTH = 50
# Trials in a usual job, for the estimate of progress.
USUAL_TRIALS = 12
# The tuned options, as JSON, from which a ranker can be fitted again with no search.
Choices = dict[str, Any]
# For each tuned option, a function that gives its value n steps from the first guess.
Ladders = Mapping[str, Callable[[int], float]]
MOST_RUNGS = 8


@dataclass(eq=False)
class Feedback:
    """An executor's entries, whose values have been turned into strengths of preference."""

    executor: Executor
    ids: tuple[Ids, Ids]
    signal: StrengthCurve
    seed: int
    k: int
    stage: Stage
    judged_rows: int
    steps: int = 0
    trials: int = 0
    # For each side, each id's training entries, hits, and sum of strengths.
    counts: list[np.ndarray] = field(init=False)
    hits: list[np.ndarray] = field(init=False)
    mass: list[np.ndarray] = field(init=False)

    def __post_init__(self) -> None:
        self.counts, self.hits, self.mass = ([np.zeros(len(ids)) for ids in self.ids] for _ in range(3))
        for entries in self.shards():
            hits = self.signal.is_hit(entries.values)
            for side, ids in enumerate(self.ids):
                for sums, weights in ((self.counts, None), (self.hits, hits), (self.mass, entries.values)):
                    sums[side] += np.bincount(entries[side], weights, len(ids))

    def shards(self) -> Iterator[Entries]:
        """The training entries, a shard of rows at a time."""
        for shard in range(SHARDS):
            self.stage.run.check()
            yield self.executor.shard("training", shard)

    @cached_property
    def popular(self) -> Ranker:
        rows, columns = ((self.hits[side] / len(self.ids[1 - side])).astype(np.float32) for side in (0, 1))
        return Ranker.popular(self.signal, Popularity(rows, columns))

    def model(self, ranker: Ranker) -> Model:
        return Model.of_interactions(self.ids, [counts.astype(np.int32) for counts in self.counts], ranker)

    def cases(self, part: Part) -> list[Case]:
        return part_cases(self.executor.shard, part, self.ids, self.signal, self.judged_rows)

    @cached_property
    def validation(self) -> list[Case]:
        return self.cases("validation")

    @property
    def validated(self) -> bool:
        return are_enough(self.validation)

    def quality(self, lists: Lists) -> float:
        """Return what tuning maximises: the NDCG at k plus the NDCG at `DEPTH`."""
        return float(lists.ndcg(self.k).mean() + lists.ndcg(max(self.k, DEPTH)).mean())

    def quality_of(self, ranker: Ranker, cases: Sequence[Case] | None = None) -> float:
        """Return the quality of a ranker's lists for some cases, which by default are validation's."""
        cases = self.validation if cases is None else cases
        return self.quality(list_for(ranker, cases[:TUNING_ROWS], max(self.k, DEPTH))[0])

    def report(self, **details: Any) -> None:
        self.steps += 1
        self.stage.report(self.steps, 1 - math.exp(-self.trials / USUAL_TRIALS), **details)

    def tune(
        self,
        name: str,
        fit: Callable[[Choices], Ranker],
        given: Choices,
        ladders: Ladders,
    ) -> Choices:
        """Choose the options that are None, by coordinate ascent along their `ladders`."""
        free = [option for option in ladders if given[option] is None]
        qualities: dict[tuple[int, ...], float] = {}

        def choices(place: tuple[int, ...]) -> Choices:
            return given | {option: ladders[option](n) for option, n in zip(free, place, strict=True)}

        def quality(place: tuple[int, ...]) -> float:
            if max(map(abs, place)) > MOST_RUNGS:
                return 0.0
            if place not in qualities:
                lists, _ = list_for(fit(choices(place)), self.validation[:TUNING_ROWS], max(self.k, DEPTH))
                qualities[place], self.trials = self.quality(lists), self.trials + 1
                self.report(ranker=name, ndcg=float(lists.ndcg(self.k).mean()), **choices(place))
            return qualities[place]

        best, before = (0,) * len(free), None
        while self.validated and best != before:
            before = best
            for axis, step in ((axis, step) for axis in range(len(free)) for step in (1, -1)):
                # A gain under a thousandth is noise, and an option that has no effect must not wander.
                while quality(
                    moved := (*best[:axis], best[axis] + step, *best[axis + 1 :])
                ) > 1.001 * quality(best):
                    best = moved
        return choices(best)


def are_enough(cases: Sequence[Case]) -> bool:
    return sum(len(case.wanted) for case in cases[:MIN_VALIDATION]) >= MIN_VALIDATION


def part_cases(
    read: Callable[[Part, int], Entries], part: Part, ids: tuple[Ids, Ids], signal: StrengthCurve, most: int
) -> list[Case]:
    """Build the rows to list for in a part. For the test, a row has also seen its validation entries.

    `read` gives a shard's strengths, with an unknown id one past the last.
    """
    cases: list[Case] = []
    most, (rows, columns) = min(most, case_limit(len(ids[1]))), map(len, ids)
    for shard in range(SHARDS):
        if len(cases) == most:
            break
        held, training = read(part, shard), read("training", shard)
        seen = concatenate([training, read("validation", shard)]) if part == "test" else training
        wanted = take(held, signal.is_hit(held.values) & (held.rows < rows))
        cases += make_cases(wanted, training, take(seen, seen.columns < columns), most - len(cases))
    return cases


class RankingAlgorithm(Protocol):
    def tune(self, feedback: Feedback, options: Choices) -> tuple[Ranker, Choices]: ...

    def fit(self, feedback: Feedback, choices: Choices) -> Ranker: ...
