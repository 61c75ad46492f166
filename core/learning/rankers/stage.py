"""The stage that gives a job's last version its ranker."""

import time
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from core.algorithms import RANKERS, find
from core.entries import Entries
from core.errors import EngineError
from core.executor.protocol import Executor, Part
from core.learning.loop import Stage
from core.learning.prepared import HELD_OUT, divide
from core.learning.rankers.feedback import Choices, Feedback, RankingAlgorithm, part_cases
from core.learning.widening import stripe_reader, widened_model
from core.model import Model
from core.objectives.relevance import Ranker
from core.objectives.scale import ColumnMoments, fit_scale
from core.objectives.signal import fit_signal
from core.queries.list_quality import Case, figures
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
    moments, entries = ColumnMoments(*columns.T), executor.count("training")
    sample = executor.sample("training", -(-entries // SAMPLE)).values
    liked = None if recipe.liked == "auto" else recipe.liked
    if liked is not None and np.float32(liked) > (highest := moments.range(per_column=False).max()):
        raise EngineError(
            "nothing_liked", f"No training value reaches liked={liked:g}; the highest is {highest:g}."
        )
    signal = fit_signal(sample, fit_scale(moments, moments, False).mean.item(), liked, data.interactions)
    executor.revalue(signal.strength)
    feedback = Feedback(executor, ids, signal, training.seed, recipe.k, stage)
    if not feedback.mass[0].any():
        raise EngineError("nothing_liked", "Every training value is 0, so there is nothing to rank by.")

    if earlier and 1 / GROWTH < entries / earlier["entries"] < GROWTH:
        ranker, choices, tuned_on = (
            algorithm.fit(feedback, earlier["choices"]),
            earlier["choices"],
            earlier["entries"],
        )
    else:
        (ranker, choices), tuned_on = algorithm.tune(feedback, asdict(row.resolve(recipe.options))), entries
    report = _report(feedback, ranker, recipe, data)
    warnings = _warnings(feedback, report)
    served = held_out = _model(feedback, ranker)
    if refit and entries < data.source.entry_count:
        executor.train_on_all()
        everything, entries = replace(feedback), data.source.entry_count
        served = _model(everything, algorithm.fit(everything, choices))
    elif refit:
        served = replace(held_out)
    trace = {
        "choices": choices,
        "entries": tuned_on,
        "steps": feedback.trials,
        "seconds": time.perf_counter() - began,
    }
    training = replace(training, ranking=recipe, refine=None)
    return Ranked(
        Version(held_out, served, training, (), {}, {}, {"ranking": trace}, forced, entries, ranking=report),
        warnings,
    )


def with_ranker(version: Version, other: Version) -> Version:
    """The version with another's ranker, if it has one. They must have the same ids."""
    if other.ranking is None:
        return version
    held_out = replace(version.held_out, ranker=other.held_out.ranker)
    return replace(
        version,
        held_out=held_out,
        served=replace(version.served, ranker=other.served.ranker) if version.refitted else held_out,
        training=replace(version.training, ranking=other.training.ranking),
        trace=version.trace | {"ranking": other.trace["ranking"]},
        ranking=other.ranking,
    )


def _model(feedback: Feedback, ranker: Ranker) -> Model:
    return Model.of_interactions(
        feedback.ids, [counts.astype(np.int32) for counts in feedback.counts], ranker
    )


def _report(feedback: Feedback, ranker: Ranker, recipe: RankingRecipe, data: Data) -> dict[str, Any]:
    if any(data.attributes):
        wide = widened_model(_model(feedback, ranker), data)
        ranker, cases = wide.ranker or ranker, _wide_cases(feedback, wide, data)
    else:
        cases = {"validation": feedback.validation, "test": feedback.cases("test")}
    own, popular = (
        {part: figures(one, cases[part], recipe.k) for part in cases} for one in (ranker, ranker.baseline)
    )
    return {
        "k": recipe.k,
        "algorithm": recipe.algorithm,
        "liked": ranker.signal.liked.item(),
        **own,
        "popular": popular,
    }


def _wide_cases(feedback: Feedback, wide: Model, data: Data) -> dict[str, list[Case]]:
    """The cases for a ranker that also lists, and lists for, the ids that have only attributes."""
    ids, given = (wide.rows.ids, wide.columns.ids), {"validation": data.validation, "test": data.test}
    places = [own.find_hashes(narrow.hashes) for own, narrow in zip(ids, feedback.ids, strict=True)]
    readers = {part: stripe_reader(wide, source) for part, source in given.items() if source is not None}

    def read(part: Part, stripe: int) -> Entries:
        if part not in readers:
            rows, columns, strengths = feedback.executor.stripe(part, stripe)
            return Entries(places[0][rows], places[1][columns], strengths)
        rows, columns, values = readers[part](stripe)
        rows[rows < 0], columns[columns < 0] = map(len, ids)
        return Entries(rows, columns, feedback.signal.strength(values))

    return {part: part_cases(read, part, ids, feedback.signal) for part in HELD_OUT}


def _warnings(feedback: Feedback, report: dict[str, Any]) -> dict[str, str]:
    if not feedback.validated:
        return {"too_few_to_rank": "Too few liked entries are held out for validation to tune the ranker."}
    # Validation flatters what was tuned on it.
    part = "test" if report["test"] else "validation"
    own, popular = report[part]["ndcg"], report["popular"][part]["ndcg"]
    if report["algorithm"] == "popular" or own > 1.02 * popular:
        return {}
    detail = (
        f"The {part} NDCG@{report['k']} is {own:.3f}, and that of the most popular columns {popular:.3f}."
    )
    return {"no_better_than_popular": f"{detail} These entries do not say enough to make lists personal."}
