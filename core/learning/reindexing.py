"""Moving models and versions to other ids, on top of `Model.reindex`.

Learning runs on the ids that have entries. A finished version also holds the ids that have only attributes,
and the refit of a time split holds those of later periods.
"""

from dataclasses import replace

import numpy as np

from core.attributes import BothSides
from core.data.layout import FIRST, Factors, aligned_zeros, padded_width
from core.ids import Ids
from core.kernels.fitness import Fitness
from core.learning.prepared import Prepared
from core.learning.refiners.priors import from_stored
from core.learning.refiners.sequential import NoArguments, als
from core.learning.scoring import evaluate
from core.learning.symmetry import copy_to_mirror
from core.model import Model
from core.queries.cold_start import attribute_only, fit_relevance_regression, fit_value_regression
from core.split import Data
from core.version import Version


def reindexed(version: Version, ids: tuple[Ids, Ids]) -> Version:
    """Return the version on other ids, without attributes. An id that it lacks scores as an unknown one."""
    limits = version.trained_range
    if limits is not None and version.held_out.likelihood.per_column:
        limits = limits.take(np.append(version.held_out.columns.ids.find_hashes(ids[1].hashes), -1), axis=1)
    version = version.with_models(lambda model: model.reindex(ids).with_attributes((None, None)))
    return replace(version, trained_range=limits)


def with_attribute_ids(version: Version, data: Data) -> Version:
    """Add the data's attributes to a version, with the ids that have attributes but no entries.

    Those ids may be in the user's validation and test matrices, so the version is scored on these again.
    """
    if not any(data.attributes):
        return version
    version = reindexed(version, _all_ids(version.served, data))
    version = version.with_models(lambda model: _predict_vectors(model, data.attributes))
    if data.timeline:
        # Its periods were scored with the attributes already.
        return version
    given = {"validation": data.validation, "test": data.test}
    measured = {
        part: evaluate(version.judged, source)[0].report()
        for part, source in given.items()
        if source is not None and part in version.metrics
    }
    return replace(version, metrics=version.metrics | measured)


def model_with_attribute_ids(model: Model, data: Data) -> Model:
    """Add the data's attributes to one model, with the ids that have attributes but no entries."""
    if not any(data.attributes):
        return model
    return _predict_vectors(model.reindex(_all_ids(model, data)), data.attributes)


def without_attribute_ids(version: Version, ids: tuple[Ids, Ids] | None = None) -> Version:
    """Undo `with_attribute_ids`. The result has the given ids, or else those that have entries."""
    if not any(version.served.attributes):
        return version
    rows, columns = ids or (side.ids.take(np.flatnonzero(side.counts)) for side in version.served.sides)
    version = reindexed(version, (rows, columns))
    # An id of the matrix got its vector from attributes too, if all its entries were held out.
    for model in (version.held_out, version.served):
        for number, side in enumerate(model.sides):
            empty = side.counts == 0
            side.factors[empty], side.biases[empty] = 0, side.unknown_bias
            if model.ranker:
                model.ranker.embedding.side(number)[empty] = 0
    return version


def without_later_ids(version: Version, ids: tuple[Ids, Ids]) -> Version:
    """Restrict the held-out model of a time split to `ids`, those of its training period."""
    if version.cuts is None:
        return version
    restricted = reindexed(replace(version, served=version.held_out), ids)
    return replace(restricted, served=version.served) if version.refitted else restricted


def _all_ids(model: Model, data: Data) -> tuple[Ids, Ids]:
    sides = zip(model.sides, data.attributes, strict=True)
    rows, columns = (side.ids.union(attributes.ids) if attributes else side.ids for side, attributes in sides)
    return (rows.union(columns),) * 2 if model.symmetric and model.has_values else (rows, columns)


def _predict_vectors(model: Model, attributes: BothSides) -> Model:
    """Predict the vectors of ids with no entries from their attributes. This writes to the model's arrays."""
    model = model.with_attributes(attributes)
    for number, side in enumerate(model.sides):
        if side.attributes is None or not len(cold := attribute_only(side)):
            continue
        own = side.attributes.take(side.attributes.ids.find_hashes(side.ids.hashes[cold]))
        if model.has_values:
            regression = fit_value_regression(model, number)
            lines = regression.lines(own)
            side.factors[cold], side.biases[cold] = lines[:, :-1], lines[:, -1]
            side.noise[cold], side.variance[cold] = side.noise[-1], regression.variance
            if model.symmetric:
                copy_to_mirror(model, number, cold)
        if model.ranker and model.ranker.weights[0]:
            model.ranker.embedding.side(number)[cold] = fit_relevance_regression(model, number).lines(own)
    return model


def factors_of(model: Model) -> Factors:
    return Factors((model.rows.factors, model.columns.factors), (model.rows.biases, model.columns.biases))


def initial_factors(prepared: Prepared, model: Model) -> Factors:
    """Move a model's factors to the prepared ids and their scale. New ids are solved for, as in fold-in."""
    sides = model.sides
    rows, columns = (side.ids.find_hashes(ids.hashes) for side, ids in zip(sides, prepared.ids, strict=True))
    old = factors_of(replace(model, ranker=None).reindex(prepared.ids, (rows, columns)))
    known = rows >= 0, columns >= 0
    mean, spread, _, _ = model.likelihood.at(columns)
    new_mean, new_spread, _, _ = prepared.likelihood.at(np.arange(len(columns)))
    ratio = np.broadcast_to(spread / new_spread, known[1].shape) * known[1]
    typical = np.median(ratio[known[1]]) if known[1].any() else 0.0
    # Both sides share the change of σ, so that they stay in balance.
    half = np.sqrt(typical) or 1.0
    p = old.vectors[0] * np.float32(half)
    q = old.vectors[1] * (ratio / half).astype(np.float32)[:, None]
    c = old.biases[0] * known[0] * typical
    d = old.biases[1] * ratio + known[1] * (mean - new_mean) / new_spread
    buffers = Factors((p, q), (c, d)).buffers()
    for side in (0, 1):
        if not known[side].all():
            prior = from_stored(side, sides[side].prior, padded_width(old.size))
            fitness = Fitness(
                buffers[1 - side], prior, FIRST + old.size + old.size % 2, 1.0, 0.0, np.uint64(0)
            )
            lines, hashes = buffers[side][:-1], prepared.ids[side].hashes.copy()
            own = (lines, aligned_zeros(len(lines), 0), hashes, np.where(known[side], -1.0, 0.0))
            prepared.executor.side(als, side, own, fitness, NoArguments())
    return Factors.of(buffers, old.size)
