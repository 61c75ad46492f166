"""The row or column that a question is about: trained, unknown, or folded in from some entries."""

from dataclasses import dataclass

import numpy as np

from core.model import Folded, Model, Side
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

    def basis(self, other_known: bool = True) -> str:
        if self.folded is None and self.position < 0:
            return f"{opposite(self.axis)}_bias" if other_known else "global_mean"
        if not other_known:
            return f"{self.axis}_bias"
        return "factors" if self.folded is None else "fold_in"

    def values(self, others: np.ndarray, clip: bool = True) -> np.ndarray:
        """r̂ against positions of the other side."""
        if self.folded is not None:
            return self.model.predict_folded(self.axis, self.folded, others, clip)
        return self.model.predict(*self._pairs(others), clip)

    def half_widths(self, others: np.ndarray, level: float) -> np.ndarray:
        if self.folded is not None:
            return self.model.half_width_folded(self.axis, self.folded, others, level)
        return self.model.half_width(*self._pairs(others), level)

    def value_range(self, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scale = (self.folded and self.folded.scale) or self.model.scale
        _, _, low, high = scale.at(others if self.axis == "row" else self.position)
        return low, high

    def ranking_scores(self, among: np.ndarray | None = None) -> np.ndarray:
        """A new array that rises and falls with the unclipped r̂, for all of the other side or some of it."""
        own, other = oriented(self.axis, self.model.rows, self.model.columns)
        chosen = slice(None) if among is None else among
        if self.folded is not None:
            vector, bias = self.folded.factors, self.folded.bias
        elif self.position >= 0:
            vector, bias = own.factors[self.position], float(own.biases[self.position])
        else:
            vector, bias = None, 0.0
        if vector is None:
            scores = other.biases[chosen].copy()
        else:
            scores = other.factors[chosen] @ vector
            scores += other.biases[chosen]
        scale = self.model.scale
        # The subject's bias, μ and σ change no order, unless each column has a μ and σ of its own.
        if self.axis == "row" and scale.per_column:
            return scale.mean[:-1][chosen] + scale.spread[:-1][chosen] * (scores + bias)
        return scores

    def _pairs(self, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return oriented(self.axis, np.full(len(others), self.position), others)


def fold_in(model: Model, axis: Axis, others: np.ndarray, values: np.ndarray, position: int = -1) -> Subject:
    """Fit a vector to the entries at known positions. With none, the subject stays as it was."""
    usable = others >= 0
    if not usable.any():
        return Subject(model, axis, position)
    return Subject(model, axis, position, model.fold_in(axis, others[usable], values[usable]))
