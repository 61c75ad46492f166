"""Scoring finished models on a matrix, and comparing a new version with the live one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from core.actions import WeightedSource, weighted
from core.changes import Changes
from core.entries import Entries, Source, concatenate, contains, pair_keys, take
from core.ids import SHARDS
from core.kernels.arguments import TRAINING, VALIDATION
from core.learning import scoring
from core.metrics import METRICS, Errors, is_clear
from core.model import Model
from core.observations import combine, keys_of, observations
from core.queries.known import KnownShards
from core.queries.list_quality import (
    MOST_ROWS,
    Case,
    case_limit,
    figures,
    list_for,
    make_cases,
    served_cases,
    translated,
)
from core.queries.next_choices import next_cases
from core.run import Run
from core.split import MIN_VALIDATION, Data, hash_limits
from core.subset import BLOCKS, Subset
from core.version import Version

# An error is extreme if it exceeds both this many times the median error and the values' own spread.
WILD = 20
# A challenge holds at most this many entries in memory, and takes a sample if there are more.
MOST_ENTRIES = 2_000_000
# A version has seen ahead if it trained on more than this share of another's validation period.
SEEN_AHEAD = 0.1
# A refit is spoiled if its validation error is this many times that of factors which never saw those entries.
SPOILED = 1.02


@dataclass(frozen=True)
class Challenge:
    """The errors of the new and the live version on the same entries. Both are None if there are none."""

    new: float | None
    live: float | None
    entries: int
    # The same without the extreme errors. It is set if those swamp both results, and the live version is
    # clearly better on the remaining entries.
    ordinary: "Challenge | None" = None

    def live_leads_by(self, margin: float) -> bool:
        return self.new is not None and self.live is not None and self.live < self.new * (1 - margin)


@dataclass(frozen=True)
class ListChallenge:
    """Two rankers' NDCG on the same rows."""

    new: float
    live: float
    rows: int
    # Whether the live ranker's lead, tested row by row, is more than chance would give.
    live_leads_clearly: bool


def evaluate(model: Model, source: Source, run: Run | None = None) -> dict[str, dict[str, float | None]]:
    """Return the errors on `all` entries, on those whose ids are `known`, and on the `cold` rest.

    A model with attributes also gets `attributes`: the known entries where an id has no training entries.
    """
    groups = ["all", "known", "cold"] + (["attributes"] if any(model.attributes) else [])
    sums = scoring.evaluate(model, source, groups, run=run or Run())
    return dict(zip(groups, map(Errors.report, sums), strict=True))


def steering_errors(version: Version) -> dict[str, Any]:
    """Return the version's errors on the validation entries that its choices were based on."""
    errors = version.metrics.get("validation", {})
    if version.cuts and errors and errors["known"]["entries"] >= MIN_VALIDATION:
        return errors["known"]
    return errors


def untrained(source: Source, version: Version, trained: Data | None) -> Source:
    """Select the entries whose pairs the served model did not learn from. It was made from `trained`.

    A model of repeated measurements has not learned an entry that is later than all that its pair had.
    """
    if trained is None:
        return source
    given = [own for own in (trained.validation, trained.test) if own]
    splitter = version.splitter(trained.source)

    def pairs_of(own: Source, block: Entries) -> np.ndarray:
        return version.splitter(own).pairs(block)

    def select(i: int, j: int) -> tuple[Entries, np.ndarray]:
        block, parts = splitter.read(i, j)
        is_learned = version.served.fences.admit(block.values, trained.source.columns, block.columns)
        pairs = pairs_of(trained.source, block)
        if not version.refitted:
            is_learned &= parts == TRAINING
            for own in given:
                for place in {(i, j), (j, i)} if splitter.symmetric else [(i, j)]:
                    is_learned &= ~np.isin(pairs, pairs_of(own, own.block(*place)))
        asked = source.block(i, j)
        order = np.flatnonzero(is_learned)[np.argsort(pairs[is_learned])]
        is_new = ~contains(pairs[order], wanted := pairs_of(source, asked))
        if version.served.levels:
            had, has = (combine(observations(own, i, j), "latest").times for own in (trained.source, source))
            is_new[~is_new] = has[~is_new] > had[order][pairs[order].searchsorted(wanted[~is_new])]
        return asked, is_new

    return Subset.of(source, select)


def refit_errors(data: Data, new: Version, live: Version, run: Run | None = None) -> Challenge | None:
    """Return the errors of both served models, if the new one is worse than its own held-out model.

    The refit has learned from the validation entries, so it should beat its own held-out factors on them.
    It does not when something that only it has seen, in the test part, has spoiled it.
    """
    if not (new.refitted and new.served.has_values and live.served.has_values) or data.validation:
        return None
    entries = _validation_entries(data, new, live, None, run or Run())[0]
    if len(entries.values) < MIN_VALIDATION:
        return None

    def error_of(model: Model) -> float:
        rows, columns, _ = scoring.translator(model, data.source)(entries)
        least = np.broadcast_to(new.served.likelihood.least(-1), columns.shape)
        return Errors.between(model.predict(rows, columns), entries.values, least).figures()[new.metric]

    found = Challenge(served := error_of(new.served), error_of(live.served), len(entries.values))
    return found if served > SPOILED * error_of(new.judged) else None


def challenge(
    data: Data, new: Version, live: Version, live_source: Source | None, run: Run | None = None
) -> Challenge:
    """Score both held-out models, by the new version's metric, on validation entries that neither has seen.

    `live_source` is the revision that the live version trained on. Without it, a pair counts as seen if the
    live version knows both ids and its split would train on the pair.
    """
    source = data.validation or data.source
    fair = _fair_entries(data, new, live, live_source, run or Run())
    is_relative = METRICS[new.metric].positive_only
    fair = take(fair, fair.values > 0) if is_relative else fair
    if not len(fair.values):
        return Challenge(None, None, 0)

    def estimates_of(model: Model) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows, columns, _ = scoring.translator(model, source)(fair)
        least = np.broadcast_to(model.likelihood.least(columns), columns.shape)
        return model.predict(rows, columns), least, model.likelihood.unit(columns)

    def compared(chosen: np.ndarray | slice) -> Challenge:
        first, second = (
            Errors.between(estimates[chosen], fair.values[chosen], least[chosen]).figures()[new.metric]
            for estimates in (own, theirs)
        )
        return Challenge(first, second, len(own[chosen]))

    (own, least, _), (theirs, _, spreads) = estimates_of(new.judged), estimates_of(live.judged)
    if is_relative:
        # No value is wild enough to swamp a mean of logarithms.
        return compared(slice(None))
    ordinary = _ordinary_if_live_leads(
        np.abs(own - fair.values) / spreads, np.abs(theirs - fair.values) / spreads
    )
    return replace(compared(slice(None)), ordinary=None if ordinary is None else compared(ordinary))


def evaluate_lists(
    model: Model,
    source: Source,
    known: KnownShards,
    k: int,
    run: Run | None = None,
    interactions: bool = False,
) -> dict[str, Any]:
    """Score a ranker and the popular list on the liked entries of `source` that are not `known`."""
    ranker, run, cases = model.ranker, run or Run(), list[Case]()
    assert ranker is not None
    # Counts are on another scale than the ratings that a ranker may have learned from.
    for case in served_cases(model, source, known, interactions and model.has_values):
        run.check()
        cases.append(case)
    return {"k": k, "all": figures(ranker, cases, k), "popular": {"all": figures(ranker.baseline, cases, k)}}


def challenge_lists(
    data: Data, new: Version, live: Version, live_source: Source | None, run: Run | None = None
) -> ListChallenge | None:
    """Score both held-out rankers on the entries that `challenge` uses, given the same history."""
    if new.ranking is None or new.held_out.ranker is None or live.held_out.ranker is None:
        return None
    fair, k = _fair_entries(data, new, live, live_source, run or Run()), new.ranking["k"]
    cases = (_next_cases if new.cuts and not data.validation else _held_out_cases)(data, new, fair)
    own, theirs = (
        list_for(model.ranker, cases(model), k)[0].ndcg(k)
        for model in (new.held_out, live.held_out)
        if model.ranker
    )
    if not len(own):
        return None
    return ListChallenge(float(own.mean()), float(theirs.mean()), len(own), is_clear(theirs - own))


def _next_cases(data: Data, new: Version, fair: Entries) -> Callable[[Model], list[Case]]:
    """Each model predicts the first hits in the `fair` pairs from all that the row chose before them."""
    keys, ranker = np.sort(keys_of(fair)), new.held_out.ranker
    assert ranker is not None

    def is_wanted(observed: Changes, parts: np.ndarray) -> np.ndarray:
        return (parts == VALIDATION) & contains(keys, keys_of(observed)) & ranker.signal.are_hits(observed)

    return lambda model: next_cases(model, new.splitter(data.source), is_wanted, MOST_ROWS).new


def _held_out_cases(data: Data, new: Version, fair: Entries) -> Callable[[Model], list[Case]]:
    """Each model predicts all of a row's hits in the `fair` pairs from its training entries."""
    assert new.held_out.ranker is not None
    signal, cases = new.held_out.ranker.signal, list[Case]()
    source, given = (weighted(own, signal.actions) for own in (data.source, data.validation or data.source))
    if isinstance(given, WeightedSource):
        keys, blocks = np.sort(keys_of(fair)), (given.block(*place) for place in BLOCKS)
        fair = concatenate([take(block, contains(keys, keys_of(block))) for block in blocks])
    # The matrix's positions, which are not the model's if that has more ids.
    rows, columns = (
        source.rows.find_hashes(given.rows.hashes),
        source.columns.find_hashes(given.columns.hashes),
    )
    fair = Entries(rows[fair.rows], columns[fair.columns], fair.values)
    fair = take(fair, signal.is_hit(signal.strength(fair.values)) & (np.minimum(*fair[:2]) >= 0))
    wanted_keys, most = np.sort(pair_keys(*fair[:2])), case_limit(len(source.columns))
    splitter = new.splitter(source)
    for shard, (first, end) in enumerate(pairwise(source.rows.shard_starts)):
        if len(cases) == most:
            break
        # The live version may have trained on any other entry, so none may be listed.
        blocks, parts = zip(*(splitter.read(shard, j) for j in range(SHARDS)), strict=True)
        seen = concatenate(blocks)
        history = take(seen, np.concatenate(parts) == TRAINING)
        seen, history = (take(own, ~contains(wanted_keys, pair_keys(*own[:2]))) for own in (seen, history))
        cases += make_cases(
            take(fair, (fair.rows >= first) & (fair.rows < end)), history, seen, most - len(cases)
        )

    def for_model(model: Model) -> list[Case]:
        assert model.ranker is not None
        places = scoring.positions_in(model, source)
        return [translated(case, model.ranker, *places) for case in cases]

    return for_model


def _ordinary_if_live_leads(own: np.ndarray, theirs: np.ndarray) -> np.ndarray | None:
    """If the live version clearly leads, mark the entries on which its error is not extreme.

    The lead is tested entry by entry with both errors capped alike, so that a few entries cannot decide it.
    """
    cap = max(WILD * float(np.median(np.minimum(own, theirs))), 1.0)
    leads, ordinary = np.minimum(own, cap) - np.minimum(theirs, cap), theirs <= cap
    return ordinary if is_clear(leads) and not ordinary.all() else None


def has_seen_ahead(
    data: Data, new: Version, live: Version, live_source: Source | None, run: Run | None = None
) -> bool:
    """Whether the live version trained on much of the period that the new one is to foresee.

    It then knows the ids and fashions of that period, so it would win on the rest of it however poor it is.
    """
    if new.cuts is None or data.validation or (live.cuts and live.cuts.validation <= new.cuts.validation):
        return False
    _, seen = _validation_entries(data, new, live, live_source, run or Run())
    return bool(seen.sum() > SEEN_AHEAD * len(seen))


def _fair_entries(data: Data, new: Version, live: Version, live_source: Source | None, run: Run) -> Entries:
    """Return the new version's validation entries that the live version did not train on."""
    entries, seen = _validation_entries(data, new, live, live_source, run)
    return take(entries, ~seen)


def _validation_entries(
    data: Data, new: Version, live: Version, live_source: Source | None, run: Run
) -> tuple[Entries, np.ndarray]:
    """Return the new version's validation entries, and mark those that the live one trained on."""
    source = data.validation or data.source
    own, assumed, places = (
        new.splitter(source),
        live.splitter(source),
        scoring.translator(live.held_out, source),
    )
    theirs = live.splitter(live_source or source)
    every = 1 + int(
        source.entry_count * (1 if data.validation else new.training.split.validation) / MOST_ENTRIES
    )

    def choose(i: int, j: int) -> tuple[Entries, np.ndarray]:
        block, parts = own.read(i, j)
        is_inside = new.served.fences.admit(block.values, source.columns, block.columns)
        block = take(block, is_inside if data.validation else is_inside & (parts == VALIDATION))
        block = take(block, slice(None, None, every))
        pairs, seen = assumed.pairs(block), np.minimum(*places(block)[:2]) >= 0
        if live.cuts is None:
            seen &= (pairs <= hash_limits(live.training.split)[0]) | contains(live.forced, pairs)
        if seen.any():
            seen &= contains(theirs.trained_pairs(i, j), pairs)
        return block, seen

    blocks, seen = zip(*scoring.map_blocks(choose, run, None), strict=True)
    return concatenate(blocks), np.concatenate(seen)
