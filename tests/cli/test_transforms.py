"""Heavy tails, from the command line."""

from tests.support.api import upload
from tests.support.engine import latencies


def test_a_transform_and_the_relative_error_are_shown(a2bas, name, sqlite_client):
    upload(sqlite_client, name, latencies())
    ran = a2bas(
        "train", name, "--factors", 3, "--regularization", 0.01, "--transform", 0.25, "--metric", "relative"
    )
    relative = sqlite_client.get(f"/v1/models/{name}/versions/2").json()["metrics"]["test"]["relative"]
    assert "to the power 0.25" in ran.out and ran.table[-1][3] == f"{relative:.4f}"
    line = a2bas("models", name).table[-1]
    assert line[4] == "0.25" and line[-3:] == ["better", "(relative)", "live"]
