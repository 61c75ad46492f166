"""Recommend, similar and fold-in, from ids to positions and back. Nothing here knows the transport."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from app.http.conventions import clean_ids
from app.models.cache import Served
from app.models.prediction import unknown_id
from app.models.queries.known_pairs import known_entries, known_pairs
from app.models.queries.schemas import FoldInRequest, RankingQuestion, RecommendRequest, SimilarRequest
from app.settings import Settings
from app.storage.database import Database
from core.model import Side
from core.queries import ranking
from core.queries.sides import Axis, opposite, oriented
from core.queries.subject import Subject, fold_in


@dataclass
class Inquiry:
    """One request to one version, and the warnings that it gathers."""

    served: Served
    settings: Settings
    strict: bool
    clip: bool = True
    interval: float | None = None
    warnings: list[dict[str, str]] = field(default_factory=list)

    def side(self, axis: Axis) -> Side:
        return oriented(axis, self.served.model.rows, self.served.model.columns)[0]

    def texts(self, given: list[Any], field: str) -> list[str]:
        if len(given) > self.settings.max_batch_pairs:
            raise self.settings.over_limit("max_batch_pairs", f"There are {len(given)} ids in {field}")
        return clean_ids(given, field, self.settings)

    def positions(self, axis: Axis, given: list[Any], field: str) -> np.ndarray:
        texts = self.texts(given, field)
        positions = self.side(axis).ids.lookup(texts)
        if self.strict and (positions < 0).any():
            raise unknown_id(self.served, axis, texts[int(np.argmin(positions))])
        return positions

    def usable_positions(self, axis: Axis, given: list[Any], field: str) -> np.ndarray:
        """For ids that are of no use if they are unknown, which the answer then says."""
        positions = self.positions(axis, given, field)
        if unknown := int((positions < 0).sum()):
            self.warn(
                "unknown_ids", f"Ignored {unknown} of the {len(given)} {axis}s in {field}: not in the model."
            )
        return positions

    def warn(self, code: str, detail: str) -> None:
        self.warnings.append({"code": code, "detail": detail})

    def estimates(self, subject: Subject, others: np.ndarray) -> dict[str, np.ndarray]:
        values = subject.values(others, self.clip)
        if self.interval is None:
            return {"value": values}
        lower, upper = subject.bounds(others, self.interval, self.clip)
        return {"value": values, "lower": np.minimum(lower, values), "upper": np.maximum(upper, values)}

    def answer(self, **fields: Any) -> dict[str, Any]:
        named = {"model": self.served.name, "version": self.served.number}
        return named | fields | ({"warnings": self.warnings} if self.warnings else {})


def recommend(inquiry: Inquiry, database: Database, request: RecommendRequest) -> dict[str, Any]:
    served, (axis, position) = inquiry.served, _subject(inquiry, request)
    others, values = _given_entries(inquiry, axis, request.known or {})
    excluded, has_new = others, len(others) > 0
    if position >= 0 and (request.exclude_known or has_new):
        stored = known_pairs(database, served, axis, position)
        if stored is None:
            inquiry.warn(
                "no_known_pairs", "This version was imported without its known pairs, so none is used."
            )
        else:
            excluded = np.append(others, stored.of(position)[0])
            if has_new:
                old_others, old_values = known_entries(stored, served, axis, position)
                others, values = _newest(np.append(old_others, others), np.append(old_values, values))
    subject = fold_in(served.model, axis, others, values, position)
    selection = _selection(inquiry, opposite(axis), request, excluded if request.exclude_known else None)
    best = ranking.recommend(subject, selection, lowest=request.order == "lowest")
    estimates = {name: array.tolist() for name, array in inquiry.estimates(subject, best).items()}
    items = [
        {"id": text} | {name: numbers[k] for name, numbers in estimates.items()}
        for k, text in enumerate(subject.other.ids.texts(best))
    ]
    return inquiry.answer(basis=subject.basis(), items=items)


def similar(inquiry: Inquiry, request: SimilarRequest) -> dict[str, Any]:
    axis, position = _subject(inquiry, request)
    if position < 0:  # It has no factors, and so nothing to fall back on.
        raise unknown_id(inquiry.served, axis, request.row or request.column or "")
    side = inquiry.side(axis)
    inverse = inquiry.served.derived(("inverse norms", axis), lambda: ranking.inverse_norms(side))
    best, cosines = ranking.similar(side, inverse, position, _selection(inquiry, axis, request, None))
    pairs = zip(side.ids.texts(best), cosines.tolist(), strict=True)
    return inquiry.answer(items=[{"id": text, "value": cosine} for text, cosine in pairs])


def fold(inquiry: Inquiry, request: FoldInRequest) -> dict[str, Any]:
    axis: Axis = "row" if request.columns is not None else "column"
    wanted = inquiry.positions(opposite(axis), request.columns or request.rows or [], f"{opposite(axis)}s")
    others, values = _given_entries(inquiry, axis, request.known)
    if not len(others):
        inquiry.warn(
            "nothing_to_fold_in", f"No entry could be used, so these are any unknown {axis}'s values."
        )
    subject = fold_in(inquiry.served.model, axis, others, values)
    estimates = inquiry.estimates(subject, wanted)
    bases = subject.basis(other_known=False), subject.basis()
    return inquiry.answer(
        values=estimates.pop("value"),
        basis=[bases[known] for known in (wanted >= 0).tolist()],
        entries_used=len(others),
        **estimates,
    )


def _subject(inquiry: Inquiry, request: RankingQuestion) -> tuple[Axis, int]:
    if request.n > inquiry.settings.max_n:
        raise inquiry.settings.over_limit("max_n", f"n is {request.n}")
    axis: Axis = "row" if request.column is None else "column"
    text = request.row or request.column
    return axis, -1 if text is None else int(inquiry.positions(axis, [text], axis)[0])


def _given_entries(inquiry: Inquiry, axis: Axis, known: dict[str, float]) -> tuple[np.ndarray, np.ndarray]:
    others = inquiry.usable_positions(opposite(axis), list(known), "known")
    values = np.fromiter(known.values(), np.float64, len(known))
    return _newest(others[others >= 0], values[others >= 0])


def _newest(others: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each position once, with its last value."""
    distinct, last = np.unique(others[::-1], return_index=True)
    return distinct, values[::-1][last]


def _selection(
    inquiry: Inquiry, axis: Axis, request: RankingQuestion, known: np.ndarray | None
) -> ranking.Selection:
    excluded = inquiry.side(axis).ids.lookup(inquiry.texts(request.exclude, "exclude"))
    candidates = request.candidates
    return ranking.Selection(
        request.n,
        excluded if known is None else np.append(excluded, known),
        None if candidates is None else inquiry.usable_positions(axis, candidates, "candidates"),
        request.min_entries,
    )
