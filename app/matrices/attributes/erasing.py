"""Taking the ids that a removal names out of the attributes, in the commit that removes their entries."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from app.matrices.attributes.options import SIDES
from app.matrices.attributes.store import Swap, attributes_of
from app.matrices.attributes.writing import written
from app.settings import Settings
from app.storage.database import Database


@contextmanager
def erasing(
    database: Database, settings: Settings, matrix_id: int | None, whole: tuple[list[str], list[str]]
) -> Iterator[tuple[list[Swap], list[set[str]]]]:
    """The swaps to make, with their arrays staged; and which of each side's ids had attributes."""
    with database.read() as connection:
        stored = attributes_of(connection, matrix_id)
    swaps, erased = [], []
    with ExitStack() as stack:
        for side, texts in zip(SIDES, whole, strict=True):
            erased.append(set[str]())
            if not texts or (old := stored.get(side)) is None:
                continue
            attributes = old.load_for_change(database)
            lines = attributes.ids.lookup(texts)
            erased[-1] = {text for text, line in zip(texts, lines, strict=True) if line >= 0}
            if erased[-1]:
                rest = attributes.take(np.setdiff1d(np.arange(len(attributes.ids)), lines))
                new = written(database, settings, rest, old.summary, {}) if len(rest.ids) else None
                swaps.append(Swap(side, old, stack.enter_context(new) if new else None))
        yield swaps, erased
