import numpy as np
import pytest

from core.data.hashing import mix, row_keys
from core.evaluation import challenge, evaluate
from core.recipe import RefineRecipe, Split
from core.split import Data
from core.synthetic import synthetic_matrix
from core.update import update
from tests.support.engine import NOISE, all_entries, fit, planted, rebuilt


@pytest.fixture(scope="module")
def today():
    return planted(400, 200, 25_000)


@pytest.fixture(scope="module")
def yesterday(today):
    """Without a few rows and columns, and a few entries of the others."""
    e, u, _ = all_entries(today)
    return rebuilt(today, (e % 50 > 0) & (u % 100 > 0) & (np.arange(len(e)) % 50 > 0))


@pytest.mark.parametrize("scale", ["global", "column"])
@pytest.mark.parametrize("refiner", [None, "a2bas", "bayes"])
def test_an_update_learns_new_ids_about_as_well_as_a_fresh_run(refiner, scale, today, yesterday):
    recipe = {"factors": 6, "scale": scale, "refine": refiner and RefineRecipe(refiner)}
    versions = update(Data(today), fit(yesterday, True, **recipe), True).versions
    fresh = fit(today, **recipe)
    assert versions[-1].metrics["test"]["rmse"] < 1.01 * fresh.metrics["test"]["rmse"]
    assert versions[0].trace["training"]["steps"] < fresh.trace["training"]["steps"] / 4
    assert versions[-1].trained_entries == today.entry_count
    assert evaluate(versions[-1].served, today)["cold"]["entries"] == 0


def test_an_update_after_most_values_changed_trains_to_the_end(yesterday):
    other = planted(400, 200, 25_000, seed=1)
    assert update(Data(other), fit(yesterday, factors=6)).versions[-1].metrics["test"]["rmse"] < 1.2 * NOISE


def test_an_entry_that_an_ancestor_trained_on_is_never_scored():
    later = synthetic_matrix(600, 50, 4000, skew=0)
    parent = fit(rebuilt(later, slice(0, None, 6)), True, split=Split(0.25, 0.25))
    child, fresh = update(Data(later), parent).versions[-1], fit(later, split=Split(0.25, 0.25))
    e, u, _ = all_entries(later)
    pairs = mix(row_keys(later.rows, 0)[e] + later.columns.hashes[u])
    scored = (pairs > 2**63) & ~np.isin(pairs, parent.kept) & ~np.isin(pairs, fresh.kept)
    assert sum(part["entries"] for part in child.metrics.values()) == scored.sum()
    assert scored.sum() < sum(part["entries"] for part in fresh.metrics.values()) - 50


def test_a_refinement_that_gains_nothing_is_still_due_next_time(today, yesterday):
    parent = fit(yesterday, factors=6, refine=RefineRecipe("bayes"))
    outcome = update(Data(yesterday), parent)
    assert outcome.improved_on_parent is not None
    assert update(Data(today), outcome.versions[-1]).improved_on_parent is not None


def test_a_challenge_leaves_out_what_the_live_version_trained_on(today, yesterday):
    live = fit(yesterday, factors=6, regularization=0.02)
    same, other = (fit(today, factors=6, regularization=0.02, split=Split(seed=seed)) for seed in (0, 1))
    fair = challenge(Data(today), same, live, yesterday)
    assert fair.entries == same.metrics["validation"]["entries"]
    assert fair.new == pytest.approx(same.metrics["validation"]["rmse"], rel=1e-5) and fair.new < fair.live
    # Unseen are the fifth that the live version held out, and the twentieth that is new.
    share = challenge(Data(today), other, live, yesterday).entries / other.metrics["validation"]["entries"]
    assert share == pytest.approx(0.24, abs=0.03)
