"""Fold-in: values for a row or column that the model never saw, from its entries, its attributes or both."""

from functools import partial
from typing import Any

import numpy as np

from app.models.queries.attributes import given_attributes
from app.models.queries.inquiry import Inquiry, given_entries
from app.models.queries.schemas import FoldInRequest
from core.model import Folded
from core.queries.guesses import value_guesser
from core.queries.sides import Axis, opposite
from core.queries.subject import fold_in


def fold(inquiry: Inquiry, request: FoldInRequest) -> dict[str, Any]:
    inquiry.served.model.require_values("Fold-in")
    axis: Axis = "row" if request.columns is not None else "column"
    wanted = inquiry.positions(opposite(axis), request.columns or request.rows or [], f"{opposite(axis)}s")
    others, values = given_entries(inquiry, axis, request.known)
    guess = _guess(inquiry, axis, request.attributes, len(others) > 0)
    if not len(others) and guess is None:
        inquiry.warn(
            "nothing_to_fold_in", f"No entry could be used, so these are any unknown {axis}'s values."
        )
    subject = fold_in(inquiry.served.model, axis, others, values, guess=guess)
    estimates = inquiry.estimates(subject, wanted)
    bases = subject.basis(other_known=False), subject.basis(), subject.basis(other_guessed=True)
    kinds = (wanted >= 0).astype(int) + np.isin(wanted, inquiry.served.guessed(opposite(axis)))
    return inquiry.answer(
        values=estimates.pop("value"),
        basis=[bases[kind] for kind in kinds.tolist()],
        entries_used=len(others),
        **estimates,
    )


def _guess(inquiry: Inquiry, axis: Axis, given: dict[str, Any], has_entries: bool) -> Folded | None:
    if (attributes := given_attributes(inquiry, axis, given)) is None:
        return None
    trained, side = inquiry.served.trained, int(axis == "column")
    model = trained.model
    own_scale = bool(side) and has_entries and model.likelihood.per_column
    guesser = trained.derived(
        ("value guesser", side, own_scale), partial(value_guesser, model, side, own_scale)
    )
    if not guesser.ridge.slopes.any():
        inquiry.warn(
            "attributes_say_nothing", f"In this version, attributes do not predict a {axis}'s values."
        )
    [line] = guesser.lines(attributes).astype(np.float32)
    return Folded(line[:-1], float(line[-1]), 0, guesser.variance)
