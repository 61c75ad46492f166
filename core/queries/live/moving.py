"""Where an id's changes take its vector. The other side counts as it was trained, so order never matters."""

from functools import cached_property

import numpy as np

from core.model import Folded, Model
from core.queries.live.changes import Changes, exist
from core.queries.sides import AXES

# Ids of the other side that a usual entry is estimated from. Positions follow hashes, so they are a sample.
SAMPLE = 100_000
# A step counts an entry as at most this many σ from its estimate, as training does. A larger error would
# throw the vector far off, above all when an entry that it never fitted is taken away.
ERROR_CAP = 3


class Mover:
    """For the rows (side 0) or the columns of a model of values."""

    def __init__(self, model: Model, side: int) -> None:
        self.model, self.side = model, side
        self.own, self.other = model.sides[side], model.sides[1 - side]

    def moved(self, position: int, changes: Changes, had: int) -> Folded:
        """A trained id steps from its vector. A new one, or one that lost all it `had`, is folded in."""
        emptied = 0 < had == np.count_nonzero(~exist(changes.new))
        others = changes.positions(1 - self.side)
        others = np.where(others < len(self.other.ids), others, -1)
        if self.model.likelihood.per_column and not self.side:
            # The values of a new column are in units that the model does not know.
            changes, others = changes.take(others >= 0), others[others >= 0]
        if position < len(self.own.ids) and not emptied and not self._lacks_scale(position):
            factors, bias = self.own.vector(position)
            start = Folded(factors, bias, self.own.counts.item(position), self.own.variance.item(position))
            return self._step(start, position, others, changes)
        known = exist(changes.new) & (others >= 0)
        start = self.model.fold_in(AXES[self.side], others[known], changes.new[known])
        rest = exist(changes.new) & ~known
        return self._step(start, -1, others[rest], changes.take(rest))

    def _lacks_scale(self, position: int) -> bool:
        return bool(self.side and self.model.likelihood.per_column and not self.own.counts[position])

    def _step(self, start: Folded, position: int, others: np.ndarray, changes: Changes) -> Folded:
        """Newton's step for what the changes add to the id's loss, if `start` was its best vector before.

        The entries that stay as they were count as so many usual ones, so they need not be read.
        """
        if not len(others):
            return start
        likelihood, columns = start.likelihood or self.model.likelihood, position if self.side else others
        factors, biases = self.other.vectors(others)
        design, x = np.column_stack([factors, np.ones(len(others))]), np.append(*start.vector)
        scores, had, has = design @ x + biases, exist(changes.old), exist(changes.new)
        before, after = (
            np.nan_to_num(likelihood.standardise(values.astype(np.float64), columns) - scores)
            for values in (changes.old, changes.new)
        )
        before, after = np.clip([before, after], -ERROR_CAP, ERROR_CAP)
        kept = max(start.count - int(had.sum()), 0)
        count, (_, constant, per_entry) = kept + int(has.sum()), self.own.prior
        curvature = kept * self._usual_entry + design[has].T @ design[has]
        curvature += np.diag(np.maximum(constant + per_entry * count, 1e-6))
        x += np.linalg.solve(curvature, design.T @ (after - before))
        variance = min(start.variance, self.own.variance.item(self.own.count_summary.nearest(count)))
        return Folded(x[:-1].astype(np.float32), float(x[-1]), count, variance, start.likelihood)

    @cached_property
    def _usual_entry(self) -> np.ndarray:
        """The mean of what an entry adds to the curvature of its id's loss."""
        counts = self.other.counts[:SAMPLE]
        design = np.column_stack([self.other.factors[:SAMPLE], np.ones(len(counts))])
        return (design.T * counts) @ design / max(counts.sum(), 1)
