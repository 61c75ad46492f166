"""The implicit feedback that rankers learn from and are scored on, and the search that tunes them."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np

from core.changes import Changes
from core.entries import Entries, concatenate, take
from core.executor.protocol import Executor, Part
from core.history import Log
from core.ids import SHARDS, Ids
from core.kernels.arguments import TEST, VALIDATION
from core.kernels.item_weights import Chosen
from core.learning.loop import Stage
from core.learning.rankers.solver import joined
from core.metrics import Lists
from core.model import Model
from core.observations import Duplicates, action_counts, duplicates_rule, keys_of, runs
from core.queries.known import index_known
from core.queries.list_quality import (
    Case,
    case_limit,
    figures,
    list_for,
    make_cases,
    served_cases,
    with_histories,
    with_observed,
)
from core.queries.next_choices import NextCases, next_cases
from core.ranker import ItemWeights, Popularity, Ranker, StrengthCurve
from core.split import MIN_VALIDATION, Data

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
# A smaller gain in quality is noise.
LEAST_GAIN = 0.001


@dataclass(eq=False)
class Feedback:
    """An executor's entries, whose values have been turned into strengths of preference."""

    executor: Executor
    # What the executor holds. Algorithms never read its entries, but cases are built from them.
    data: Data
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

    @property
    def ids(self) -> tuple[Ids, Ids]:
        return self.data.ids

    @property
    def rule(self) -> Duplicates:
        return duplicates_rule(self.data.source)

    @property
    def is_by_time(self) -> bool:
        return self.data.timeline is not None

    def observations(self) -> Iterator[Changes]:
        """The training observations with their raw values, a shard of rows at a time."""
        for shard in range(SHARDS):
            self.stage.run.check()
            yield self.executor.observations(shard)

    def commonest(self, most: int) -> np.ndarray:
        """The ascending positions of the columns with the most strength."""
        order = np.argsort(-self.mass[1], kind="stable")[:most]
        return np.sort(order[self.mass[1][order] > 0]).astype(np.int32)

    @cached_property
    def row_weights(self) -> np.ndarray:
        """What EASE multiplies each row by, so that a row weighs as its size to the power −½."""
        weights, mass = np.maximum(self.mass[0], 1) ** -0.5, self.mass[0]
        return np.sqrt(weights * mass.sum() / (weights @ mass)).astype(np.float32)

    def choices(self, in_order: bool, most_columns: int | None = None) -> Chosen:
        """Gather what each row chose, for the sparse solver: its observations in order, or its entries."""
        is_used = np.zeros(len(self.ids[1]), bool)
        is_used[self.commonest(most_columns or len(is_used))] = True

        def log_of(own: Changes) -> tuple[np.ndarray, Log]:
            rows, log = Log.of(take(own, is_used[own.columns] & (own.values > 0)))
            return rows, log if in_order else log._replace(shares=self.row_weights[rows])

        shards = map(self.signal.each, self.observations()) if in_order else map(Changes.of, self.shards())
        return joined(map(log_of, shards), len(is_used))

    def shards(self) -> Iterator[Entries]:
        """The training entries, a shard of rows at a time."""
        for shard in range(SHARDS):
            self.stage.run.check()
            yield self.executor.shard("training", shard)

    @cached_property
    def popular(self) -> Ranker:
        rows, columns = ((self.hits[side] / len(self.ids[1 - side])).astype(np.float32) for side in (0, 1))
        return Ranker.popular(self.signal, Popularity(rows, columns))

    def discounted(self, links: ItemWeights, power: float) -> ItemWeights:
        """Divide each weight by its target column's relative size, to some power."""
        sizes = (self.mass[1][links.columns] + 1) / np.average(self.mass[1] + 1, weights=self.mass[1])
        return replace(links, weights=links.weights * (sizes**-power).astype(np.float32)[links.targets])

    def model(self, ranker: Ranker) -> Model:
        return Model.of_interactions(self.ids, [counts.astype(np.int32) for counts in self.counts], ranker)

    def cases(self, part: Part) -> list[Case]:
        """The rows whose lists should hold a part's entries, given only their training entries."""
        cases = part_cases(self.executor.shard, part, self.ids, self.signal, self.judged_rows)
        if not (cases and action_counts(self.data.whole().source)):
            return cases
        own = (take(observed, observed.rows <= cases[-1].row) for observed in self.observations())
        return with_histories(with_observed(cases, concatenate(list(own))), self.signal, self.rule)

    @cached_property
    def upcoming(self) -> NextCases:
        """A time split's validation cases, for known rows and unknown ones."""
        return period_cases(self.model(self.popular), self.data, "validation", self.judged_rows)

    @cached_property
    def validation(self) -> list[Case]:
        if not self.is_by_time:
            return self.cases("validation")
        return [case for case in self.upcoming.new if is_known(case)]

    @property
    def validated(self) -> bool:
        return are_enough(self.validation)

    def quality(self, lists: Lists) -> float:
        """Return what tuning maximises: the NDCG at k plus the NDCG at `DEPTH`."""
        return float(self._of_each(lists).mean())

    def _of_each(self, lists: Lists) -> np.ndarray:
        return lists.ndcg(self.k) + lists.ndcg(max(self.k, DEPTH))

    def qualities(self, ranker: Ranker, cases: Sequence[Case]) -> np.ndarray:
        """Return the quality of a ranker's list for each case that trials are judged on."""
        return self._of_each(self.lists(ranker, cases[:TUNING_ROWS], max(self.k, DEPTH)))

    def lists(self, ranker: Ranker, cases: Sequence[Case], k: int) -> Lists:
        return list_for(ranker, cases, k, self.executor.each)[0]

    def figures(self, ranker: Ranker, cases: Sequence[Case]) -> dict[str, Any]:
        return figures(ranker, cases, self.k, self.executor.each)

    def quality_of(self, ranker: Ranker, cases: Sequence[Case] | None = None) -> float:
        """Return the quality of a ranker's lists for some cases, which by default are validation's."""
        return float(self.qualities(ranker, self.validation if cases is None else cases).mean())

    def report(self, **details: Any) -> None:
        self.steps += 1
        self.stage.report(self.steps, 1 - math.exp(-self.trials / USUAL_TRIALS), **details)

    def tune(
        self,
        name: str,
        fit: Callable[[Choices], Ranker],
        given: Choices,
        ladders: Ladders,
        least_gain: float = LEAST_GAIN,
    ) -> Choices:
        """Choose the options that are None, by coordinate ascent along their `ladders`.

        A step must raise the quality by the share `least_gain`, so that an option with no effect stays put.
        """
        free = [option for option in ladders if given[option] is None]
        qualities: dict[tuple[int, ...], float] = {}

        def choices(place: tuple[int, ...]) -> Choices:
            return given | {option: ladders[option](n) for option, n in zip(free, place, strict=True)}

        def quality(place: tuple[int, ...]) -> float:
            if max(map(abs, place)) > MOST_RUNGS:
                return 0.0
            if place not in qualities:
                ranker, cases = fit(choices(place)), self.validation[:TUNING_ROWS]
                if ranker.signal is not self.signal:
                    cases = with_histories(cases, ranker.signal, self.rule)
                lists = self.lists(ranker, cases, max(self.k, DEPTH))
                qualities[place], self.trials = self.quality(lists), self.trials + 1
                # An action may have any name, so their weights are not spread among the other details.
                tried = {"weights": choices(place)} if name == "actions" else choices(place)
                self.report(ranker=name, ndcg=float(lists.ndcg(self.k).mean()), **tried)
            return qualities[place]

        best, before = (0,) * len(free), None
        while self.validated and best != before:
            before = best
            for axis, step in ((axis, step) for axis in range(len(free)) for step in (1, -1)):
                while True:
                    moved = (*best[:axis], best[axis] + step, *best[axis + 1 :])
                    if quality(moved) <= (1 + least_gain) * quality(best):
                        break
                    best = moved
        return choices(best)


def is_known(case: Case) -> bool:
    return case.row >= 0 or len(case.history.others) > 0


def period_cases(model: Model, data: Data, part: Part, most: int) -> NextCases:
    """Build the cases of a time split's part, for a model of all that came before it."""
    timeline, ranker, number = data.timeline, model.ranker, TEST if part == "test" else VALIDATION
    assert timeline is not None and ranker is not None
    if part in data.periods:
        return next_cases(model, timeline.splitter, partial(_wanted, ranker.signal, number), most)
    # A user's own matrix has no place in the order, so all of it is predicted from the periods before.
    given, before = (
        (data.test, timeline.before_test) if part == "test" else (timeline.validation, data.source)
    )
    cases = served_cases(model, given, lambda k: index_known(before, model, "row", [k])) if given else []
    return NextCases(list(cases), [])


def _wanted(signal: StrengthCurve, part: int, observed: Changes, parts: np.ndarray) -> np.ndarray:
    """Mark a part's hits, and a pair's first observation there if a hit follows it.

    What is bought is nearly always viewed first, and only before that can a list of new columns hold it.
    """
    is_wanted = (parts == part) & signal.are_hits(observed)
    if signal.actions:
        keys = keys_of(observed)
        order = np.lexsort((observed.times, keys))
        firsts = order[runs(keys[order])[0]]
        firsts = firsts[(parts[firsts] == part) & (signal.actions.weights_of(observed.actions)[firsts] > 0)]
        is_wanted[firsts[np.isin(keys[firsts], keys[is_wanted])]] = True
    return is_wanted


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
