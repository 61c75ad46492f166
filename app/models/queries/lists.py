"""Recommend and similar, by relevance or by value, for one id or many. Nothing here knows the transport."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import orjson

from app.errors import Problem
from app.models.prediction import unknown_id
from app.models.queries.attributes import Describer, allowed
from app.models.queries.inquiry import Inquiry, given_entries, newest
from app.models.queries.known_pairs import known_entries, known_history, known_pairs
from app.models.queries.schemas import By, RankingQuestion, RecommendRequest, SimilarRequest
from app.models.served import Served
from app.security.keys import require_write_key
from app.storage.database import Database
from core.model import Model, Side
from core.queries import ranking
from core.queries.chooser import Chooser
from core.queries.guesses import is_attribute_only
from core.queries.known import Known
from core.queries.sides import AXES, Axis, opposite
from core.queries.subject import Subject, fold_in
from core.queries.top import top_positions
from core.ranker import NO_HISTORY, History, Ranker

# Entries that `because` names at most.
REASONS = 3
# Reasons weigh each of an id's entries for each item. So many of these weights are held at a time.
WEIGHTS_AT_A_TIME = 2_000_000
# Positions, and a number for each.
Pairs = tuple[np.ndarray, np.ndarray]


def chosen_ranker(model: Model, by: By | None) -> Ranker | None:
    """None for a list by value."""
    if by == "value":
        model.require_values("A list by value")
        return None
    if by and model.ranker is None:
        detail = 'This version has no ranker, so it can only list by value. Train with "ranking": {}.'
        raise Problem(422, "no_ranker", detail)
    return model.ranker


def _ready_ranker(inquiry: Inquiry, listed: Axis, by: By | None) -> Ranker | None:
    """As `chosen_ranker`, with all that a list of this side is ordered by up to date.

    A row's values can be solved for from its vector in the ranker, so a read key lists rows by value.
    """
    served = inquiry.served
    ranker = chosen_ranker(served.model, by)
    if ranker and listed == "row" and inquiry.role == "read" and served.model.has_values:
        if by:
            require_write_key(inquiry.role, "A list of rows by relevance")
        inquiry.warn("listed_by_value", "A read key lists rows by value, and not by relevance.")
        ranker = None
    if ranker is None:
        served.ready(listed)
        return None
    served.ready_ranker(listed)
    return served.model.ranker


def recommend(inquiry: Inquiry, database: Database, request: RecommendRequest) -> dict[str, Any]:
    if inquiry.interval is not None:
        inquiry.served.model.require_values("An interval")
    recommender = _Recommender(inquiry, database, request)
    return _for_each(inquiry, request, recommender.list_for, recommender.list_bytes())


class _Recommender:
    def __init__(self, inquiry: Inquiry, database: Database, request: RecommendRequest) -> None:
        self.inquiry, self.database, self.request = inquiry, database, request
        self.axis = request.axis
        by: By | None = "value" if request.order == "lowest" else request.by
        self.ranker = _ready_ranker(inquiry, opposite(self.axis), by)
        self.model = inquiry.served.model
        self.given = given_entries(inquiry, self.axis, request.known or {})
        self.selection = _selection(inquiry, opposite(self.axis), request)
        self.other, self.guessed = (
            inquiry.side(opposite(self.axis)),
            inquiry.served.guessed(opposite(self.axis)),
        )
        self.describer = Describer(inquiry, opposite(self.axis), request.include)
        # By value, a catalogue of guesses would crowd out what is known to be good.
        if self.ranker is None and request.candidates is None:
            self.selection = replace(self.selection, last=self.guessed)

    def list_bytes(self) -> int:
        estimates = self.model.has_values * (1 if self.inquiry.interval is None else 3)
        length = _most_items(self.request, self.other)
        reasons = len(',"because":[]') + self.describer.most_bytes(REASONS, 1) if self.request.explain else 0
        return self.describer.most_bytes(length, estimates + (self.ranker is not None)) + length * reasons

    def list_for(self, position: int, text: str) -> dict[str, Any]:
        request, selection, has_new = self.request, self.selection, len(self.given[0]) > 0
        needs_stored = request.exclude_known or has_new or request.explain or self.ranker
        stored = self._stored(position) if position >= 0 and needs_stored else None
        if request.exclude_known:
            known = [selection.excluded, self.given[0], *([stored.of(position)[0]] if stored else [])]
            selection = replace(selection, excluded=np.concatenate(known))
        served = self.inquiry.served
        served.ready(self.axis, np.array([position]))
        entries, subject = self.given, Subject(self.model, self.axis, position)
        if self.model.has_values and (has_new or (request.explain and not self.ranker)):
            if stored:
                own = known_entries(stored, served, self.axis, position, self.inquiry.role)
                entries = _joined(own, entries)
            subject = fold_in(self.model, self.axis, *entries, position) if has_new else subject

        if self.ranker is None:
            best, basis = ranking.recommend(subject, selection, request.order == "lowest"), subject.basis()
            basis = "fold_in" if served.has_changed(self.axis, position) else basis
            fields = self.inquiry.estimates(subject, best)
            reasons = partial(subject.model.reasons, self.axis, *entries)
        else:
            chooser = self._chooser(self.ranker, position)
            (best, scores), basis, entries = (
                ranking.most_relevant(chooser, selection),
                chooser.basis(),
                chooser.history,
            )
            fields = {"score": scores} | (
                self.inquiry.estimates(subject, best) if self.model.has_values else {}
            )
            reasons = partial(self.ranker.reasons, chooser.side, chooser.history, guessed=self.guessed)

        columns = {name: array.tolist() for name, array in fields.items()}
        if request.explain:
            sign = -1 if request.order == "lowest" else 1
            parts = np.array_split(best, len(best) * len(entries[0]) // WEIGHTS_AT_A_TIME + 1)
            columns["because"] = [
                self._because(entries[0], sign * shares) for part in parts for shares in reasons(part).T
            ]
        return {"basis": basis, "items": self.describer.listed(best, columns)}

    def _stored(self, position: int) -> Known | None:
        stored = known_pairs(self.database, self.inquiry.served, self.axis, position)
        if stored is None:
            self.inquiry.warn(
                "no_known_pairs", "This version was imported without its known pairs, so none is used."
            )
        return stored

    def _chooser(self, ranker: Ranker, position: int) -> Chooser:
        served, role = self.inquiry.served, self.inquiry.role

        def history_of(own: int) -> History:
            stored = self._stored(own) if own >= 0 else None
            return known_history(stored, served, self.axis, own, role) if stored else NO_HISTORY

        history, (others, values) = history_of(position), self.given
        if len(others):
            history = History(*_joined(history, (others, ranker.signal.strength(values))))
        side, guessed = int(self.axis == "column"), is_attribute_only(self.inquiry.side(self.axis), position)
        folded = len(others) > 0 or served.has_changed(self.axis, position)
        # A row's trained vector was solved from its stored values.
        refit = role == "read" and self.axis == "row" and len(history.others) > 0
        return Chooser(
            ranker, side, self.other, position, history, folded, history_of, self.guessed, guessed, refit
        )

    def _because(self, others: np.ndarray, shares: np.ndarray) -> list[dict[str, Any]]:
        chosen = top_positions(shares, REASONS)
        chosen = chosen[shares[chosen] > 0]
        return self.describer.items(others[chosen], {"weight": shares[chosen].tolist()})


def similar(inquiry: Inquiry, request: SimilarRequest) -> dict[str, Any]:
    axis, served = request.axis, inquiry.served
    side, ranker = inquiry.side(axis), _ready_ranker(inquiry, axis, request.by)
    selection, describer = _selection(inquiry, axis, request), Describer(inquiry, axis, request.include)
    number, weights = int(axis == "column"), None
    factors = side.factors if ranker is None else ranker.embedding.side(number)
    nearest: Callable[[int, ranking.Selection], Pairs]
    if ranker is None or factors.shape[1]:
        weights = _cosine_weights(served, axis, factors, ranker is not None)
        nearest = partial(ranking.similar, side, factors, weights)
    elif axis == "column" and ranker.weights[1]:
        nearest = partial(ranking.drawn_in, side, ranker)
    else:
        detail = f'This ranker cannot tell which {axis}s are alike. Train with "ranking": {{}}'
        raise Problem(
            422, "no_ranker", detail + (', or ask "by": "value".' if served.model.has_values else ".")
        )

    def list_for(position: int, text: str) -> dict[str, Any]:
        if position < 0:  # It has no factors, and so nothing to fall back on.
            if request.many is None:
                raise unknown_id(served, axis, text)
            inquiry.warn("unknown_ids", f"Some {axis}s are not in the model, so their lists are empty.")
            return {"items": []}
        if is_attribute_only(side, position) and (weights is None or not weights[position]):
            detail = f"In this version, attributes do not tell what a {axis} with no entries is like."
            inquiry.warn("attributes_say_nothing", detail)
            return {"items": []}
        best, scores = nearest(position, selection)
        fields = dict.fromkeys(["score", "value"] if ranker else ["value"], scores.tolist())
        return {"items": describer.listed(best, fields)}

    list_bytes = describer.most_bytes(_most_items(request, side), 2 if ranker else 1)
    return _for_each(inquiry, request, list_for, list_bytes)


def _cosine_weights(served: Served, axis: Axis, factors: np.ndarray, by_relevance: bool) -> np.ndarray:
    model = served.trained.model
    trained = served.trained.derived(
        ("cosine weights", axis, by_relevance),
        lambda: ranking.cosine_weights(model, AXES.index(axis), model.ranker if by_relevance else None),
    )
    if served.overlay is None:
        return trained
    weights, guessed = ranking.inverse_norms(factors), served.guessed(axis)
    weights[guessed] = trained[guessed]
    return weights


def _most_items(request: RankingQuestion, listed: Side) -> int:
    return min(
        request.n, len(listed.ids if request.candidates is None else request.candidates), len(listed.ids)
    )


def _for_each(
    inquiry: Inquiry,
    request: RankingQuestion,
    list_for: Callable[[int, str], dict[str, Any]],
    list_bytes: int,
) -> dict[str, Any]:
    """`list_bytes` is the most that the items of one list can take."""
    axis, settings, depth = request.axis, inquiry.settings, request.n + request.offset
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
        return inquiry.answer(**list_for(int(inquiry.positions(axis, [text], axis)[0]) if text else -1, text))
    texts = inquiry.texts(request.many, f"{axis}s")
    each = zip(inquiry.positions(axis, texts, f"{axis}s").tolist(), texts, strict=True)
    # Each list is written out as it is made, since its objects take several times the memory of its text.
    written = (orjson.dumps({axis: text} | list_for(position, text)) for position, text in each)
    return inquiry.answer(lists=list(map(orjson.Fragment, written)))


def _selection(inquiry: Inquiry, axis: Axis, request: RankingQuestion) -> ranking.Selection:
    excluded, candidates = (
        inquiry.side(axis).ids.lookup(inquiry.texts(request.exclude, "exclude")),
        request.candidates,
    )
    among = None if candidates is None else inquiry.usable_positions(axis, candidates, "candidates")
    kept = allowed(inquiry, axis, request.where)
    if (absent := inquiry.served.absent(axis)) is not None:
        kept = ~absent if kept is None else kept & ~absent
    return ranking.Selection(request.n, excluded, among, request.min_entries, request.offset, kept)


def _joined(old: Pairs, new: Pairs) -> Pairs:
    return newest(np.append(old[0], new[0]), np.append(old[1], new[1]))
