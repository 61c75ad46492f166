"""What the job routes refuse, and that a refusal stores nothing."""

import pytest

from tests.support.api import train, upload
from tests.support.jobs import QUICK, refused


@pytest.fixture(scope="module")
def trained(sqlite_client):
    upload(sqlite_client, "job-requests")
    train(sqlite_client, "job-requests", **QUICK)
    return "job-requests"


@pytest.mark.parametrize(
    "route, body, status, words",
    [
        ("train", {"factor": 5}, 422, "factor: unknown field"),
        ("train", {"factors": 0}, 422, "factors:"),
        ("train", {"factors": True}, 422, "factors:"),
        ("train", {"factors": 513}, 413, "A2BAS_MAX_FACTORS is 512"),
        ("train", {"algorithm": "pfla"}, 422, "plfa, sgd"),
        ("train", {"algorithm": ["sgd"]}, 422, "plfa, sgd"),
        ("train", {"options": {"learning_rate": 0.1}}, 422, "options.learning_rate: unknown field"),
        ("train", {"algorithm": "sgd", "options": {"learning_rate": -1}}, 422, "options.learning_rate:"),
        (
            "train",
            {"options": {"min_learning_rate": 0.5, "max_learning_rate": 0.1}},
            422,
            "min_learning_rate",
        ),
        ("train", {"regularization": "automatic"}, 422, "regularization:"),
        ("train", {"regularization": -1}, 422, "regularization:"),
        ("train", {"regularization": True}, 422, "regularization:"),
        ("train", {"split": {"test": 1}}, 422, "split.test:"),
        ("train", {"split": {"validation": 0.5, "test": 0.5}}, 422, "no entries to train on"),
        ("train", {"split": {"test": {"name": "x"}}}, 422, "split.test.matrix:"),
        ("train", {"split": {"test": {"matrix": "nowhere"}}, "model": "never-made"}, 404, "nowhere"),
        ("train", {"split": {"test": {"matrix": "job-requests"}}}, 422, "split.test is the matrix"),
        ("train", {"refine": {"promote": True}}, 422, "refine.promote: unknown field"),
        ("train", {"refine": {"algorithm": "als", "options": {"steps": 3}}}, 422, "refine.options.steps:"),
        ("train", {"promote": 1}, 422, 'true, false or "auto"'),
        ("train", {"model": "a/b"}, 422, "model:"),
        ("train", {"revision": 9, "model": "never-made"}, 404, "revision 9"),
        ("train", [], 422, "object"),
        ("refine", {"metric": "mse"}, 422, "metric:"),
        ("refine", {"version": 9}, 404, "version 9"),
        ("refine?version=2", {"version": 1}, 422, "version is 2 in the query and 1 in the body"),
        ("update", {"factors": 3}, 422, "factors: unknown field"),
        ("evaluate", {}, 422, "matrix:"),
        ("evaluate", {"matrix": "nowhere"}, 404, "nowhere"),
        ("compare", {"recipes": [{}, {}]}, 422, "the same name"),
        ("compare", {"recipes": [{}, {"name": "wide", "factors": 513}]}, 413, "A2BAS_MAX_FACTORS"),
        ("compare", {"seeds": [1, 1]}, 422, "twice"),
        ("compare", {"seeds": 10**12}, 422, "seeds:"),
        ("compare", {"split": {"validation": 0, "test": 0}}, 422, "needs validation or test"),
    ],
)
def test_a_bad_request_is_refused_by_its_cause(sqlite_client, trained, route, body, status, words):
    owner = "matrices" if route in ("train", "compare") else "models"
    newest = sqlite_client.get("/v1/jobs", params={"limit": 1}).json()
    refused(sqlite_client.post(f"/v1/{owner}/{trained}/{route}", json=body), status, words)
    assert (
        sqlite_client.get("/v1/jobs", params={"limit": 1}).json()["items"][0]["id"]
        == newest["items"][0]["id"]
    )
    assert sqlite_client.get("/v1/models/never-made").status_code == 404


@pytest.mark.parametrize(
    "method, path, code",
    [
        ("POST", "matrices/nowhere/train", "matrix_not_found"),
        ("POST", "models/nowhere/refine", "model_not_found"),
        ("GET", "jobs/nowhere", "job_not_found"),
        ("GET", "jobs/nowhere?wait=60", "job_not_found"),
        ("GET", "jobs/nowhere/history", "job_not_found"),
        ("POST", "jobs/nowhere/cancel", "job_not_found"),
    ],
)
def test_an_unknown_name_is_a_404_that_repeats_it(client, method, path, code):
    assert refused(client.request(method, f"/v1/{path}"), 404, "nowhere") == code
