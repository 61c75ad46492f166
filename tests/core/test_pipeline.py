import json
import os
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

from core.algorithms import REFINERS
from core.comparison import compare, summarise
from core.errors import EngineError
from core.evaluation import evaluate
from core.executor.local import LocalExecutor
from core.learning.prepared import fit_baseline, prepare
from core.matrix import Matrix
from core.pipeline import refine, train
from core.queries.scorers import FactorScorer, Query
from core.recipe import RefineRecipe, Split, TrainRecipe, usual_share
from core.run import Run
from core.split import Data
from core.synthetic import synthetic_matrix
from core.version import pack, unpack
from tests.support.engine import NOISE, all_entries, assert_identical, fit, planted, rebuilt

TINY = {
    "one entry": ("a", "x", [4]),
    "two entries": ("ab", "xy", [1, 5]),
    "one row": ("a" * 10, range(10), range(10)),
    "one column": (range(10), "x" * 10, range(10)),
    "all equal": ("aabb", "xyxy", [2] * 4),
}


@pytest.mark.parametrize("refiner", REFINERS)
@pytest.mark.parametrize("case", TINY)
def test_a_tiny_matrix_trains_with_a_warning_and_predicts_in_range(case, refiner):
    recipe = TrainRecipe(max_epochs=10, refine=RefineRecipe(refiner, max_rounds=2))
    outcome = train(Data(Matrix.from_triples(*TINY[case])), recipe, True)
    assert [warning["code"] for warning in outcome.warnings] == ["too_few_to_validate"]
    manifest, arrays = pack(outcome.versions[-1])
    model = unpack(json.loads(json.dumps(manifest, allow_nan=False)), arrays).served
    values = model.predict(np.array([0, 0, -1, -1]), np.array([0, -1, 0, -1]))
    assert (min(TINY[case][2]) <= values).all() and (values <= max(TINY[case][2])).all()


def test_the_error_relative_to_the_spread_does_not_depend_on_the_units():
    matrix = planted()
    values = all_entries(matrix).values
    unit = (values - values.min()) / np.ptp(values)
    errors = [
        fit(rebuilt(matrix, values=low + width * unit), refine=RefineRecipe()).metrics["test"]["rmse"] / width
        for low, width in ((0, 1), (-10, 20), (0, 1000))
    ]
    # Each scale rounds differently, which can send the swarm another way.
    assert errors == pytest.approx([errors[0]] * 3, rel=0.015)


@pytest.mark.parametrize("refiner", ["a2bas", "bayes"])
def test_counts_up_to_300000_train_on_defaults(refiner):
    matrix = planted()
    values = all_entries(matrix).values
    counts = np.round(300_000 ** ((values - values.min()) / np.ptp(values)))
    version = fit(rebuilt(matrix, values=counts), True, refine=RefineRecipe(refiner))
    assert version.metrics["validation"]["rmse"] < version.baseline["validation"]["rmse"]
    assert_identical(version, unpack(*pack(version)))


def test_scaling_by_column_learns_columns_of_any_size():
    matrix = planted(300, 12, 3000)
    entries = all_entries(matrix)
    units = 10.0 ** (np.arange(12) - 5)
    mixed = rebuilt(matrix, values=entries.values * units[entries.columns])
    errors = {}
    for scale in ("global", "column"):
        predicted = fit(mixed, scale=scale, factors=4).served.predict(entries.rows, entries.columns)
        errors[scale] = np.sqrt(np.mean((predicted / units[entries.columns] - entries.values) ** 2))
    assert errors["column"] < 1.5 * NOISE < errors["global"]


def test_automatic_regularization_is_near_the_best_on_a_grid():
    matrix = synthetic_matrix(500, 300, 30_000)
    grid = [
        fit(matrix, regularization=value).metrics["validation"]["rmse"]
        for value in 0.004 * 2.0 ** np.arange(6)
    ]
    assert fit(matrix).metrics["validation"]["rmse"] < 1.005 * min(grid) < max(grid)


def test_a_refit_learns_from_every_entry_and_keeps_the_held_out_metrics():
    matrix = planted()
    plain, refitted = (fit(matrix, refit, refine=RefineRecipe()) for refit in (False, True))
    assert refitted.metrics == plain.metrics
    assert plain.trained_entries < refitted.trained_entries == matrix.entry_count
    assert refitted.served.rows.counts.sum() == matrix.entry_count
    assert (
        evaluate(refitted.served, matrix)["all"]["rmse"] < evaluate(refitted.held_out, matrix)["all"]["rmse"]
    )


def test_a_refit_measures_its_noise_within_the_range_of_the_values():
    prepared = prepare(LocalExecutor(1), Data(planted()), TrainRecipe())
    values = all_entries(planted()).values
    assert prepared.on_all_entries().trained_range.ravel().tolist() == [values.min(), values.max()]


def test_refining_later_gives_what_one_job_gives():
    matrix = planted()
    parent = unpack(*pack(fit(matrix, True)))
    (later,) = refine(Data(matrix), parent, RefineRecipe(), True).versions
    assert_identical(later, fit(matrix, True, refine=RefineRecipe()))


def test_progress_only_grows_and_shows_the_swarms_rates():
    seen = []
    train(Data(planted()), TrainRecipe(refine=RefineRecipe()), True, Run(1, seen.append))
    assert list(dict.fromkeys(p.stage for p in seen)) == [
        "prepare",
        "regularization",
        "plfa",
        "a2bas",
        "refit",
        "ranking",
    ]
    fractions = [p.fraction for p in seen]
    assert (np.diff(fractions) > -1e-9).all() and fractions[-1] == pytest.approx(1)
    swarms = [p.details["swarm"] for p in seen if p.stage == "plfa" and "swarm" in p.details]
    assert len({round(rate, 6) for rates in swarms for rate in rates}) > 10


def test_the_baseline_is_alternating_shrunken_means():
    prepared = prepare(LocalExecutor(1), Data(planted()), TrainRecipe())
    e, u, z = prepared.executor.sample("training", 1)
    c = np.zeros(e.max() + 1)
    for _ in range(3):
        d = np.bincount(u, z - c[e]) / (np.bincount(u) + 5)
        c = np.bincount(e, z - d[u]) / (np.bincount(e) + 5)
    found = fit_baseline(prepared, 5.0).factors.biases
    np.testing.assert_allclose(np.concatenate(found), np.concatenate([c, d]), atol=1e-6)


@pytest.mark.parametrize("refiner", [None, "a2bas", "bayes"])
def test_intervals_cover_their_level_and_widen_for_thin_rows(refiner):
    whole = synthetic_matrix(1500, 300, 70_000, ratings=False)
    unseen = np.arange(whole.entry_count) % 5 == 0
    model = fit(rebuilt(whole, ~unseen), factors=8, refine=refiner and RefineRecipe(refiner)).served
    e, u, values = (array[unseen] for array in all_entries(whole))
    e, u = (
        model.rows.ids.find_hashes(whole.rows.hashes[e]),
        model.columns.ids.find_hashes(whole.columns.hashes[u]),
    )
    lower, upper = model.bounds(e, u, 0.9, False)
    widths = (upper - lower) / 2
    covered, thin = np.abs(model.predict(e, u) - values) <= widths, model.rows.counts[e] < 12
    assert covered.mean() == pytest.approx(0.9, abs=0.015)
    assert covered[thin].mean() == pytest.approx(0.9, abs=0.04)
    assert widths[thin].mean() > 1.1 * widths[~thin].mean()


@pytest.mark.parametrize("refiner", [None, "a2bas", "bayes"])
def test_a_row_folded_in_scores_as_it_does_when_trained(refiner):
    whole = planted(500, 150, 25_000)
    e, u, values = all_entries(whole)
    is_new, unseen = e % 10 == 0, np.arange(len(e)) % 4 == 0
    recipe = {"factors": 6, "refine": refiner and RefineRecipe(refiner), "refit": True}
    trained, without = (
        fit(rebuilt(whole, chosen), **recipe).served for chosen in (~unseen, ~unseen & ~is_new)
    )
    folded, asked = np.zeros(len(e)), is_new & unseen
    for row in np.unique(e[asked]):
        known, wanted = (e == row) & ~unseen, (e == row) & unseen
        query = Query.from_entries("row", u[known], values[known])
        folded[wanted] = FactorScorer(without, query).estimates(u[wanted])
    errors = [np.std(found - values[asked]) for found in (folded[asked], trained.predict(e[asked], u[asked]))]
    assert errors[0] < 1.03 * errors[1]


def test_a_comparison_ranks_recipes_on_the_same_splits():
    recipes = {"starved": TrainRecipe(regularization=5.0), "good": TrainRecipe(regularization=0.01)}
    report = compare(Data(planted()), recipes, Split(seed=3), [0, 1])
    assert [(r["name"], r["wins"], r["losses"], r["friedman_rank"]) for r in report["recipes"]] == [
        ("starved", 0, 4, 2),
        ("good", 4, 0, 1),
    ]
    alone = fit(planted(), regularization=0.01, seed=1, split=Split(seed=4))
    assert report["recipes"][1]["runs"][1]["rmse"] == alone.metrics["test"]["rmse"]


def test_the_friedman_test_agrees_with_scipy():
    from scipy.stats import friedmanchisquare

    errors = np.random.default_rng(0).integers(0, 4, (3, 8)) + np.arange(3)[:, None]
    runs = {
        k: [{"rmse": e, "mae": 0, "iterations": 1, "seconds": 1} for e in line]
        for k, line in enumerate(errors)
    }
    assert summarise(runs)["friedman_p"] == pytest.approx(friedmanchisquare(*errors).pvalue)


def test_a_damaged_version_is_refused_by_name():
    manifest, arrays = pack(fit(planted(20, 20, 200)))
    for name, damaged in {
        "served/rows/factors": arrays["served/rows/factors"] * np.float32("nan"),
        "served/columns/biases": arrays["served/columns/biases"][1:],
        "rows/ids/hashes": arrays["rows/ids/hashes"][::-1],
    }.items():
        with pytest.raises(EngineError, match="not a whole a2bas version"):
            unpack(manifest, arrays | {name: damaged})
    with pytest.raises(EngineError, match="format 2"):
        unpack(manifest | {"format": 2}, arrays)
    with pytest.raises(EngineError, match="needs the part 'holograms'"):
        unpack(manifest | {"format": 7, "parts": ["factors", "holograms"]}, arrays)


@pytest.mark.parametrize("threads", [1, 2])
def test_no_more_threads_work_than_were_given(threads):
    matrix, process, working = planted(2000, 400, 120_000), psutil.Process(), set()
    recipe = TrainRecipe(
        factors=64, regularization=0.02, max_epochs=10, refine=RefineRecipe("bayes", max_rounds=2)
    )
    # BLAS threads that an earlier test woke spin for a moment before they sleep.
    time.sleep(0.5)
    before = {thread.id: thread.user_time for thread in process.threads()}

    def note(progress):
        working.update(t.id for t in process.threads() if t.user_time > before.get(t.id, 0) + 0.02)

    train(Data(matrix), recipe, run=Run(threads, note))
    assert 1 <= len(working) <= threads


@pytest.mark.release
def test_kernels_are_right_on_a_generic_cpu():
    script = (
        "from tests.support.engine import *; from core.recipe import RefineRecipe;"
        "print(fit(planted(), regularization=0.02, refine=RefineRecipe()).metrics['test']['rmse'])"
    )
    settings = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_THREADING_LAYER": "workqueue"}
    done = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | settings, capture_output=True, check=True
    )
    native = fit(planted(), regularization=0.02, refine=RefineRecipe()).metrics["test"]["rmse"]
    assert float(done.stdout) == pytest.approx(native, rel=0.015)


@pytest.mark.parametrize("refiner", ["a2bas", "bayes"])
def test_with_little_held_out_a_refit_repeats_only_the_closing_steps(refiner):
    matrix, seen = planted(), []
    recipe = TrainRecipe(split=Split(0.02, 0.01), refine=RefineRecipe(refiner, max_rounds=3), ranking=None)
    first, second = train(Data(matrix), recipe, True, Run(1, seen.append)).versions
    every_step = len(first.trace["training"]["rates"]) + len(second.trace["refinements"][0]["rounds"])
    assert sum(step.stage == "refit" for step in seen) == (every_step if refiner == "bayes" else 4 + 2)
    for version in first, second:
        assert version.trained_entries == matrix.entry_count
        assert (
            evaluate(version.served, matrix)["all"]["rmse"]
            < evaluate(version.held_out, matrix)["all"]["rmse"]
        )


def test_a_large_matrix_holds_out_a_smaller_share():
    assert [usual_share(entries) for entries in (1, 10**6, 5 * 10**6, 10**7, 10**9)] == [
        0.1,
        0.1,
        0.02,
        0.01,
        0.01,
    ]
