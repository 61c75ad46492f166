"""Learning runs on the matrix's own ids. A finished version also holds those that have only attributes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from core.attributes import BothSides
from core.entries import Entries, Source, concatenate
from core.ids import SHARDS, Ids
from core.learning.placing import placed, placed_version
from core.metrics import Errors
from core.model import Model
from core.queries.guesses import attribute_only, relevance_guesser, value_guesser
from core.split import Data
from core.version import Version


def widened(version: Version, data: Data) -> Version:
    """With the data's attributes, and with the errors that it then makes on the user's held-out matrices."""
    if not any(data.attributes):
        return version
    version = placed_version(version, _all_ids(version.served, data))
    version = version.with_models(lambda model: _guessed(model, data.attributes))
    if data.timeline:
        # Its periods were scored with the attributes already.
        return version
    given = {"validation": data.validation, "test": data.test}
    measured = {
        part: _errors(version.judged, source)
        for part, source in given.items()
        if source is not None and part in version.metrics
    }
    return replace(version, metrics=version.metrics | measured)


def widened_model(model: Model, data: Data) -> Model:
    return _guessed(placed(model, _all_ids(model, data)), data.attributes)


def narrowed(version: Version, ids: tuple[Ids, Ids] | None = None) -> Version:
    """As it was learned: with no attributes and no guesses, on these ids or else on those with entries."""
    if not any(version.served.attributes):
        return version
    sides = version.served.rows, version.served.columns
    rows, columns = ids or (side.ids.take(np.flatnonzero(side.counts)) for side in sides)
    narrow = placed_version(version, (rows, columns))
    # An id of the matrix was guessed too, if all its entries were in the validation or test matrix.
    for model in (narrow.held_out, narrow.served):
        for number, side in enumerate((model.rows, model.columns)):
            empty = side.counts == 0
            side.factors[empty], side.biases[empty] = 0, side.unknown_bias
            if model.ranker:
                model.ranker.embedding.side(number)[empty] = 0
    return narrow


def shard_reader(model: Model, source: Source) -> Callable[[int], Entries]:
    """Reads a shard of the source's rows, in the model's positions."""
    rows = model.rows.ids.find_hashes(source.rows.hashes)
    columns = model.columns.ids.find_hashes(source.columns.hashes)

    def read(shard: int) -> Entries:
        entries = concatenate([source.block(shard, j) for j in range(SHARDS)])
        return Entries(rows[entries.rows], columns[entries.columns], entries.values)

    return read


def _all_ids(model: Model, data: Data) -> tuple[Ids, Ids]:
    sides = zip((model.rows.ids, model.columns.ids), data.attributes, strict=True)
    rows, columns = (ids.union(attributes.ids) if attributes else ids for ids, attributes in sides)
    return rows, columns


def _guessed(model: Model, attributes: BothSides) -> Model:
    """Fills in the arrays of a model that has just been placed, which are its own."""
    model = model.with_attributes(attributes)
    for number, side in enumerate((model.rows, model.columns)):
        if side.attributes is None or not len(cold := attribute_only(side)):
            continue
        own = side.attributes.take(side.attributes.ids.find_hashes(side.ids.hashes[cold]))
        if model.has_values:
            guesser = value_guesser(model, number)
            lines = guesser.lines(own)
            side.factors[cold], side.biases[cold] = lines[:, :-1], lines[:, -1]
            side.noise[cold], side.variance[cold] = side.noise[-1], guesser.variance
        if model.ranker and model.ranker.weights[0]:
            model.ranker.embedding.side(number)[cold] = relevance_guesser(model, number).lines(own)
    return model


def _errors(model: Model, source: Source) -> dict[str, float]:
    shards = map(shard_reader(model, source), range(SHARDS))
    sums = [
        Errors.between(model.predict(rows, columns), values, model.likelihood.least(columns))
        for rows, columns, values in shards
    ]
    return Errors(*np.sum(sums, axis=0).tolist()).report()
