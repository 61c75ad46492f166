"""What an empty recipe chooses, and the answers that it then gives."""

import re
from dataclasses import replace

import numpy as np
import pytest

from core.errors import EngineError
from core.evaluation import evaluate
from core.matrix import Matrix
from core.pipeline import train
from core.recipe import RankingRecipe, Split, TrainRecipe
from core.run import Run
from core.split import Data
from core.synthetic import synthetic_matrix
from core.update import update
from core.version import pack, unpack
from tests.support.engine import errors_on, fit, matrix_of, tastes

RANDOM = np.random.default_rng(0)
# Synthetic scores of rank 2, of which a random half is uploaded.
SCORES = RANDOM.normal(size=(300, 2)) @ RANDOM.normal(size=(2, 120)) / 1.4
NOISE, CHANCES, IS_GIVEN = RANDOM.normal(size=SCORES.shape), *RANDOM.random((2, *SCORES.shape))
IS_GIVEN = IS_GIVEN < 0.5
FLOORED = np.maximum(SCORES - 0.3 + 0.3 * NOISE, 0)
HEAVY = np.exp(SCORES + 0.3 * NOISE)
PROBABILITIES = 1 / (1 + np.exp(-3 * SCORES))
ANSWERS = 1.0 * (CHANCES < PROBABILITIES)


def entries(values, chosen=IS_GIVEN):
    return [[f"r{r}", f"c{c}", values[r, c]] for r, c in np.argwhere(chosen)]


def trained(values, **recipe):
    return unpack(*pack(fit(matrix_of(entries(values)), True, factors=4, **recipe)))


def unseen(model):
    rows, columns = np.nonzero(~IS_GIVEN)
    return model.rows.ids.lookup([f"r{r}" for r in rows]), model.columns.ids.lookup(
        [f"c{c}" for c in columns]
    )


def test_ratings_get_no_trial():
    seen = []
    [version] = train(Data(synthetic_matrix(300, 100, 9000)), TrainRecipe(), run=Run(1, seen.append)).versions
    assert (version.training.scale, version.training.transform) == ("global", "none")
    assert not {"scale", "transform"} & {step.stage for step in seen}


@pytest.mark.parametrize(
    "units", [10 ** np.linspace(-1, 2, 120), np.repeat([1, 8], 60), np.repeat([0.001, 1], [10, 110])]
)
def test_columns_in_different_units_get_scales_of_their_own(units):
    values = (SCORES + 6 + 0.2 * NOISE) * units
    version = trained(values)
    errors = errors_on(version.served, entries(values, ~IS_GIVEN)) / units[np.nonzero(~IS_GIVEN)[1]]
    assert version.training.scale == "column" and np.sqrt(np.mean(errors**2)) < 0.35


def test_a_heavy_tail_in_one_unit_gets_a_transform_and_one_scale():
    version, plain = trained(HEAVY), trained(HEAVY, transform="none")
    own, theirs = (np.abs(errors_on(one.served, entries(HEAVY, ~IS_GIVEN))) for one in (version, plain))
    assert version.training.scale == "global" and version.training.transform != "none"
    assert np.median(own) < 0.9 * np.median(theirs)


@pytest.mark.parametrize("values", [FLOORED, HEAVY], ids=["floored", "heavy"])
def test_estimates_do_not_tie_at_the_floor_and_intervals_hold_at_every_level(values):
    model, truth = trained(values).served, values[~IS_GIVEN]
    estimates, (lower, upper) = model.predict(*unseen(model)), model.bounds(*unseen(model), 0.9, True)
    assert np.mean(estimates <= values[IS_GIVEN].min()) < 0.01
    covered = (lower <= truth) & (truth <= upper)
    for fifth in np.array_split(np.argsort(estimates), 5):
        # An interval that reaches the floor holds every value that lies there.
        assert 0.85 < covered[fifth].mean() < max(0.94, np.mean(truth[fifth] == 0) + 0.01)


def test_a_response_curve_keeps_the_order_of_scores_and_is_checked_when_it_is_read():
    version = trained(FLOORED, transform="none")
    assert (np.diff(version.served.likelihood.estimates(np.linspace(-30, 30, 2000), 0)) > 0).all()
    manifest, arrays = pack(version)
    assert {"response", "bands"} <= set(manifest["parts"])
    for name in ("served/response/knots", "served/calibration/bands"):
        with pytest.raises(EngineError) as refusal:
            unpack(manifest, arrays | {name: arrays[name][::-1]})
        assert refusal.value.code == "damaged_version"


def test_values_that_need_no_curve_get_none():
    assert "response" not in pack(trained(SCORES + 0.5 * NOISE))[0]["parts"]


def test_zeros_and_ones_give_probabilities_with_their_own_metrics():
    version, truth = trained(ANSWERS), ANSWERS[~IS_GIVEN]
    estimates = version.served.predict(*unseen(version.served), clip=False)
    assert estimates.min() > 0 and estimates.max() < 1
    assert np.abs(estimates - PROBABILITIES[~IS_GIVEN]).mean() < 0.1
    found = evaluate(version.served, matrix_of(entries(ANSWERS, ~IS_GIVEN)))["all"]
    zeros = np.sort(estimates[truth == 0])
    assert found["auc"] == pytest.approx(
        np.searchsorted(zeros, estimates[truth == 1]).mean() / len(zeros), 1e-3
    )
    assert found["log_loss"] == pytest.approx(-np.log(np.where(truth, estimates, 1 - estimates)).mean())
    assert version.metrics["test"]["log_loss"] < 0.8 * version.baseline["test"]["log_loss"]


@pytest.mark.parametrize("scale", ["auto", "column"])
def test_a_few_zeros_and_ones_give_probabilities_too(scale):
    model = fit(Matrix.from_triples("aabbc", "xyxyx", [1, 1, 0, 0, 1]), True, scale=scale).served
    estimates = model.predict(np.array([0, 1, 2, -1]), np.array([0, 1, 1, -1]))
    assert estimates.min() > 0 and estimates.max() < 1


def test_the_quick_ranker_is_kept_where_people_chose_the_entries_and_an_update_keeps_it():
    data = Data(matrix_of(tastes(rows=400, groups=8)))
    [version] = train(data, TrainRecipe(factors=4), True).versions
    assert version.ranking["algorithm"] == "quick"
    assert version.ranking["test"]["ndcg"] > 2 * version.ranking["popular"]["test"]["ndcg"]
    assert update(data, unpack(*pack(version))).versions[-1].ranking["algorithm"] == "quick"


def test_it_is_dropped_where_nobody_did():
    version = trained(HEAVY)
    assert version.ranking is None and version.training.ranking is None and version.served.ranker is None


@pytest.mark.parametrize(("interactions", "by"), [(True, "time"), (False, "hash")])
def test_only_a_log_with_times_is_split_by_time(interactions, by):
    rows, columns, values = zip(*tastes(), strict=True)
    times = np.random.default_rng(0).integers(10**12, 2 * 10**12, len(rows))
    data = Data(Matrix.from_triples(rows, columns, values, times=times), interactions=interactions)
    recipe = TrainRecipe(factors=2, ranking=RankingRecipe("popular"))
    assert train(data, recipe).versions[-1].training.split.by == by
    assert train(data, replace(recipe, split=Split(by="hash"))).versions[-1].cuts is None


def test_a_job_that_loses_to_the_baseline_gives_both_errors_and_no_advice():
    recipe = TrainRecipe("sgd", regularization=0, max_epochs=1, options={"initial_spread": 1}, ranking=None)
    [warning] = train(Data(matrix_of(entries(NOISE + 9 * CHANCES[0]))), recipe).warnings
    assert warning["code"] == "worse_than_baseline"
    assert re.fullmatch(r"The validation RMSE, [\d.]+, is above that of .*, [\d.]+", warning["detail"])
