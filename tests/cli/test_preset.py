"""The preset and the prior, from the command line."""

from tests.support.api import upload


def test_the_flags_reach_the_job(a2bas, name, sqlite_client):
    upload(sqlite_client, name)
    a2bas("train", name, "--preset", "best", "--factors", 3, "--prior", "plain")
    a2bas("refine", name, "--prior", "learned")
    refining, training = (
        job["request"] for job in sqlite_client.get(f"/v1/jobs?model={name}").json()["items"]
    )
    assert training["choose"] == ["scale", "transform", "refiner", "rounds"]
    assert (training["refine"]["prior"], refining["prior"]) == ("plain", "learned")
