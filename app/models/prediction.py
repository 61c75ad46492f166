"""Predictions for pairs of ids, each with its basis. Both the /v1 and the /v2 routes use them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import orjson

from app.errors import Problem
from app.http.conventions import clean_id, clean_ids
from app.models.id_lists import ByteIndex, IdList
from app.models.parameters import Unknown
from app.models.served import Served
from app.settings import Settings
from core.entries import contains
from core.ids import hash_bytes
from core.queries.cold_start import is_attribute_only

# A pair's index here is 1 if its column is unknown, plus 2 if its row is. The last two are for known ids: one
# of them has only attributes; or the model follows its matrix, and the row has changed or the column is new.
BASES = ("factors", "row_bias", "column_bias", "global_mean", "attributes", "fold_in")
_BASIS_NAMES = np.array(BASES, object)


@dataclass(frozen=True)
class PredictedPairs:
    values: np.ndarray
    # Each pair's index into `BASES`.
    basis: np.ndarray
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None

    def basis_names(self) -> list[str]:
        names: list[str] = _BASIS_NAMES[self.basis].tolist()
        return names


def unknown_id(served: Served, side: str, text: str) -> Problem:
    return Problem(
        404, f"{side}_not_found", f"Version {served.number} of {served.name!r} has no {side} {text!r}."
    )


def predict_pairs(
    served: Served,
    rows: Sequence[Any],
    columns: Sequence[Any],
    clip: bool = True,
    unknown: Unknown = "fallback",
    interval: float | None = None,
    settings: Settings | None = None,
) -> PredictedPairs:
    """Predict a batch. Pass `settings` if the ids are as a client sent them, and still need `clean_ids`."""
    if len(rows) != len(columns):
        detail = f"There are {len(rows)} rows and {len(columns)} columns. Give one of each for every pair."
        raise Problem(422, "invalid_request", detail)
    model = served.model
    row_positions = _locate(served, rows, "rows", settings)
    column_positions = _locate(served, columns, "columns", settings)
    basis = 2 * (row_positions < 0) + (column_positions < 0)
    if unknown == "error" and basis.any():
        first = int(np.argmax(basis > 0))
        if row_positions[first] < 0:
            raise unknown_id(served, "row", clean_id(rows[first]))
        raise unknown_id(served, "column", clean_id(columns[first]))
    if any(model.attributes):
        is_cold = contains(served.attribute_only("row"), row_positions) | contains(
            served.attribute_only("column"), column_positions
        )
        basis[is_cold & (basis == 0)] = BASES.index("attributes")
    if overlay := served.overlay:
        overlay.ready(0, row_positions)
        overlay.ready(1, column_positions)
        folded = (overlay.changed[0][row_positions] > 0) | (column_positions >= overlay.first_new_column)
        basis[folded & (basis == 0)] = BASES.index("fold_in")
    values = model.predict(row_positions, column_positions, clip)
    if interval is None:
        return PredictedPairs(values, basis)
    return PredictedPairs(values, basis, *model.bounds(row_positions, column_positions, interval, clip))


def predict_pair(
    served: Served,
    row: str,
    column: str,
    clip: bool = True,
    unknown: Unknown = "fallback",
    interval: float | None = None,
) -> dict[str, Any]:
    """The answer for one pair. It avoids `predict_pairs`, whose arrays take longer than the prediction."""
    model = served.model
    row_position, column_position = model.rows.ids.find(row), model.columns.ids.find(column)
    if unknown == "error" and row_position < 0:
        raise unknown_id(served, "row", row)
    if unknown == "error" and column_position < 0:
        raise unknown_id(served, "column", column)
    basis = BASES[2 * (row_position < 0) + (column_position < 0)]
    if served.overlay and served.overlay.ready_pair(row_position, column_position) and basis == "factors":
        basis = "fold_in"
    answer: dict[str, Any] = {
        "model": served.name,
        "version": served.number,
        "row": row,
        "column": column,
        "value": model.predict_one(row_position, column_position, clip),
        "basis": basis,
    }
    if (model.rows.attributes or model.columns.attributes) and min(row_position, column_position) >= 0:
        is_cold = is_attribute_only(model.rows, row_position) or is_attribute_only(
            model.columns, column_position
        )
        answer["basis"] = "attributes" if is_cold else basis
    if interval is not None:
        lower, upper = model.bounds(np.array([row_position]), np.array([column_position]), interval, clip)
        answer |= {"lower": min(lower.item(), answer["value"]), "upper": max(upper.item(), answer["value"])}
    if served.warnings:
        answer["warnings"] = served.warnings
    return answer


def _locate(served: Served, given: Sequence[Any], field: str, settings: Settings | None) -> np.ndarray:
    """Each id's position, or -1. Only the ids that are not found as they were sent need cleaning."""
    ids = getattr(served.model, field).ids
    if settings is None:
        return ids.lookup(given)
    try:
        if isinstance(given, IdList):
            trained = getattr(served.trained.model, field).ids
            positions = served.trained.derived(f"{field} by bytes", lambda: ByteIndex(trained)).lookup(given)
            positions = ids.present(positions) if served.overlay else positions
        else:
            positions = ids.lookup(given)
    except TypeError:
        if set(map(type, given)) != {int}:
            return ids.lookup(clean_ids(given, field, settings))
        # This is several times as quick as str() and encode() on each.
        digits = orjson.dumps(given)[1:-1].split(b",")
        positions = ids.find_hashes(hash_bytes(digits))
    missed = np.flatnonzero(positions < 0)
    if len(missed) and isinstance(given, IdList):
        given = given.items
    try:
        positions[missed] = ids.lookup(clean_ids([given[k] for k in missed.tolist()], field, settings))
    except Problem:
        clean_ids(given, field, settings)  # This raises again, with the id's index in the whole list.
        raise
    return positions
