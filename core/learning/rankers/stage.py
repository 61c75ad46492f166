"""The stage that gives a job's last version its ranker."""

import time
from dataclasses import asdict, dataclass, replace

import numpy as np

from core.algorithms import RANKERS, find
from core.errors import EngineError
from core.executor.protocol import Executor
from core.learning.loop import Stage
from core.learning.placing import placed, placed_version
from core.learning.prepared import NO_HASHES, divide
from core.learning.rankers.feedback import Choices, Feedback, RankingAlgorithm
from core.learning.rankers.recent import Recent
from core.learning.rankers.report import period_cases, report_in_time, report_of, warnings_of
from core.learning.timeline.cutting import before_test, whole
from core.likelihood import ColumnMoments, fit_likelihood
from core.model import Model
from core.ranker import Signal, fit_signal
from core.recipe import RankingRecipe, TrainRecipe
from core.split import Data
from core.version import Version

# Training values that say what kind they are.
SAMPLE = 100_000
# An update tunes afresh when the entries have changed by this factor since they were last tuned on.
GROWTH = 1.3


@dataclass(frozen=True, eq=False)
class Ranked:
    # A version of interactions, whose ranker a version with values can take over.
    version: Version
    warnings: dict[str, str]


def rank_stage(
    executor: Executor,
    data: Data,
    training: TrainRecipe,
    forced: np.ndarray,
    refit: bool,
    stage: Stage,
    earlier: Choices | None = None,
) -> Ranked:
    """It reads the entries again, since a trainer has standardised them. `earlier` is a parent's trace."""
    began, recipe = time.perf_counter(), training.ranking or RankingRecipe()
    ids, row = (data.source.rows, data.source.columns), find(RANKERS, recipe.algorithm)
    algorithm: RankingAlgorithm = row.load()
    forced, _, columns = divide(executor, data, training, forced)
    signal = _signal(executor, ColumnMoments(*columns.T), recipe, data.interactions)
    executor.revalue(signal.strength)
    feedback, entries = (
        Feedback(executor, ids, signal, training.seed, recipe.k, stage),
        executor.count("training"),
    )
    if not feedback.mass[0].any():
        raise EngineError("nothing_liked", "Every training value is 0, so there is nothing to rank by.")
    learner = algorithm
    if data.timeline:
        everyone = period_cases(feedback.model(feedback.popular), data.source, data.timeline.validation)
        learner = Recent(algorithm, data.source, everyone)
    if earlier and 1 / GROWTH < entries / earlier["entries"] < GROWTH:
        choices, tuned_on = earlier["choices"], earlier["entries"]
        ranker = learner.fit(feedback, choices)
    else:
        (ranker, choices), tuned_on = learner.tune(feedback, asdict(row.resolve(recipe.options))), entries
    held_out = feedback.model(ranker)

    def fitted_to(later: Data) -> Model:
        if later.source.entry_count == data.source.entry_count:
            return replace(held_out)
        divide(executor, later, training, NO_HASHES)
        executor.revalue(signal.strength)
        own = replace(feedback, ids=(later.source.rows, later.source.columns))
        return own.model(Recent(algorithm, later.source).fit(own, choices))

    if data.timeline:
        at_test = fitted_to(before_test(data)) if data.test else held_out
        report = report_in_time(held_out, at_test, recipe, data) | {
            "half_life_days": choices["half_life_days"]
        }
        del at_test
    else:
        report = report_of(feedback, ranker, recipe, data)
    warnings, served = warnings_of(feedback, report), replace(held_out) if refit else held_out
    if refit and data.timeline:
        served = fitted_to(whole(data))
        held_out = placed(held_out, (served.rows.ids, served.columns.ids))
    elif refit and entries < data.source.entry_count:
        executor.train_on_all()
        everything = replace(feedback)
        served = everything.model(algorithm.fit(everything, choices))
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
    return Ranked(replace(version, cuts=data.timeline.cuts if data.timeline else None), warnings)


def _signal(executor: Executor, moments: ColumnMoments, recipe: RankingRecipe, interactions: bool) -> Signal:
    sample = executor.sample("training", -(-executor.count("training") // SAMPLE)).values
    liked = None if recipe.liked == "auto" else recipe.liked
    if liked is not None and np.float32(liked) > (highest := moments.range(per_column=False).max()):
        raise EngineError(
            "nothing_liked", f"No training value reaches liked={liked:g}; the highest is {highest:g}."
        )
    return fit_signal(sample, fit_likelihood(moments, moments, False).mean.item(), liked, interactions)


def with_ranker(version: Version, other: Version) -> Version:
    """The version with another's ranker, if it has one."""
    if other.ranking is None:
        return version
    if other.cuts:
        # A version of a time split has the later ids only if it was refitted.
        other = placed_version(other, (version.served.rows.ids, version.served.columns.ids))
    held_out = replace(version.held_out, ranker=other.held_out.ranker)
    return replace(
        version,
        held_out=held_out,
        served=replace(version.served, ranker=other.served.ranker) if version.refitted else held_out,
        training=replace(version.training, ranking=other.training.ranking),
        trace=version.trace | {"ranking": other.trace["ranking"]},
        ranking=other.ranking,
    )
