"""What recommend, similar and fold-in share: a request's options, its ids as positions, and its warnings."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from app.http.conventions import clean_ids
from app.keys import Role
from app.models.prediction import unknown_id
from app.models.served import Served
from app.settings import Settings
from core.model import Axis, Side, opposite, oriented
from core.queries.scorers import FactorScorer


@dataclass
class RequestContext:
    """One request to one version, and the warnings that it gathers."""

    served: Served
    settings: Settings
    role: Role
    # Whether an unknown id is an error.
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
        """As `positions`, with a warning that the unknown ids are ignored."""
        positions = self.positions(axis, given, field)
        if unknown := int((positions < 0).sum()):
            self.warn(
                "unknown_ids", f"Ignored {unknown} of the {len(given)} {axis}s in {field}: not in the model."
            )
        return positions

    def warn(self, code: str, detail: str) -> None:
        if (warning := {"code": code, "detail": detail}) not in self.warnings:
            self.warnings.append(warning)

    def estimates(self, scorer: FactorScorer, others: np.ndarray) -> dict[str, np.ndarray]:
        """The `value` against each position and, if an interval was asked for, `lower` and `upper`."""
        self.served.ready(opposite(scorer.query.axis), others)
        values = scorer.estimates(others, self.clip)
        if self.interval is None:
            return {"value": values}
        lower, upper = scorer.bounds(others, self.interval, self.clip)
        return {"value": values, "lower": np.minimum(lower, values), "upper": np.maximum(upper, values)}

    def answer(self, **fields: Any) -> dict[str, Any]:
        named = {"model": self.served.name, "version": self.served.number}
        return named | fields | ({"warnings": self.warnings} if self.warnings else {})


def given_entries(
    context: RequestContext, axis: Axis, known: dict[str, float]
) -> tuple[np.ndarray, np.ndarray]:
    """The positions and values of a request's `known`, without unknown ids and outliers."""
    others = context.usable_positions(opposite(axis), list(known), "known")
    context.served.ready(opposite(axis), others)
    values = np.fromiter(known.values(), np.float64, len(known))
    others, values = last_values(others[others >= 0], values[others >= 0])
    is_inside = context.served.model.admits(values, others if axis == "row" else -1)
    if outliers := int(np.count_nonzero(~is_inside)):
        context.warn(
            "left_out", f"Ignored {outliers} of the values in known, as far from all that were learned."
        )
    return others[is_inside], values[is_inside]


def last_values(others: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct positions, ascending, and the last value that each was given."""
    distinct, last = np.unique(others[::-1], return_index=True)
    return distinct, values[::-1][last]
