"""The row or column that a question is about: trained, unknown, or folded in from some entries."""

from dataclasses import dataclass, replace

import numpy as np

from core.model import Folded, Model, Side, score
from core.queries.guesses import is_attribute_only
from core.queries.sides import Axis, opposite, oriented


@dataclass(frozen=True)
class Subject:
    model: Model
    axis: Axis
    # -1 if the model does not know it.
    position: int = -1
    # Takes the place of the trained vector.
    folded: Folded | None = None

    @property
    def other(self) -> Side:
        return oriented(self.axis, self.model.rows, self.model.columns)[1]

    def basis(self, other_known: bool = True, other_guessed: bool = False) -> str:
        if self.folded is None and self.position < 0:
            return f"{opposite(self.axis)}_bias" if other_known else "global_mean"
        if not other_known:
            return f"{self.axis}_bias"
        own = oriented(self.axis, self.model.rows, self.model.columns)[0]
        if other_guessed or (
            self.folded.count == 0 if self.folded else is_attribute_only(own, self.position)
        ):
            return "attributes"
        return "factors" if self.folded is None else "fold_in"

    def values(self, others: np.ndarray, clip: bool = True) -> np.ndarray:
        """r̂ against positions of the other side."""
        if self.folded is not None:
            return self.model.predict_folded(self.axis, self.folded, others, clip)
        return self.model.predict(*self._pairs(others), clip)

    def bounds(self, others: np.ndarray, level: float, clip: bool) -> tuple[np.ndarray, np.ndarray]:
        if self.folded is None:
            return self.model.bounds(*self._pairs(others), level, clip)
        return self.model.bounds_folded(self.axis, self.folded, others, level, clip)

    def ranking_scores(self, among: np.ndarray | None = None) -> np.ndarray:
        """A new array that rises and falls with the unclipped r̂, for all of the other side or some of it."""
        own, other = oriented(self.axis, self.model.rows, self.model.columns)
        vector = self.folded.vector if self.folded else own.vector(self.position)
        scores = score(vector, other.vectors(among), dtype=np.float32)
        # μ and σ change no order, unless each column has its own.
        if self.axis == "row" and self.model.likelihood.per_column:
            return self.model.likelihood.estimates(
                scores, np.arange(len(scores)) if among is None else among, False
            )
        return scores

    def _pairs(self, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return oriented(self.axis, np.full(len(others), self.position), others)


def fold_in(
    model: Model,
    axis: Axis,
    others: np.ndarray,
    values: np.ndarray,
    position: int = -1,
    guess: Folded | None = None,
) -> Subject:
    """Fit a vector to the entries at known positions. With none, it is any `guess` from attributes."""
    usable, own = others >= 0, oriented(axis, model.rows, model.columns)[0]
    if not usable.any():
        return Subject(model, axis, position, guess)
    # A stored guess is on an unknown column's scale, which a column with entries does not keep.
    if is_attribute_only(own, position) and not (axis == "column" and model.likelihood.per_column):
        model = centred(model, axis, np.append(*own.vector(position)))
    elif guess is not None:
        model = centred(model, axis, np.append(*guess.vector))
    return Subject(model, axis, position, model.fold_in(axis, others[usable], values[usable]))


def centred(model: Model, axis: Axis, centre: np.ndarray) -> Model:
    """The model that draws a new row (or column) towards this [factors, bias], whatever its count."""
    own = oriented(axis, model.rows, model.columns)[0]
    own = own.varied(prior=np.vstack([centre, own.prior[1:]]), learned_prior=None)
    return replace(model, rows=own) if axis == "row" else replace(model, columns=own)
