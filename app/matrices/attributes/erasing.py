"""Taking the ids that a removal names out of the attributes, in the commit that removes their entries."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np

from app.matrices.attributes.options import SIDES
from app.matrices.attributes.store import Swap, attributes_of
from app.matrices.attributes.writing import written
from app.settings import Settings
from app.storage.database import Database
from core.attributes import Attributes, Field


@contextmanager
def erasing(
    database: Database,
    settings: Settings,
    matrix_id: int | None,
    whole: tuple[list[str], list[str]],
    mentions: Sequence[str],
) -> Iterator[tuple[list[Swap], list[set[str]]]]:
    """The swaps to make, with their arrays staged; and which of each side's ids had attributes."""
    with database.read() as connection:
        stored = attributes_of(connection, matrix_id)
    swaps, erased = [], []
    with ExitStack() as stack:
        for side, texts in zip(SIDES, whole, strict=True):
            erased.append(set[str]())
            if not (texts or mentions) or (old := stored.get(side)) is None:
                continue
            attributes = old.load_for_change(database)
            erased[-1] = {
                text for text, line in zip(texts, attributes.ids.lookup(texts), strict=True) if line >= 0
            }
            if (rest := without_ids(attributes, texts, mentions)) is not attributes:
                new = written(database, settings, rest, old.summary, {}) if len(rest.ids) else None
                swaps.append(Swap(side, old, stack.enter_context(new) if new else None))
        yield swaps, erased


def without_ids(attributes: Attributes, texts: Sequence[str], mentions: Sequence[str]) -> Attributes:
    """Without the lines of `texts` and the values in `mentions`. If it has none, it is the same object."""
    lines = np.setdiff1d(np.arange(len(attributes.ids)), attributes.ids.lookup(texts))
    fields = tuple(_without_levels(field, mentions) for field in attributes.fields)
    if len(lines) == len(attributes.ids) and fields == attributes.fields:
        return attributes
    return Attributes(attributes.ids, fields).take(lines)


def _without_levels(field: Field, texts: Sequence[str]) -> Field:
    """The levels stay in its list of them until it is taken from."""
    if (is_kept := ~np.isin(field.codes, field.levels.lookup(texts))).all():
        return field
    return replace(field, starts=np.append(0, np.cumsum(is_kept))[field.starts], codes=field.codes[is_kept])
