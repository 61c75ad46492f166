"""The answers to recommend, similar and fold-in.

Each request becomes a `Query`, or one for each of its ids, and is answered through a `Scorer`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import orjson

from app.errors import Problem
from app.keys import require_write_key
from app.models.prediction import unknown_id
from app.models.queries.attributes import ItemFormatter, caps_of, given_attributes, matching
from app.models.queries.context import RequestContext, given_entries, last_values
from app.models.queries.known_pairs import known_entries, known_history, known_pairs
from app.models.queries.schemas import By, FoldInRequest, ListRequest, RecommendRequest, SimilarRequest
from app.models.served import Served
from app.storage.database import Database
from core.history import NO_HISTORY, History
from core.model import AXES, Axis, Model, Side, opposite
from core.queries import ranking
from core.queries.cold_start import AttributeRegression, fit_value_regression, is_attribute_only
from core.queries.known import EntryIndex
from core.queries.ranking import top_positions
from core.queries.scorers import FactorScorer, Query, RankerScorer, Scorer
from core.ranker import Ranker

# The most entries that `because` names.
REASONS = 3
# Explaining a list takes a weight for each pair of an entry and an item. So many are held at a time.
WEIGHTS_AT_A_TIME = 2_000_000
# Positions, and a number for each.
Pairs = tuple[np.ndarray, np.ndarray]


def chosen_ranker(model: Model, by: By | None) -> Ranker | None:
    """The ranker that a request's `by` asks for, or None for a list by value."""
    if by == "value":
        model.require_values("A list by value")
        return None
    if by and model.ranker is None:
        detail = 'This version has no ranker, so it can only list by value. Train with "ranking": {}.'
        raise Problem(422, "no_ranker", detail)
    return model.ranker


def _ready_ranker(context: RequestContext, listed: Axis, by: By | None) -> Ranker | None:
    """As `chosen_ranker`, after folding in any pending changes to the side that will be listed.

    A row's values can be solved for from its vector in the ranker, so a read key lists rows by value.
    """
    served = context.served
    ranker = chosen_ranker(served.model, by)
    if ranker and listed == "row" and context.role == "read" and served.model.has_values:
        if by:
            require_write_key(context.role, "A list of rows by relevance")
        context.warn("listed_by_value", "A read key lists rows by value, and not by relevance.")
        ranker = None
    if ranker is None:
        served.ready(listed)
        return None
    served.ready_ranker(listed)
    return served.model.ranker


def recommend(context: RequestContext, database: Database, request: RecommendRequest) -> dict[str, Any]:
    if context.interval is not None:
        context.served.model.require_values("An interval")
    recommender = _Recommender(context, database, request)
    return _answer_lists(context, request, recommender.list_for, recommender.list_bytes())


class _Recommender:
    """Makes the lists of one recommend request. What they have in common is worked out once."""

    def __init__(self, context: RequestContext, database: Database, request: RecommendRequest) -> None:
        self.context, self.database, self.request = context, database, request
        self.axis, listed = request.axis, opposite(request.axis)
        self.ranker = _ready_ranker(context, listed, "value" if request.order == "lowest" else request.by)
        self.model = context.served.model
        self.given = given_entries(context, self.axis, request.known or {})
        chosen = context.usable_positions(listed, request.history or [], "history")
        self.chosen = chosen[chosen >= 0]
        if len(self.chosen) and not self.ranker:
            context.warn(
                "history_not_used",
                "A list by value only leaves out what is in history. Send values in known.",
            )
        self.selection = _selection(context, listed, request)
        self.attribute_only = context.served.attribute_only(listed)
        self.formatter = ItemFormatter(context, listed, request.include)
        # By value, many ids with only attributes would crowd out those that are known to be good.
        if self.ranker is None and request.candidates is None:
            self.selection = self.selection._replace(last=self.attribute_only)

    def list_bytes(self) -> int:
        """The most bytes that the items of one list can take."""
        estimates = self.model.has_values * (1 if self.context.interval is None else 3)
        length = _most_items(self.request, self.context.side(opposite(self.axis)))
        reasons = len(',"because":[]') + self.formatter.most_bytes(REASONS, 1) if self.request.explain else 0
        return self.formatter.most_bytes(length, estimates + (self.ranker is not None)) + length * reasons

    def list_for(self, position: int, text: str) -> dict[str, Any]:
        request, selection = self.request, self.selection
        needs_stored = request.exclude_known or len(self.given[0]) or request.explain or self.ranker
        stored = self._stored(position) if needs_stored else None
        self.context.served.ready(self.axis, np.array([position]))
        history = self._whole_history(position, stored)
        if request.exclude_known:
            own = stored.of(position)[0] if stored else self.chosen[:0]
            selection = selection.without(np.concatenate([own, self.given[0], self.chosen]))
        else:
            selection = selection.without(history.rejected)
        factors = (
            FactorScorer(self.model, self._value_query(position, stored)) if self.model.has_values else None
        )
        scorer = self._ranker_scorer(position, history) if self.ranker else factors
        assert scorer is not None

        best, scores = ranking.recommend(scorer, selection, request.order == "lowest")
        numbers = {"score": scores} if self.ranker else {}
        if factors:
            numbers |= self.context.estimates(factors, best)
        fields = {name: array.tolist() for name, array in numbers.items()}
        if request.explain:
            fields["because"] = self._explain(scorer, best)
        return {"basis": scorer.basis(), "items": self.formatter.listed(best, fields)}

    def _value_query(self, position: int, stored: EntryIndex | None) -> Query:
        """The id with the request's values and its stored ones, as far as the key may use them.

        They are left out when no scorer will read them.
        """
        served, has_new = self.context.served, len(self.given[0]) > 0
        others, values = self.given
        if stored and (has_new or (self.request.explain and not self.ranker)):
            others, values = _merge(
                known_entries(stored, served, self.axis, position, self.context.role), self.given
            )
        changed = served.has_changed(self.axis, position)
        return Query(self.axis, position, others, values, has_new_entries=has_new, has_changed=changed)

    def _whole_history(self, position: int, stored: EntryIndex | None) -> History:
        """What a ranker reads: the stored history, then the request's `known`, then its `history`."""
        if self.ranker is None:
            return NO_HISTORY
        history, signal = self._history(position, stored), self.ranker.signal
        if len(self.given[0]):
            history = history.overwritten(self.given[0], signal.strength(self.given[1]))
        return signal.extended(history, self.chosen) if len(self.chosen) else history

    def _ranker_scorer(self, position: int, history: History) -> Scorer:
        def history_of(position: int) -> History:
            return self._history(position, self._stored(position))

        query = Query(
            self.axis,
            position,
            history.others,
            strengths=history.strengths,
            log=history.log,
            has_new_entries=len(self.given[0]) + len(self.chosen) > 0,
            has_changed=self.context.served.has_changed(self.axis, position),
            with_repeats=not self.request.exclude_known,
        )
        # A row's trained vector was solved from its stored values, so a read key could work them out from it.
        hide = self.context.role == "read" and self.axis == "row" and len(query.others) > 0
        return RankerScorer(self.model, query, history_of, self.attribute_only, hide_trained_vector=hide)

    def _stored(self, position: int) -> EntryIndex | None:
        if position < 0:
            return None
        stored = known_pairs(self.database, self.context.served, self.axis, position)
        if stored is None:
            detail = "This version was imported without its known pairs, so none is used."
            self.context.warn("no_known_pairs", detail)
        return stored

    def _history(self, position: int, stored: EntryIndex | None) -> History:
        context = self.context
        return (
            known_history(stored, context.served, self.axis, position, context.role) if stored else NO_HISTORY
        )

    def _explain(self, scorer: Scorer, items: np.ndarray) -> list[list[dict[str, Any]]]:
        """For each item, the entries of the history that did most to put it in the list.

        Disliking one thing can raise the score of its opposite, but that is no reason to give for an item.
        """
        history, sign, reasons = scorer.query.others, -1 if self.request.order == "lowest" else 1, []
        signs = sign * (scorer.liked() == (sign > 0))
        for some in np.array_split(items, len(items) * len(history) // WEIGHTS_AT_A_TIME + 1):
            for weights in (signs * own for own in scorer.reasons(some).T):
                chosen = top_positions(weights, REASONS)
                chosen = chosen[weights[chosen] > 0]
                reasons.append(self.formatter.items(history[chosen], {"weight": weights[chosen].tolist()}))
        return reasons


def similar(context: RequestContext, request: SimilarRequest) -> dict[str, Any]:
    axis, served = request.axis, context.served
    side, ranker = context.side(axis), _ready_ranker(context, axis, request.by)
    selection, formatter = _selection(context, axis, request), ItemFormatter(context, axis, request.include)
    model, weights = served.model, None
    scorer_type = RankerScorer if ranker else FactorScorer
    if ranker is None or scorer_type(model, Query(axis)).vectors().shape[1]:
        weights = _cosine_weights(served, axis, scorer_type)
    elif axis == "row" or not ranker.is_personal:
        detail = f'This ranker cannot tell which {axis}s are alike. Train with "ranking": {{}}'
        raise Problem(422, "no_ranker", detail + (', or ask "by": "value".' if model.has_values else "."))

    def nearest(position: int) -> Pairs:
        if weights is not None:
            return ranking.similar(scorer_type(model, Query(axis, position)), weights, selection)
        # With no vectors to compare, a column's neighbours are the list for a row that has only that column.
        query = Query(
            "row", others=np.array([position]), strengths=np.ones(1, np.float32), has_new_entries=True
        )
        return ranking.recommend(scorer_type(model, query), selection.without(query.others))

    def list_for(position: int, text: str) -> dict[str, Any]:
        if position < 0:  # It has no factors, and so nothing to fall back on.
            if request.many is None:
                raise unknown_id(served, axis, text)
            context.warn("unknown_ids", f"Some {axis}s are not in the model, so their lists are empty.")
            return {"items": []}
        if is_attribute_only(side, position) and (weights is None or not weights[position]):
            detail = f"In this version, attributes do not tell what a {axis} with no entries is like."
            context.warn("attributes_say_nothing", detail)
            return {"items": []}
        best, scores = nearest(position)
        fields = dict.fromkeys(["score", "value"] if ranker else ["value"], scores.tolist())
        return {"items": formatter.listed(best, fields)}

    list_bytes = formatter.most_bytes(_most_items(request, side), 2 if ranker else 1)
    return _answer_lists(context, request, list_for, list_bytes)


def _cosine_weights(served: Served, axis: Axis, scorer_type: Callable[[Model, Query], Scorer]) -> np.ndarray:
    """Those of the trained version are cached. An overlay's vectors change, so theirs are computed anew."""
    trained = served.trained.derived(
        ("cosine weights", axis, scorer_type),
        lambda: ranking.cosine_weights(scorer_type(served.trained.model, Query(axis))),
    )
    if served.overlay is None:
        return trained
    weights = ranking.inverse_norms(scorer_type(served.model, Query(axis)).vectors())
    predicted = served.attribute_only(axis)
    weights[predicted] = trained[predicted]
    return weights


def fold_in(context: RequestContext, request: FoldInRequest) -> dict[str, Any]:
    """Values for a row or column that the model never saw, from its entries, its attributes or both."""
    context.served.model.require_values("Fold-in")
    axis: Axis = "row" if request.columns is not None else "column"
    wanted = context.positions(opposite(axis), request.columns or request.rows or [], f"{opposite(axis)}s")
    others, values = given_entries(context, axis, request.known)
    query = Query.from_entries(axis, others, values, -1, given_attributes(context, axis, request.attributes))
    scorer = FactorScorer(context.served.model, query, _regression(context, query))
    if scorer.folded is None:
        detail = f"No entry could be used, so these are any unknown {axis}'s values."
        context.warn("nothing_to_fold_in", detail)
    estimates = context.estimates(scorer, wanted)
    bases = scorer.basis(other_known=False), scorer.basis(), scorer.basis(other_attribute_only=True)
    kinds = (wanted >= 0).astype(int) + np.isin(wanted, context.served.attribute_only(opposite(axis)))
    return context.answer(
        values=estimates.pop("value"),
        basis=[bases[kind] for kind in kinds.tolist()],
        entries_used=len(others),
        **estimates,
    )


def _regression(context: RequestContext, query: Query) -> AttributeRegression | None:
    """The cached regression that turns the query's attributes into a vector, or None if it has none."""
    if query.attributes is None:
        return None
    trained, axis = context.served.trained, query.axis
    own_scale = query.has_new_entries and trained.model.has_own_scale(axis)
    fit = partial(fit_value_regression, trained.model, AXES.index(axis), own_scale)
    regression = trained.derived(("value regression", axis, own_scale), fit)
    if not regression.ridge.slopes.any():
        detail = f"In this version, attributes do not predict a {axis}'s values."
        context.warn("attributes_say_nothing", detail)
    return regression


def _most_items(request: ListRequest, listed: Side) -> int:
    candidates = listed.ids if request.candidates is None else request.candidates
    return min(request.n, len(candidates), len(listed.ids))


def _answer_lists(
    context: RequestContext,
    request: ListRequest,
    list_for: Callable[[int, str], dict[str, Any]],
    list_bytes: int,
) -> dict[str, Any]:
    """Check the request's limits, then call `list_for` with the position and text of each of its ids.

    `list_bytes` is the most that the items of one list can take.
    """
    axis, settings, depth = request.axis, context.settings, request.n + request.offset
    if depth > settings.max_n:
        raise settings.over_limit("max_n", f"n plus offset is {depth}" if request.offset else f"n is {depth}")
    count = 1 if request.many is None else len(request.many)
    if count > settings.max_n:
        raise settings.over_limit("max_n", f"There are {count} {axis}s")
    if request.many and (items := count * request.n) > settings.max_batch_pairs:
        raise settings.over_limit("max_batch_pairs", f"The lists would hold {items} items")
    if (size := count * list_bytes) > settings.max_answer_bytes:
        what = f"Ask for fewer lists, items or attributes at a time: these could take {size} bytes"
        raise settings.over_limit("max_answer_bytes", what)
    if request.many is None:
        text = request.row or request.column or ""
        return context.answer(**list_for(int(context.positions(axis, [text], axis)[0]) if text else -1, text))
    texts = context.texts(request.many, f"{axis}s")
    each = zip(context.positions(axis, texts, f"{axis}s").tolist(), texts, strict=True)
    # Each list is written out as it is made, since its objects take several times the memory of its text.
    written = (orjson.dumps({axis: text} | list_for(position, text)) for position, text in each)
    return context.answer(lists=list(map(orjson.Fragment, written)))


def _selection(context: RequestContext, axis: Axis, request: ListRequest) -> ranking.Selection:
    excluded, candidates = (
        context.side(axis).ids.lookup(context.texts(request.exclude, "exclude")),
        request.candidates,
    )
    among = None if candidates is None else context.usable_positions(axis, candidates, "candidates")
    allowed = matching(context, axis, request.where)
    if (absent := context.served.absent(axis)) is not None:
        allowed = ~absent if allowed is None else allowed & ~absent
    caps = caps_of(context, axis, request.max_per)
    return ranking.Selection(
        request.n, excluded, among, request.min_entries, request.offset, allowed, caps=caps
    )


def _merge(old: Pairs, new: Pairs) -> Pairs:
    """Both sets of entries. Where both have a position, the new one wins."""
    return last_values(np.append(old[0], new[0]), np.append(old[1], new[1]))
