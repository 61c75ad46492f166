"""Learning on a transform, and answering in the values' own units."""

from dataclasses import replace

import numpy as np
import pytest

from core.entries import Entries
from core.errors import EngineError
from core.evaluation import challenge, evaluate
from core.learning.response import fit_curve
from core.likelihood import Likelihood, Transform, compress, expand
from core.pipeline import refine, train
from core.queries.scorers import FactorScorer, Query
from core.recipe import RefineRecipe, Split, TrainRecipe
from core.run import Run
from core.split import Data
from core.synthetic import synthetic_matrix
from core.update import update
from core.version import pack, unpack
from tests.support import catalogue
from tests.support.catalogue import matrix_of
from tests.support.engine import NOISE, assert_identical, latencies

GIVEN, UNSEEN = (
    [entry for k, entry in enumerate(latencies()) if (k % 5 > 0) == given] for given in (True, False)
)
DATA = Data(matrix_of(GIVEN), test=matrix_of(UNSEEN))
RELATIVE = RefineRecipe(metric="relative", max_rounds=3, prior="plain")
PLAIN = TrainRecipe(scale="global", transform="none", ranking=None)
RECIPE = replace(PLAIN, factors=3, regularization=0.01, max_epochs=60, split=Split(0.2, 0), refine=RELATIVE)


def last(data=DATA, refit=False, run=None, **changes):
    return train(data, replace(RECIPE, **changes), refit, run).versions[-1]


def revalued(function, entries=GIVEN):
    return Data(
        matrix_of([[row, column, function(value, int(column[1:]))] for row, column, value in entries])
    )


def unseen(model):
    rows, columns, values = zip(*UNSEEN, strict=True)
    return model.rows.ids.lookup(rows), model.columns.ids.lookup(columns), np.array(values)


@pytest.fixture(scope="module")
def logged():
    return last(transform="log", refit=True)


@pytest.mark.parametrize("power", [0, 0.25, 1])
def test_a_transform_is_box_and_coxs_mirrored_and_has_an_inverse(power):
    values, shift = np.array([-1e6, -0.5, 0, 1e-9, 3, 1e30]), np.array(0.5)
    images = compress(values, power, shift)
    assert images[4] == pytest.approx((7**power - 1) / power if power else np.log(7))
    assert (np.diff(images) > 0).all()
    np.testing.assert_allclose(expand(images, np.array(power), shift), values, rtol=1e-9)


@pytest.mark.parametrize(("metric", "ratio"), [("rmse", np.exp(0.5)), ("mae", 1), ("relative", 1)])
def test_the_response_curve_gives_a_log_normal_values_mean_or_median(metric, ratio):
    random, one = np.random.default_rng(0), np.ones(1)
    scale = Likelihood(20 * one, one, 1e-9 * one, 1e9 * one, Transform(0 * one, np.exp(-20) * one, one))
    scores = random.normal(size=30_000)
    targets = (scores + random.normal(size=len(scores))).astype(np.float32)
    zeros = np.zeros(len(scores), int)
    fitted = replace(scale, curve=fit_curve(scale, scores, Entries(zeros, zeros, targets), metric))
    probes = np.linspace(-1, 1, 9)
    np.testing.assert_allclose(fitted.estimates(probes, 0), ratio * np.exp(probes), rtol=0.08)


@pytest.mark.parametrize("scale", ["global", "column"])
def test_errors_and_intervals_are_in_the_values_own_units(scale):
    version = last(transform="log", scale=scale)
    rows, columns, values = unseen(version.judged)
    estimates = version.judged.predict(rows, columns)
    errors = {
        "rmse": np.sqrt(np.mean((estimates - values) ** 2)),
        "mae": np.abs(estimates - values).mean(),
        "relative": np.abs(np.log(estimates / values)).mean(),
        "entries": len(values),
    }
    assert version.metrics["test"] == pytest.approx(errors, rel=1e-4)
    assert evaluate(version.judged, DATA.test)["all"] == pytest.approx(errors, rel=1e-4)
    assert errors["relative"] < 1.5 * NOISE
    lower, upper = version.served.bounds(rows, columns, 0.9, False)
    assert 0.86 < np.mean((lower <= values) & (values <= upper)) < 0.94
    assert lower.min() > 0 and np.median((upper - estimates) / (estimates - lower)) > 1.2


def test_the_baseline_is_that_of_the_values_as_they_are(logged):
    plain = last(refine=None)
    assert "relative" not in plain.metrics["test"] and "transform" not in pack(plain)[0]["parts"]
    assert logged.baseline["test"]["mae"] == pytest.approx(plain.baseline["test"]["mae"], rel=1e-4)
    assert logged.metrics["test"]["mae"] < 0.7 * plain.metrics["test"]["mae"]
    lost = challenge(DATA, last(), logged, DATA.source)
    assert (
        lost.live == pytest.approx(logged.metrics["validation"]["relative"], rel=1e-4)
        and lost.new > 2 * lost.live
    )


@pytest.mark.parametrize("metric", ["rmse", "mae", "relative"])
def test_auto_finds_the_transform_that_the_values_were_made_with(metric):
    history = []
    version = last(transform="auto", refine=replace(RELATIVE, metric=metric), run=Run(1, history.append))
    losses = {
        step.details["transform"]: step.details["loss"] for step in history if step.stage == "transform"
    }
    assert version.training.transform == min(losses, key=losses.get)
    assert version.training.transform in (("log",) if metric == "relative" else ("log", 0.25))


def test_auto_makes_no_trial_on_ratings():
    history, data = [], Data(synthetic_matrix(100, 60, 3000))
    version = last(data, transform="auto", refine=None, run=Run(1, history.append))
    assert "transform" not in {step.stage for step in history}
    assert_identical(version, last(data, refine=None))


def test_by_skew_each_column_has_its_own_power_and_an_update_keeps_it():
    def mixed(value, column):
        return 1000 * value**2 if column % 2 else np.log(value) - 3

    version = last(revalued(mixed), transform="by_skew", scale="column", refine=None)
    model = version.served
    odd = np.array([int(text[1:]) % 2 == 1 for text in model.columns.ids.texts()])
    powers = model.likelihood.transform.power[:-1]
    assert (powers[odd] < 1).all() and (powers[~odd] == 1).mean() > 0.7
    assert version.trace["training"]["powers"]["1"] == (powers == 1).sum()
    later = update(revalued(mixed, [*GIVEN, *UNSEEN, ["r1", "c61", 2.0]]), version).versions[-1].served
    kept = later.likelihood.transform.take(later.columns.ids.find_hashes(model.columns.ids.hashes))
    np.testing.assert_array_equal([kept.power, kept.shift], [powers, model.likelihood.transform.shift[:-1]])


@pytest.mark.parametrize(
    "function", [lambda value, _: float(int(3 * value)), lambda value, column: value * (-1) ** column]
)
def test_zeros_and_negative_values_take_a_transform_but_not_the_relative_error(function):
    data, mae = revalued(function), replace(RELATIVE, metric="mae")
    own, plain = (last(data, transform=choice, refine=mae).metrics["validation"] for choice in (0.25, "none"))
    assert own["mae"] < plain["mae"] and "relative" not in own
    with pytest.raises(EngineError, match="relative needs positive values"):
        last(data, transform="log")


@pytest.mark.parametrize("scale", ["global", "column"])
@pytest.mark.parametrize("values", [[2.0], [5.0] * 300, [1e-30, 1e30, 1.0] * 100])
def test_degenerate_values_give_finite_answers(values, scale):
    data = Data(matrix_of([[f"r{k // 20}", f"c{k % 20}", value] for k, value in enumerate(values)]))
    model = unpack(*pack(last(data, True, transform="auto", scale=scale))).served
    pair = np.array([0, -1]), np.array([0, -1])
    lower, upper = model.bounds(*pair, 0.9, True)
    assert np.isfinite(model.bounds(*pair, 0.99, False)).all()
    assert (
        (lower > 0).all() and (lower <= model.predict(*pair)).all() and (model.predict(*pair) <= upper).all()
    )


@pytest.mark.parametrize("scale", ["global", "column"])
@pytest.mark.parametrize("side", ["row", "column"])
def test_an_id_that_is_folded_in_is_estimated_within_the_noise_and_has_uneven_intervals(side, scale):
    k = int(side == "column")
    data = Data(matrix_of([e for e in GIVEN if e[k][1:] != "7"]))
    model = last(data, transform="log", scale=scale, refine=replace(RELATIVE, max_rounds=10)).served
    ids = (model.rows if k else model.columns).ids
    (known, values), (wanted, truth) = (
        (ids.lookup([e[1 - k] for e in own]), np.array([e[2] for e in own]))
        for own in ([e for e in entries if e[k][1:] == "7"] for entries in (GIVEN, UNSEEN))
    )
    scorer = FactorScorer(model, Query.from_entries(side, known, values))
    estimates = scorer.estimates(wanted)
    lower, upper = scorer.bounds(wanted, 0.9, False)
    assert np.abs(np.log(estimates / truth)).mean() < 2 * NOISE
    assert (lower > 0).all() and np.median((upper - estimates) / (estimates - lower)) > 1.1


def test_refinements_for_any_metric_follow_one_another_and_are_updated():
    version = last(refine=None, refit=True, max_epochs=20)
    for metric in ("relative", "rmse"):
        [version] = refine(DATA, version, replace(RELATIVE, metric=metric), True).versions
        version = unpack(*pack(version))
    assert version.training.transform == "none" and (version.served.likelihood.transform.power == 1).all()
    updated = unpack(*pack(update(DATA, version, True).versions[-1]))
    assert updated.metrics["test"]["rmse"] < 1.1 * version.metrics["test"]["rmse"]


def test_bayes_discounts_wild_values_for_the_relative_error():
    random = np.random.default_rng(0)
    data = replace(revalued(lambda value, _: value * (1000 if random.random() < 0.05 else 1)), test=DATA.test)
    robust, normal = (
        last(data, transform="log", refine=replace(RELATIVE, algorithm="bayes", metric=metric, max_rounds=8))
        for metric in ("relative", "rmse")
    )
    assert robust.metrics["test"]["relative"] < min(2 * NOISE, normal.metrics["test"]["relative"] / 2)


@pytest.mark.parametrize("scale", ["global", "column"])
def test_ids_with_only_attributes_are_estimated_in_the_values_units(scale):
    old, new = (
        revalued(lambda value, _: np.exp(value), own).source for own in (catalogue.OLD, catalogue.NEW)
    )
    data = replace(catalogue.DATA, source=old, test=new)
    wide = unpack(*pack(last(data, True, transform="log", scale=scale)))
    plain = last(Data(old, test=new), transform="log", scale=scale)
    assert wide.metrics["test"] == pytest.approx(evaluate(wide.judged, new)["all"])
    assert wide.metrics["test"]["relative"] < 0.7 * plain.metrics["test"]["relative"]


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("power", lambda a: a + 2),
        ("shift", lambda a: 0 * a),
        ("knots", lambda a: a[:0]),
        ("offsets", lambda a: a[1:]),
    ],
)
def test_a_damaged_transform_is_refused(logged, name, change):
    manifest, arrays = pack(logged)
    assert_identical(unpack(manifest, arrays), logged)
    name = f"served/scale/transform/{name}"
    with pytest.raises(EngineError) as refusal:
        unpack(manifest, arrays | {name: change(arrays[name])})
    assert refusal.value.code == "damaged_version"
