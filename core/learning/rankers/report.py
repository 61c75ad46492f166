"""A ranker's figures on the held-out parts, beside those of the popular list."""

from typing import Any

from core.entries import Entries, Source
from core.executor.protocol import Part
from core.learning.prepared import HELD_OUT
from core.learning.rankers.feedback import Feedback, part_cases
from core.learning.widening import shard_reader, widened_model
from core.model import Model
from core.queries.cases import served_cases
from core.queries.known import index_known
from core.queries.list_quality import Case, figures
from core.ranker import Ranker
from core.recipe import RankingRecipe
from core.split import Data


def report_of(feedback: Feedback, ranker: Ranker, recipe: RankingRecipe, data: Data) -> dict[str, Any]:
    if any(data.attributes):
        wide = widened_model(feedback.model(ranker), data)
        ranker, cases = wide.ranker or ranker, _wide_cases(feedback, wide, data)
    else:
        cases = {"validation": feedback.validation, "test": feedback.cases("test")}
    own, popular = (
        {part: figures(one, cases[part], recipe.k) for part in cases} for one in (ranker, ranker.baseline)
    )
    return _outline(recipe, ranker, own, popular)


def _wide_cases(feedback: Feedback, wide: Model, data: Data) -> dict[str, list[Case]]:
    """The cases for a ranker that also lists, and lists for, the ids that have only attributes."""
    ids, given = (wide.rows.ids, wide.columns.ids), {"validation": data.validation, "test": data.test}
    places = [own.find_hashes(narrow.hashes) for own, narrow in zip(ids, feedback.ids, strict=True)]
    readers = {part: shard_reader(wide, source) for part, source in given.items() if source is not None}

    def read(part: Part, shard: int) -> Entries:
        if part not in readers:
            rows, columns, strengths = feedback.executor.shard(part, shard)
            return Entries(places[0][rows], places[1][columns], strengths)
        rows, columns, values = readers[part](shard)
        rows[rows < 0], columns[columns < 0] = map(len, ids)
        return Entries(rows, columns, feedback.signal.strength(values))

    return {part: part_cases(read, part, ids, feedback.signal) for part in HELD_OUT}


def warnings_of(feedback: Feedback, report: dict[str, Any]) -> dict[str, str]:
    if not feedback.validated:
        return {"too_few_to_rank": "Too few liked entries are held out for validation to tune the ranker."}
    # Validation flatters what was tuned on it.
    part = "test" if report["test"] else "validation"
    # Strangers get the popular list anyway.
    own, popular = ((one.get("known") or one)["ndcg"] for one in (report[part], report["popular"][part]))
    if report["algorithm"] == "popular" or own > 1.02 * popular:
        return {}
    detail = (
        f"The {part} NDCG@{report['k']} is {own:.3f}, and that of the most popular columns {popular:.3f}."
    )
    return {"no_better_than_popular": f"{detail} These entries do not say enough to make lists personal."}


def period_cases(model: Model, before: Source, period: Source | None) -> list[Case]:
    if period is None:
        return []
    return list(served_cases(model, period, lambda shard: index_known(before, model, "row", [shard])))


def report_in_time(held_out: Model, at_test: Model, recipe: RankingRecipe, data: Data) -> dict[str, Any]:
    """Each period is listed for by the model of all that came before it, and strangers count."""
    assert data.timeline is not None
    periods = {
        "validation": (held_out, data.source, data.timeline.validation),
        "test": (at_test, data.timeline.before_test, data.test),
    }
    own, popular = dict[str, Any](), dict[str, Any]()
    for part, (model, before, period) in periods.items():
        model = widened_model(model, data) if any(data.attributes) else model
        ranker, cases = model.ranker, period_cases(model, before, period)
        assert ranker is not None
        own[part], popular[part] = (
            _by_kind(one, cases, recipe.k) if part == "test" else figures(one, cases, recipe.k)
            for one in (ranker, ranker.baseline)
        )
    assert held_out.ranker is not None
    return _outline(recipe, held_out.ranker, own, popular)


def _by_kind(ranker: Ranker, cases: list[Case], k: int) -> dict[str, Any]:
    known, cold = ([case for case in cases if (case.row >= 0) == is_known] for is_known in (True, False))
    kinds = {"known": figures(ranker, known, k), "cold": figures(ranker, cold, k)}
    return figures(ranker, cases, k) | kinds if cases else {}


def _outline(recipe: RankingRecipe, ranker: Ranker, own: dict, popular: dict) -> dict[str, Any]:
    liked = ranker.signal.liked.item()
    return {"k": recipe.k, "algorithm": recipe.algorithm, "liked": liked, **own, "popular": popular}
