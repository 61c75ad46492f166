"""The stage that trains a job's ranker, and reports its metrics beside those of the popular list."""

import time
from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from core.actions import Actions, first_weights, weighted
from core.algorithms import RANKERS, find
from core.entries import Entries
from core.errors import EngineError, NeedsOrder
from core.executor.protocol import Executor, Part
from core.learning.loop import Stage, is_large
from core.learning.prepared import HELD_OUT, divide
from core.learning.rankers.action_weights import tune_actions
from core.learning.rankers.feedback import (
    Choices,
    Feedback,
    RankingAlgorithm,
    are_enough,
    is_known,
    part_cases,
    period_cases,
)
from core.learning.rankers.ials import closed
from core.learning.rankers.popular import TimeDecay
from core.learning.rankers.repeats import Repeating
from core.learning.refitting import NEARLY_WHOLE
from core.learning.reindexing import model_with_attribute_ids, reindexed
from core.learning.scoring import shard_reader
from core.likelihood import ColumnMoments, fit_likelihood
from core.metrics import is_clear
from core.model import Model
from core.observations import action_counts, observation_count
from core.queries.list_quality import Case
from core.ranker import IALS, Ranker, StrengthCurve, fit_strength_curve, term_weights
from core.recipe import QUICK, RankingRecipe, TrainRecipe
from core.split import Data
from core.version import Version

# This many training values are sampled to tell ratings from counts.
SAMPLE = 100_000
# An update tunes afresh when the entries have changed by this factor since they were last tuned on.
GROWTH = 1.3
# A large matrix's lists are slow to make, so they are judged on at most this many rows.
LARGE_JUDGED_ROWS = 4000


def rank_stage(
    executor: Executor,
    data: Data,
    training: TrainRecipe,
    refit: bool,
    stage: Stage,
    earlier: Choices | None = None,
    by_value: Model | None = None,
) -> tuple[Version | None, dict[str, str]]:
    """Tune, score and refit a ranker. Return a version that has only the ranker, and any warnings.

    The entries are read again, since a trainer has standardised them. `earlier` is a parent's trace, whose
    tuning is reused if the number of entries has changed little. Given the held-out model `by_value`, there
    is a version only if the ranker's lists clearly beat that model's.
    """
    began, recipe = time.perf_counter(), training.ranking
    assert isinstance(recipe, RankingRecipe)
    if recipe.algorithm == "sequence" and not data.timeline:
        raise NeedsOrder
    row, counts = find(RANKERS, recipe.algorithm), action_counts(data.source)
    learner: RankingAlgorithm = Repeating(TimeDecay(row.load())) if data.timeline else row.load()
    actions_of = partial(Actions.of, target=recipe.target, negative=recipe.negative)

    def loaded(weights: Mapping[str, float]) -> tuple[Feedback, np.ndarray]:
        actions = actions_of(weights) if data.interactions else None
        forced, _, columns = divide(executor, _weighted(data, actions), training)
        signal = replace(
            _signal(executor, ColumnMoments(*columns.T), recipe, data.interactions), actions=actions
        )
        executor.revalue(signal.strength)
        judged_rows = min(row.judged_rows, LARGE_JUDGED_ROWS) if is_large(executor) else row.judged_rows
        return Feedback(executor, data, signal, training.seed, recipe.k, stage, judged_rows), forced

    weights = first_weights(counts if data.interactions else (), recipe.target, recipe.negative)
    if earlier and earlier["choices"].get("actions", {}).keys() != weights.keys():
        earlier = None
    feedback, forced = loaded(used := earlier["choices"].get("actions", {}) if earlier else weights)
    entries = executor.count("training")
    if by_value and not (feedback.validated and feedback.mass[0].any()):
        return None, {}
    if not feedback.mass[0].any():
        cause = "Every training pair has a negative action" if weights else "Every training value is 0"
        raise EngineError("nothing_liked", f"{cause}, so there is nothing to rank by.")
    if earlier and 1 / GROWTH < entries / earlier["entries"] < GROWTH:
        choices, tuned_on = earlier["choices"], earlier["entries"]
        ranker = learner.fit(feedback, choices)
    else:
        if (weights := tune_actions(feedback, weights, counts, actions_of)) != used:
            feedback = replace(loaded(weights)[0], steps=feedback.steps, trials=feedback.trials)
        (ranker, choices), tuned_on = learner.tune(feedback, asdict(row.resolve(recipe.options))), entries
        choices |= {"actions": weights} if weights else {}
    if by_value and not _beats(feedback, ranker, by_value):
        return None, {}
    held_out = feedback.model(ranker)

    def fitted_to(later: Data) -> Model:
        if observation_count(later.source) == observation_count(data.source):
            return replace(held_out)
        divide(executor, _weighted(later, feedback.signal.actions), training)
        executor.revalue(feedback.signal.strength)
        own = replace(feedback, data=later)
        return own.model(learner.fit(own, choices))

    if data.timeline:
        at_test = fitted_to(data.before_test()) if data.test else held_out
        report = report_in_time(feedback, held_out, at_test, recipe)
        report["half_life_days"] = choices["half_life_days"]
        del at_test
    else:
        report = report_of(feedback, ranker, recipe, data)
    if "actions" in choices:
        report["actions"] = choices["actions"]
    # Nobody asked for the default ranker, so its limits are no news.
    warnings = {} if recipe == QUICK else warnings_of(feedback, report)
    served = replace(held_out) if refit else held_out
    if refit and data.timeline:
        served = fitted_to(data.whole())
        held_out = held_out.reindex(data.whole().ids)
    elif refit and entries < data.source.entry_count:
        executor.train_on_all()
        everything = replace(feedback)
        is_nearly_whole = entries >= NEARLY_WHOLE * data.source.entry_count
        served = everything.model(
            closed(everything, ranker) if is_nearly_whole else learner.fit(everything, choices)
        )
    trace = {
        "choices": choices,
        "entries": tuned_on,
        "steps": feedback.trials,
        "seconds": time.perf_counter() - began,
    }
    training, trained = replace(training, ranking=recipe, refine=None), int(served.rows.counts.sum())
    version = Version(
        held_out, served, training, (), {}, {}, {"ranking": trace}, forced, trained, ranking=report
    )
    return replace(version, cuts=data.timeline.cuts if data.timeline else None), warnings


def _weighted(data: Data, actions: Actions | None) -> Data:
    validation, test = (own and weighted(own, actions) for own in (data.validation, data.test))
    return replace(data, source=weighted(data.source, actions), validation=validation, test=test)


def _beats(feedback: Feedback, ranker: Ranker, by_value: Model) -> bool:
    """Say whether the ranker's lists are clearly better on validation than the columns of highest value."""
    rows, columns = by_value.reindex(feedback.ids).sides
    p, q = np.c_[rows.factors, np.ones_like(rows.biases)], np.c_[columns.factors, columns.biases]
    embedding = replace(ranker.embedding, rows=p, columns=q)
    rival = replace(ranker, embedding=embedding, weights=term_weights({IALS: 1}), trend=None)
    # These factors cannot be folded in as a ranker's are, so both are given only the training entries.
    cases = feedback.cases("validation") if feedback.is_by_time else feedback.validation
    if not are_enough(cases):
        return False
    own, theirs = (feedback.lists(one, cases, feedback.k).ndcg(feedback.k) for one in (ranker, rival))
    return is_clear(own - theirs)


def _signal(
    executor: Executor, moments: ColumnMoments, recipe: RankingRecipe, interactions: bool
) -> StrengthCurve:
    sample = executor.sample("training", -(-executor.count("training") // SAMPLE)).values
    liked = None if recipe.liked == "auto" else recipe.liked
    if liked is not None and np.float32(liked) > (highest := moments.range(per_column=False).max()):
        raise EngineError(
            "nothing_liked", f"No training value reaches liked={liked:g}; the highest is {highest:g}."
        )
    return fit_strength_curve(
        sample, fit_likelihood(moments, moments, False).mean.item(), liked, interactions
    )


def with_ranker(version: Version, other: Version) -> Version:
    """Give the version another version's ranker, if that has one."""
    if other.ranking is None:
        return version
    if other.cuts:
        # A version of a time split has the later ids only if it was refitted.
        other = reindexed(other, (version.served.rows.ids, version.served.columns.ids))
    held_out = replace(version.held_out, ranker=other.held_out.ranker)
    return replace(
        version,
        held_out=held_out,
        served=replace(version.served, ranker=other.served.ranker) if version.refitted else held_out,
        training=replace(version.training, ranking=other.training.ranking),
        trace=version.trace | {"ranking": other.trace["ranking"]},
        ranking=other.ranking,
    )


def report_of(feedback: Feedback, ranker: Ranker, recipe: RankingRecipe, data: Data) -> dict[str, Any]:
    if any(data.attributes):
        wide = model_with_attribute_ids(feedback.model(ranker), data)
        ranker, cases = wide.ranker or ranker, _wide_cases(feedback, wide, data)
    else:
        cases = {"validation": feedback.validation, "test": feedback.cases("test")}
    own, popular = (
        {part: feedback.figures(one, cases[part]) for part in cases} for one in (ranker, ranker.baseline)
    )
    return _outline(recipe, ranker, own, popular)


def _wide_cases(feedback: Feedback, wide: Model, data: Data) -> dict[str, list[Case]]:
    """The cases for a ranker that also lists, and lists for, the ids that have only attributes."""
    ids, given = (wide.rows.ids, wide.columns.ids), {"validation": data.validation, "test": data.test}
    places = [own.find_hashes(narrow.hashes) for own, narrow in zip(ids, feedback.ids, strict=True)]
    actions = feedback.signal.actions
    readers = {part: shard_reader(wide, weighted(own, actions)) for part, own in given.items() if own}

    def read(part: Part, shard: int) -> Entries:
        if part not in readers:
            rows, columns, strengths = feedback.executor.shard(part, shard)
            return Entries(places[0][rows], places[1][columns], strengths)
        rows, columns, values = readers[part](shard)
        rows[rows < 0], columns[columns < 0] = map(len, ids)
        return Entries(rows, columns, feedback.signal.strength(values))

    return {part: part_cases(read, part, ids, feedback.signal, feedback.judged_rows) for part in HELD_OUT}


def warnings_of(feedback: Feedback, report: dict[str, Any]) -> dict[str, str]:
    if not feedback.validated:
        return {"too_few_to_rank": "Too few liked entries are held out for validation to tune the ranker."}
    # Validation flatters what was tuned on it.
    part = "test" if report["test"] else "validation"
    # Unknown rows get the popular list anyway.
    own, popular = ((one.get("known") or one)["ndcg"] for one in (report[part], report["popular"][part]))
    if report["algorithm"] == "popular" or own > 1.02 * popular:
        return {}
    detail = (
        f"The {part} NDCG@{report['k']} is {own:.3f}, and that of the most popular columns {popular:.3f}."
    )
    return {"no_better_than_popular": f"{detail} These entries do not say enough to make lists personal."}


def report_in_time(
    feedback: Feedback, held_out: Model, at_test: Model, recipe: RankingRecipe
) -> dict[str, Any]:
    """Score each period with the model of all that came before it. Unknown rows count too."""
    data, reports = feedback.data, [{"popular": dict[str, Any]()} for _ in range(2)]
    for part, model in zip(HELD_OUT, (held_out, at_test), strict=True):
        wide = model_with_attribute_ids(model, data)
        is_at_hand = part == "validation" and wide is model
        cases = feedback.upcoming if is_at_hand else period_cases(wide, data, part, feedback.judged_rows)
        assert wide.ranker is not None
        kinds = [(wide.ranker, cases.new), (wide.ranker.with_repeats, cases.with_repeats)]
        measure = partial(_by_kind, feedback) if part == "test" else feedback.figures
        for report, (ranker, own) in zip(reports, kinds[: 1 + bool(wide.ranker.repeats)], strict=False):
            report[part], report["popular"][part] = (measure(one, own) for one in (ranker, ranker.baseline))
    assert held_out.ranker is not None
    outline = _outline(recipe, held_out.ranker, reports[0], reports[0]["popular"])
    return outline | ({"with_repeats": reports[1]} if held_out.ranker.repeats else {})


def _by_kind(feedback: Feedback, ranker: Ranker, cases: list[Case]) -> dict[str, Any]:
    known, cold = ([case for case in cases if is_known(case) == wanted] for wanted in (True, False))
    kinds = {"known": feedback.figures(ranker, known), "cold": feedback.figures(ranker, cold)}
    return feedback.figures(ranker, cases) | kinds if cases else {}


def _outline(recipe: RankingRecipe, ranker: Ranker, own: dict, popular: dict) -> dict[str, Any]:
    learned = {"liked": ranker.signal.liked.item(), "factors": ranker.embedding.columns.shape[1]}
    return {"k": recipe.k, "algorithm": recipe.algorithm, **learned, **own, "popular": popular}
