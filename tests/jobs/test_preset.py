"""`preset: "best"` and `prior` through the service."""

import random

import pytest

from tests.support.api import synthetic_entries, train, upload
from tests.support.engine import tastes
from tests.support.jobs import QUICK, predict, refused, succeed

NAME = "preset"


@pytest.fixture(scope="module")
def client(sqlite_client):
    upload(sqlite_client, NAME, synthetic_entries(60, 40))
    return sqlite_client


def live_recipe(client, model):
    versions = client.get(f"/v1/models/{model}/versions").json()["items"]
    return next(version["recipe"] for version in versions if version["live"])


def test_the_version_has_its_choices_and_can_be_updated(client, name):
    job = train(client, NAME, model=name, preset="best")
    recipe, result = live_recipe(client, name), job["result"]
    assert result["metrics"]["test"]["rmse"] < result["baseline"]["test"]["rmse"] / 3
    assert (recipe["scale"], recipe["transform"], recipe.get("preset")) == ("global", "none", None)
    history = client.get(f"/v1/jobs/{job['id']}/history").json()["items"]
    assert {"a2bas", "bayes"} <= {point["details"].get("refiner") for point in history}
    assert succeed(client, f"models/{name}/update")["versions"]


def test_given_fields_win(client, name):
    refine = {"algorithm": "als", "prior": "plain", "max_rounds": 2}
    given = {"factors": 5, "scale": "column", "transform": 0.5, "regularization": 0.1}
    train(client, NAME, model=name, preset="best", refine=refine, **given)
    recipe = live_recipe(client, name)
    assert given.items() <= recipe.items() and refine.items() <= recipe["refine"].items()


def test_a_null_refinement_is_given_too(client, name):
    assert len(train(client, NAME, model=name, preset="best", refine=None)["result"]["versions"]) == 1


def test_the_request_that_a_job_shows_can_be_sent_again(client, name):
    first = train(client, NAME, model=name, preset="best", factors=3, refine={"max_rounds": 4})
    again = train(client, NAME, **first["request"])
    assert again["result"]["metrics"] == first["result"]["metrics"]


def test_where_factors_add_nothing_it_serves_the_mean_plus_biases_and_says_so(client, name):
    draw = random.Random(0)
    upload(client, name, [[row, column, draw.gauss(0, 1)] for row, column, _ in synthetic_entries(60, 40)])
    job = train(client, name, preset="best")
    assert [warning["code"] for warning in job["warnings"]] == ["only_biases"]
    assert job["result"]["metrics"] == job["result"]["baseline"]
    assert predict(client, name)["basis"] == "factors"
    assert succeed(client, f"models/{name}/update")["versions"]


def test_on_interactions_it_trains_the_ranker(client, name):
    upload(client, name, [entry[:2] for entry in tastes()])
    assert train(client, name, preset="best", ranking={"algorithm": "ease"})["result"]["ranking"]


def test_a_comparison_reports_its_choices(client):
    recipes = [QUICK | {"regularization": 0.3}, {"preset": "best"}]
    rough, best = succeed(client, f"matrices/{NAME}/compare", recipes=recipes, seeds=1)["recipes"]
    assert best["name"] == "best" and best["rmse"]["mean"] < rough["rmse"]["mean"]
    assert best["runs"][0]["refiner"] in ("a2bas", "bayes")


@pytest.mark.parametrize(
    ("body", "word"),
    [
        ({"preset": "fast"}, "preset"),
        ({"choose": ["scale"]}, "preset"),
        ({"refine": {"prior": "own"}}, "prior"),
    ],
)
def test_an_unknown_choice_is_refused(client, body, word):
    refused(client.post(f"/v1/matrices/{NAME}/train", json=body), 422, word)
