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
    later = synthetic_matrix(3000, 50, 6000, skew=0)
    parent = fit(rebuilt(later, np.arange(later.entry_count) % 20 > 0), True, split=Split(0.25, 0.25))
    child, fresh = update(Data(later), parent).versions[-1], fit(later, split=Split(0.25, 0.25))
    e, u, _ = all_entries(later)
    pairs = mix(row_keys(later.rows, 0)[e] + later.columns.hashes[u])
    scored = (pairs > 2**63) & ~np.isin(pairs, parent.forced) & ~np.isin(pairs, fresh.forced)
    assert sum(part["entries"] for part in child.metrics.values()) == scored.sum()
    assert scored.sum() < sum(part["entries"] for part in fresh.metrics.values()) - 20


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


def never_uploaded_error(version, matrix):
    return evaluate(version.served, matrix)["known"]["rmse"]


@pytest.fixture(scope="module")
def growing():
    """A function from a share to that much of a synthetic matrix, and entries that it never has."""
    whole = synthetic_matrix(500, 150, 24_000)
    order = np.random.default_rng(0).permutation(whole.entry_count)
    return lambda share: rebuilt(whole, order[4000:][: int(share * len(order[4000:]))]), rebuilt(
        whole, order[:4000]
    )


def test_fifty_updates_stay_within_a_hundredth_of_a_fresh_run(growing):
    part, unseen = growing
    version = fit(part(0.8), True)
    for number, share in enumerate(np.linspace(0.8, 1, 51)[1:], 1):
        version = update(Data(matrix := part(share)), version, True).versions[-1]
        if number > 47:
            assert never_uploaded_error(version, unseen) < 1.01 * never_uploaded_error(
                fit(matrix, True), unseen
            )


@pytest.mark.parametrize("refine", [None, RefineRecipe()])
def test_an_update_after_tenfold_growth_chooses_again_what_validation_chose(growing, refine):
    part, unseen = growing
    parent, fresh = (fit(part(share), True, refine=refine) for share in (0.1, 1))
    updated = update(Data(part(1)), parent, True).versions[-1]
    assert updated.training.regularization == fresh.training.regularization != parent.training.regularization
    assert never_uploaded_error(updated, unseen) < 1.01 * never_uploaded_error(fresh, unseen)


def test_an_update_keeps_a_penalty_that_was_given(growing):
    parent = fit(growing[0](0.1), regularization=0.07)
    assert update(Data(growing[0](1)), parent).versions[-1].training.regularization == 0.07
