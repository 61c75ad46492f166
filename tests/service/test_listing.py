"""What a client needs to lead from one thing to another: filters, limits, and refusals in plain words."""

from app.settings import Settings
from tests.support.api import finish, train, upload


def test_models_and_jobs_are_listed_by_their_matrix_until_it_is_deleted(client, name):
    def listed(path, field, **query):
        return [item[field] for item in client.get(f"/v1/{path}", params=query).json()["items"]]

    quick = {"regularization": 0.05, "max_epochs": 2}
    for matrix in name, f"{name}-other":
        upload(client, matrix)
        train(client, matrix, **quick)
    finish(client, client.post(f"/v1/matrices/{name}/compare", json={"recipes": [quick], "seeds": 1}))
    assert listed("models", "name", matrix=name) == [name]
    assert listed("jobs", "kind", matrix=name) == ["compare", "train"]
    assert listed("jobs", "kind", matrix=name, kind="train") == ["train"]
    assert client.get(f"/v1/models/{name}").json()["matrix"] == name

    client.delete(f"/v1/matrices/{name}")
    upload(client, name)
    assert listed("models", "name", matrix=name) == []
    assert client.get(f"/v1/models/{name}").json()["matrix"] is None


def test_the_limits_are_the_settings(sqlite_client):
    limits = sqlite_client.get("/v1/limits").json()
    assert limits["max_completed_cells"] == Settings().max_completed_cells


def test_no_refusal_quotes_a_pattern(sqlite_client):
    for path in "matrices/My survey", "jobs?model=My survey", "jobs/a b", "jobs?cursor=x":
        refusal = sqlite_client.get(f"/v1/{path}")
        assert refusal.status_code == 422 and "^" not in refusal.json()["detail"]
        assert ("no spaces" in refusal.json()["detail"]) == ("survey" in path)
