"""Symmetric matrices and repeated measurements, in the engine."""

import numpy as np
import pytest

from core.errors import EngineError
from core.evaluation import untrained
from core.ids import SHARDS
from core.matrix import Matrix
from core.pipeline import train
from core.recipe import RefineRecipe, Split, TrainRecipe
from core.split import Data
from core.update import update
from core.version import pack, unpack
from tests.support.engine import all_entries, assert_identical, fit, planted

HOSTS = [f"h{k}" for k in range(80)]
PLACES = np.random.default_rng(0).normal(size=(len(HOSTS), 2))
# Synthetic. Squared distances have low rank, and are no inner product.
DISTANCES = ((PLACES[:, None] - PLACES) ** 2).sum(axis=2) + 1
KNOWN = np.triu(np.random.default_rng(1).random(DISTANCES.shape) < 0.5, 1)


def network(known=KNOWN, **more):
    rows, columns = np.nonzero(known)
    return Matrix.from_codes(HOSTS, HOSTS, rows, columns, DISTANCES[known], symmetric=True, **more)


def grid_of(model, ask, *more):
    places = model.rows.ids.lookup([*HOSTS, "a stranger"])
    return np.reshape(
        ask(places.repeat(len(places)), np.tile(places, len(places)), *more), (-1, *2 * [len(places)])
    )


@pytest.mark.parametrize("refiner", [None, "a2bas", "bayes"])
def test_a_pair_has_one_estimate_and_one_interval(refiner):
    refine = refiner and RefineRecipe(refiner, max_rounds=8)
    version = unpack(*pack(fit(network(), True, factors=6, refine=refine)))
    later = update(Data(network()), version, True).versions[-1]
    for model in (version.served, version.held_out, later.served):
        [estimates], bounds = grid_of(model, model.predict), grid_of(model, model.bounds, 0.9, True)
        np.testing.assert_allclose(estimates, estimates.T, rtol=1e-12)
        np.testing.assert_allclose(bounds, bounds.swapaxes(1, 2), rtol=1e-6)
        assert np.abs(estimates[:-1, :-1] - DISTANCES)[np.triu(~KNOWN, 1)].mean() < 0.1 * DISTANCES.std()
    others, values = model.rows.ids.lookup(HOSTS[:9]), DISTANCES[70, :9]
    as_row, as_column = (model.fold_in(axis, others, values) for axis in ("row", "column"))
    np.testing.assert_allclose(
        model.columns.factors @ as_row.factors + as_row.bias,
        model.rows.factors @ as_column.factors + as_column.bias,
        atol=1e-5,
    )


@pytest.mark.parametrize("by", ["hash", "time"])
def test_a_pair_and_its_mirror_are_in_one_part(by):
    matrix = network(times=np.arange(KNOWN.sum()) // 300)
    version = fit(matrix, factors=2, split=Split(by=by))
    parts = np.full(DISTANCES.shape, -1)
    for place in np.ndindex(SHARDS, SHARDS):
        block, own = version.splitter(matrix).read(*place)
        parts[block.rows, block.columns] = own
    assert (parts == parts.T).all() and set(parts.ravel()) == {-1, 0, 1, 2}
    assert version.trained_entries == (parts == 0).sum()


def test_the_mirror_of_a_given_test_entry_is_not_trained_on():
    rows, columns = (own[:100] for own in np.nonzero(KNOWN))
    test = Matrix.from_codes(HOSTS, HOSTS, columns, rows, DISTANCES[rows, columns])
    data = Data(network(), test=test)
    [version] = train(data, TrainRecipe(factors=2, split=Split(0, 0), ranking=None)).versions
    assert version.trained_entries == 2 * (KNOWN.sum() - 100)
    assert untrained(network(), version, data).entry_count == 200


def test_a_symmetric_matrix_has_one_scale():
    with pytest.raises(EngineError, match="one scale"):
        fit(network(), scale="column")


def measured(slots, seed=0):
    """Synthetic. Each pair has a level that no factors know, and the odd rows are three times as noisy."""
    truth = planted(60, 50, 1500)
    rows, columns, values = all_entries(truth)
    levels = values + np.random.default_rng(9).normal(0, 0.5, len(values))
    random = np.random.default_rng(seed)
    noisy = levels + random.normal(size=(len(slots), len(rows))) * np.where(rows % 2, 0.45, 0.15)
    pairs = np.tile(rows, len(slots)), np.tile(columns, len(slots))
    ids, times = (truth.rows.texts(), truth.columns.texts()), np.repeat(slots, len(rows))
    return Matrix.from_codes(*ids, *pairs, noisy.ravel(), "latest", times=times), levels


def test_an_estimate_uses_a_pairs_own_observations_and_more_as_there_are_more():
    later = all_entries(measured([99], seed=1)[0])
    errors = []
    for count in (3, 12):
        matrix, levels = measured(range(count))
        version = unpack(*pack(fit(matrix, True, factors=4)))
        estimates = version.served.predict(later.rows, later.columns)
        errors.append(np.abs(estimates - levels).mean())
    assert (
        errors[1] < 0.65 * errors[0] and errors[0] < 0.65 * np.abs(all_entries(matrix).values - levels).mean()
    )
    assert version.served.predict_one(later.rows[5], later.columns[5]) == estimates[5]
    assert not version.held_out.levels
    lower, upper = version.served.bounds(later.rows, later.columns, 0.9, True)
    is_noisy, is_inside = later.rows % 2 == 1, (lower <= later.values) & (later.values <= upper)
    assert (upper - lower)[is_noisy].mean() > 1.8 * (upper - lower)[~is_noisy].mean()
    assert 0.86 < is_inside.mean() < 0.94
    data = Data(matrix)
    assert untrained(matrix, version, data).entry_count == 0
    assert untrained(measured([99])[0], version, data).entry_count == matrix.entry_count


def test_a_time_split_scores_the_levels_and_a_hash_split_holds_them_out():
    matrix, _ = measured(range(10))
    by_time, by_hash = (fit(matrix, factors=4, split=Split(by=by)) for by in ("time", "hash"))
    assert by_time.metrics["test"]["mae"] < 0.32 < 0.38 < by_hash.metrics["test"]["mae"]
    assert len(by_hash.served.levels.pairs.keys) == by_hash.trained_entries < matrix.entry_count


@pytest.mark.parametrize("kind", ["ratings", "jumps"])
def test_a_revised_value_counts_only_as_its_latest(kind):
    truth, random = planted(), np.random.default_rng(0)
    rows, columns, values = all_entries(truth)
    if kind == "ratings":
        values, revised = np.clip(np.round(3 + values), 1, 5), np.flatnonzero(random.random(len(rows)) < 0.2)
        before = random.integers(1, 6, (2, len(revised)))
    else:
        revised = np.arange(len(rows))
        before = values + np.cumsum(random.normal(size=(2, len(rows))), axis=0)[::-1]
    ids, lines = (truth.rows.texts(), truth.columns.texts()), np.r_[revised, revised, : len(rows)]
    times = np.repeat([1, 2, 3], [len(revised), len(revised), len(rows)])
    every = rows[lines], columns[lines], np.append(before, values)
    assert_identical(
        fit(Matrix.from_codes(*ids, *every, "latest", times=times), factors=3, ranking=None),
        fit(Matrix.from_codes(*ids, rows, columns, values), factors=3, ranking=None),
    )
