"""An even sample of a matrix's entries, for the warnings that judge by quantiles or column by column."""

from functools import cached_property

import numpy as np

from app.matrices.revisions.layers import Layers
from app.matrices.revisions.summary import batches
from core.entries import Entries, concatenate, take

SIZE = 100_000


class Sample:
    """Drawn when it is first used, which for most matrices is never."""

    def __init__(self, layers: Layers, entry_count: int) -> None:
        self._layers, self._step = layers, -(-entry_count // SIZE)

    @cached_property
    def entries(self) -> Entries:
        draw, parts = np.random.default_rng(0), []
        for each in batches(self._layers):
            # A fixed stride would keep missing the same columns of a full table.
            places = np.arange(0, len(each.values), self._step)
            places += draw.integers(self._step, size=len(places))
            parts.append(take(each, places[places < len(each.values)]))
        return concatenate(parts)

    @cached_property
    def by_column(self) -> dict[int, np.ndarray]:
        """Each column's values, ascending."""
        _, columns, values = self.entries
        order = np.lexsort((values, columns))
        present, starts = np.unique(columns[order], return_index=True)
        return dict(zip(present.tolist(), np.split(values[order], starts[1:]), strict=True))
