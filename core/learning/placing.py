"""A model on other ids. Those that it lacks have no entries, and score as an unknown id does."""

from dataclasses import replace

import numpy as np

from core.ids import Ids
from core.model import Model, Scale, Side
from core.objectives.relevance import Popularity, Ranker
from core.version import Version

# For each side, each id's old position, or -1.
Places = tuple[np.ndarray, np.ndarray]


def placed(model: Model, ids: tuple[Ids, Ids]) -> Model:
    """It has no attributes. An id may be left out only if it has no entries."""
    places = model.rows.ids.find_hashes(ids[0].hashes), model.columns.ids.find_hashes(ids[1].hashes)
    return replace(
        model,
        rows=_side(model.rows, ids[0], *places),
        columns=_side(model.columns, ids[1], *places[::-1]),
        scale=_scale(model.scale, places[1]),
        ranker=model.ranker and _ranker(model.ranker, places),
    )


def placed_version(version: Version, ids: tuple[Ids, Ids]) -> Version:
    limits = version.trained_range
    if limits is not None and version.held_out.scale.per_column:
        limits = limits.take(np.append(version.held_out.columns.ids.find_hashes(ids[1].hashes), -1), axis=1)
    return replace(version.with_models(lambda model: placed(model, ids)), trained_range=limits)


def _lines(array: np.ndarray, places: np.ndarray, missing: float = 0) -> np.ndarray:
    lines = array[places]
    lines[places < 0] = missing
    return lines


def _with_unknown(array: np.ndarray, places: np.ndarray) -> np.ndarray:
    """For an array whose last line is an unknown id's."""
    return array[np.append(places, -1)]


def _side(side: Side, ids: Ids, places: np.ndarray, others: np.ndarray) -> Side:
    centres = side.centres and replace(side.centres, pattern=_lines(side.centres.pattern, others))
    return replace(
        side,
        ids=ids,
        factors=_lines(side.factors, places),
        biases=_lines(side.biases, places, side.stranger),
        counts=_lines(side.counts, places),
        noise=_with_unknown(side.noise, places),
        variance=_with_unknown(side.variance, places),
        attributes=None,
        centres=centres,
    )


def _scale(scale: Scale, places: np.ndarray) -> Scale:
    if not scale.per_column:
        return scale
    return scale.take(np.append(places, -1))


def _ranker(ranker: Ranker, places: Places) -> Ranker:
    (rows, columns), old = places, ranker.embedding
    embedding = replace(
        old,
        rows=_lines(old.rows, rows),
        columns=_lines(old.columns, columns),
        discounts=_lines(old.discounts, columns, old.discounts.max()),
    )
    popularity = Popularity(_lines(ranker.popularity.rows, rows), _lines(ranker.popularity.columns, columns))
    linked = np.flatnonzero(np.isin(columns, ranker.neighbours.columns)).astype(np.int32)
    neighbours = replace(ranker.neighbours, columns=linked)
    trend = None if ranker.trend is None else _lines(ranker.trend, columns, 1)
    return replace(ranker, popularity=popularity, embedding=embedding, neighbours=neighbours, trend=trend)
