"""Train, refine, update, evaluate and compare, through HTTP."""

import math
from datetime import datetime

import pytest

from core.algorithms import REFINERS, TRAINERS
from tests.support.api import finish, synthetic_entries, train, upload
from tests.support.jobs import QUICK, ended, factors_digest, predict, refused, start, succeed, version_numbers

pytestmark = pytest.mark.release_on_postgres

ENTRIES = synthetic_entries(60, 40)
# Stopped so early that any refiner can improve on it.
ROUGH = QUICK | {"algorithm": "sgd", "max_epochs": 3, "options": {"initial_spread": 0.1}}


def describe(client, model, number):
    return client.get(f"/v1/models/{model}/versions/{number}").raise_for_status().json()


def test_no_body_trains_a_refitted_live_version_that_beats_the_baseline(client, name):
    upload(client, name, ENTRIES)
    response = client.post(f"/v1/matrices/{name}/train")
    assert response.headers["Location"] == f"/v1/jobs/{response.json()['id']}"
    job = finish(client, response)
    result, request = job["result"], job["request"]
    assert (job["state"], job["kind"], job["attempt"], job["error"]) == ("succeeded", "train", 1, None)
    moments = [datetime.fromisoformat(job[f"{event}_at"]) for event in ("created", "started", "finished")]
    assert moments == sorted(moments)
    assert job["progress"]["fraction"] == 1
    assert (request["model"], request["revision"], request["algorithm"]) == (name, 1, "plfa")
    assert request["split"] == {"validation": 0.1, "test": 0.1, "seed": 0, "by": "hash"}
    assert (result["version"], result["versions"], result["promoted"]) == (1, [1], True)
    assert (result["refitted"], result["trained_entries"]) == (True, len(ENTRIES))
    assert result["metrics"]["test"]["rmse"] < result["baseline"]["test"]["rmse"] / 2
    version = describe(client, name, 1)
    assert (version["matrix"], version["revision"], version["job"]) == (name, 1, job["id"])
    assert isinstance(version["recipe"]["regularization"], float)


@pytest.mark.parametrize(
    "body, refitted",
    [({"split": {}}, False), ({"split": {}, "refit": True}, True), ({"refit": False}, False), ({}, True)],
)
def test_auto_refits_unless_a_split_is_given_and_a_refinement_follows_its_parent(
    sqlite_client, name, body, refitted
):
    upload(sqlite_client, name, ENTRIES)
    trained = train(sqlite_client, name, **ROUGH, **body)["result"]
    refined = succeed(sqlite_client, f"models/{name}/refine")
    held_out = sum(part["entries"] for part in trained["metrics"].values())
    for result in trained, refined:
        assert result["refitted"] is refitted
        assert result["trained_entries"] == len(ENTRIES) - (0 if refitted else held_out)


def test_one_job_makes_a_version_for_each_stage_and_promotes_the_last(client, name):
    upload(client, name, ENTRIES)
    result = train(client, name, **ROUGH, refine={})["result"]
    assert (result["versions"], result["version"], result["improved_on_parent"]) == ([1, 2], 2, True)
    first, second = describe(client, name, 1), describe(client, name, 2)
    assert [(v["algorithm"], v["parent"], v["live"]) for v in (first, second)] == [
        ("sgd", None, False),
        ("a2bas", 1, True),
    ]
    assert second["metrics"]["validation"]["rmse"] < first["metrics"]["validation"]["rmse"]


def test_history_holds_the_curve_of_each_stage_and_the_swarms_rates(client, name):
    upload(client, name, ENTRIES)
    job = train(client, name, **QUICK, max_epochs=12, refine={"max_rounds": 2})
    path = f"/v1/jobs/{job['id']}/history"
    points = client.get(path, params={"limit": 1000}).json()["items"]
    epochs = [point for point in points if point["stage"] == "plfa"]
    assert [point["step"] for point in epochs] == list(range(1, 13))
    assert all(point["validation"]["rmse"] > 0 and len(point["details"]["swarm"]) == 5 for point in epochs)
    assert {type(point["details"]["accepted"]) for point in points if point["stage"] == "a2bas"} == {bool}
    assert [point["index"] for point in points] == list(range(1, len(points) + 1))
    assert [point["fraction"] for point in points] == sorted(point["fraction"] for point in points)
    page = client.get(path, params={"after": 2, "limit": 3}).json()
    assert page["items"] == points[2:5]
    assert client.get(path, params={"cursor": page["next"], "limit": 1}).json()["items"] == points[5:6]


def test_a_refine_queued_straight_after_a_train_refines_the_new_version(client, name):
    upload(client, name, ENTRIES)
    for trained in (1, 3):  # The model is new the first time, and has a live version the second.
        start(client, f"matrices/{name}/train", **ROUGH, promote=True)
        job = ended(client, start(client, f"models/{name}/refine"))
        assert (job["request"]["version"], job["result"]["version"]) == (trained, trained + 1)
        assert describe(client, name, trained + 1)["parent"] == trained


def test_a_refinement_that_gains_nothing_makes_no_version_and_names_its_parent(client, name):
    upload(client, name, ENTRIES)
    parent = train(client, name, **QUICK)["result"]
    result = succeed(client, f"models/{name}/refine", algorithm="als", options={"constant_penalty": 1e6})
    assert (result["improved_on_parent"], result["version"], result["versions"]) == (False, 1, [])
    assert (result["promoted"], result["metrics"]) == (False, parent["metrics"])
    assert version_numbers(client, name) == [1]


def test_a_refinement_keeps_its_parents_revision_and_an_update_takes_the_newest(client, name):
    upload(client, name, ENTRIES)
    train(client, name, **ROUGH)
    added = [["new", f"c{column}", 4.0] for column in range(20)]
    client.post(f"/v1/matrices/{name}/entries", json={"entries": added}).raise_for_status()
    succeed(client, f"models/{name}/refine")
    assert describe(client, name, 2)["revision"] == 1
    assert predict(client, name, "new")["basis"] == "column_bias"
    result = succeed(client, f"models/{name}/update", promote=True)
    first = describe(client, name, result["versions"][0])
    assert (first["revision"], first["parent"], result["trained_entries"]) == (2, 2, len(ENTRIES) + 20)
    assert predict(client, name, "new")["basis"] == "factors"


def test_an_update_of_a_refitted_version_is_scored_on_no_entry_that_it_learned_from(sqlite_client, name):
    """Were the served factors its starting point, the same request would differ with `refit`."""
    upload(sqlite_client, name, ENTRIES)
    metrics = []
    for refit in (True, False):
        train(sqlite_client, name, **QUICK, model=f"{name}-{refit}", refit=refit)
        metrics.append(succeed(sqlite_client, f"models/{name}-{refit}/update")["metrics"])
    assert metrics[0] == metrics[1]


def test_the_users_own_matrices_are_the_split_even_after_they_are_deleted(client, name):
    parts = {"validation": ENTRIES[0::10], "test": ENTRIES[1::7]}
    training = [entry for entry in ENTRIES if entry not in parts["validation"] + parts["test"]]
    upload(client, name, training)
    for part, entries in parts.items():
        upload(client, f"{name}-{part}", entries)
    split = {part: {"matrix": f"{name}-{part}"} for part in parts}
    result = train(client, name, **ROUGH, split=split)["result"]
    assert result["trained_entries"] == len(training)
    rows, columns, values = zip(*parts["test"], strict=True)
    answer = client.post(f"/v1/models/{name}/predict", json={"rows": rows, "columns": columns}).json()
    assert result["metrics"]["test"]["rmse"] == pytest.approx(
        math.dist(answer["values"], values) / math.sqrt(len(values)), rel=1e-4
    )
    client.delete(f"/v1/matrices/{name}-validation").raise_for_status()
    refined = succeed(client, f"models/{name}/refine")
    assert {part: errors["entries"] for part, errors in refined["metrics"].items()} == {
        part: len(entries) for part, entries in parts.items()
    }
    assert describe(client, name, 2)["recipe"]["split"]["test"] == split["test"] | {"revision": 1}


@pytest.mark.parametrize("refit", [False, True])
def test_evaluate_leaves_out_what_the_version_was_trained_on(sqlite_client, name, refit):
    upload(sqlite_client, name, ENTRIES[50:])
    trained = train(sqlite_client, name, **QUICK, refit=refit)["result"]["trained_entries"]
    upload(sqlite_client, f"{name}-all", ENTRIES)
    result = succeed(sqlite_client, f"models/{name}/evaluate", matrix=f"{name}-all")
    assert (result["trained_on"], result["metrics"]["all"]["entries"]) == (trained, len(ENTRIES) - trained)
    errors = succeed(sqlite_client, f"models/{name}/evaluate", matrix=name)["metrics"]["all"]
    assert (errors["entries"], errors["rmse"] is None) == (len(ENTRIES) - 50 - trained, refit)


def test_evaluate_scores_known_and_cold_entries_apart(client, name):
    upload(client, name, ENTRIES)
    train(client, name, **QUICK)
    upload(client, f"{name}-next", [["r1", "c1", 3.0], ["stranger", "c1", 5.0]])
    result = succeed(client, f"models/{name}/evaluate", matrix=f"{name}-next", include_trained=True)
    known = abs(predict(client, name)["value"] - 3)
    cold = abs(predict(client, name, "stranger")["value"] - 5)
    errors = {part: metrics["mae"] for part, metrics in result["metrics"].items()}
    assert errors == pytest.approx({"known": known, "cold": cold, "all": (known + cold) / 2}, abs=1e-5)
    assert (result["version"], result["matrix"], version_numbers(client, name)) == (1, f"{name}-next", [1])


def test_compare_ranks_recipes_and_makes_no_model(client, name):
    upload(client, name, ENTRIES)
    report = succeed(
        client, f"matrices/{name}/compare", recipes=[ROUGH | {"name": "rough"}, QUICK], seeds=[3, 4]
    )
    ranks = {recipe["name"]: (recipe["friedman_rank"], recipe["losses"]) for recipe in report["recipes"]}
    assert (ranks, report["seeds"]) == ({"rough": (2, 4), "plfa": (1, 0)}, [3, 4])
    assert client.get(f"/v1/models/{name}").status_code == 404


def test_compare_with_no_recipes_runs_the_papers_four(sqlite_client, name):
    upload(sqlite_client, name)
    assert len(succeed(sqlite_client, f"matrices/{name}/compare", seeds=1)["recipes"]) == 4


@pytest.mark.parametrize("algorithm", TRAINERS | REFINERS)
def test_every_algorithm_runs_by_its_name(sqlite_client, name, algorithm):
    upload(sqlite_client, name, ENTRIES)
    refining = {"refine": {"algorithm": algorithm, "max_rounds": 2}}
    body = ROUGH | (refining if algorithm in REFINERS else {"algorithm": algorithm})
    result = train(sqlite_client, name, **body)["result"]
    assert describe(sqlite_client, name, result["version"])["algorithm"] == algorithm


@pytest.mark.parametrize(
    "entries",
    [
        [["a", "x", 4]],
        [["a", "x", 4], ["b", "y", 2]],
        [[f"r{k % 4}", f"c{k % 3}", k] for k in range(10)],
        [["a", f"c{k}", k % 5] for k in range(40)],
        [[f"r{k}", "x", k % 5] for k in range(40)],
        [[row, column, round(300_000 ** ((value / 7) ** 2 % 1))] for row, column, value in ENTRIES],
    ],
    ids=["one entry", "two entries", "ten entries", "one row", "one column", "heavy-tailed counts"],
)
def test_awkward_matrices_train_on_defaults_and_predict(sqlite_client, name, entries):
    upload(sqlite_client, name, entries)
    job = train(sqlite_client, name, refine={})
    answer = predict(sqlite_client, name, *entries[0][:2], interval=0.9)
    values = [value for _, _, value in entries]
    assert answer["basis"] == "factors"
    assert min(values) <= answer["lower"] <= answer["value"] <= answer["upper"] <= max(values)
    assert job["warnings"] or "validation" in job["result"]["metrics"]


def test_the_same_entries_shuffled_and_in_another_format_give_the_same_factors(server, name):
    upload(server.client, name, ENTRIES)
    text = "".join(f"{row},{column},{value}\n" for row, column, value in reversed(ENTRIES))
    server.client.post("/v1/matrices", params={"name": f"{name}-csv"}, content=text).raise_for_status()
    for matrix in name, f"{name}-csv":
        train(server.client, matrix, **ROUGH, refine={})
    assert factors_digest(server.database, name) == factors_digest(server.database, f"{name}-csv")


def test_a_learning_rate_of_1000_fails_the_job_by_name_and_the_live_version_serves_on(client, name):
    upload(client, name, ENTRIES)
    train(client, name, **QUICK)
    before = predict(client, name)
    job = ended(
        client, start(client, f"matrices/{name}/train", algorithm="sgd", options={"learning_rate": 1000})
    )
    assert (job["state"], job["attempt"], job["error"]["code"], job["result"]) == (
        "failed",
        1,
        "diverged",
        None,
    )
    assert "learning_rate" in job["error"]["detail"]
    assert (predict(client, name), version_numbers(client, name)) == (before, [1])


def test_a_version_outlives_its_matrix_but_cannot_be_refined_on_a_namesake(client, name):
    upload(client, name, ENTRIES)
    train(client, name, **QUICK)
    client.delete(f"/v1/matrices/{name}").raise_for_status()
    upload(client, name)
    assert predict(client, name, "r59")["basis"] == "factors"
    for kind in "refine", "update":
        assert refused(client.post(f"/v1/models/{name}/{kind}"), 409, name) == "matrix_deleted"
