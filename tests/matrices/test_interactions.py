"""Matrices whose values count how often each pair occurs."""

import csv

import pytest

from tests.support.api import upload

CLICKS = [[1, 7], [1, 7], [1, 8], [2, 7]]


def counts(client, name):
    lines = csv.DictReader(client.get(f"/v1/matrices/{name}/entries").text.splitlines())
    return {(line["row"], line["column"]): int(line["value"]) for line in lines}


def test_appends_add_to_the_counts_once_for_each_key(client, name):
    path = f"/v1/matrices/{name}"
    first = upload(client, name, CLICKS)
    assert (first["kind"], first["entries"], first["warnings"]) == ("interactions", 3, [])
    for _ in range(2):
        answer = client.post(f"{path}/entries", content="1,7\n3,8\n1,7\n", headers={"Idempotency-Key": name})
        assert [answer.json()[field] for field in ("kind", "revision", "added")] == ["interactions", 2, 1]
    assert counts(client, name) == {("1", "7"): 4, ("1", "8"): 1, ("2", "7"): 1, ("3", "8"): 1}
    client.post(f"{path}/remove", json={"pairs": [[1, 7]]}).raise_for_status()
    client.post(f"{path}/entries", content="1,7\n").raise_for_status()
    assert counts(client, name)["1", "7"] == 1
    reverted = client.post(f"{path}/revert", json={"revision": 1}).json()
    assert (reverted["kind"], reverted["fingerprint"]) == ("interactions", first["fingerprint"])


@pytest.mark.parametrize(
    ("format", "more"), [("csv", []), ("csv", [["=a", 7]]), ("parquet", []), ("mtx", [])]
)
def test_a_download_uploads_again_as_the_same_interactions(sqlite_client, name, format, more):
    first = upload(sqlite_client, name, CLICKS + more)
    file = sqlite_client.get(f"/v1/matrices/{name}/entries", params={"format": format}).content
    again = sqlite_client.post("/v1/matrices", content=file).json()
    assert (again["kind"], again["fingerprint"]) == ("interactions", first["fingerprint"])


def test_kinds_do_not_mix_and_the_advice_works(sqlite_client, name):
    def send(content, **params):
        answer = sqlite_client.post(f"/v1/matrices/{name}/entries", content=content, params=params).json()
        return answer.get("code") or answer["kind"]

    assert upload(sqlite_client, name, [[1, 7, 4.5]])["kind"] == "values"
    assert send("1,7\n") == send("1,7\n", mode="replace") == "kind_mismatch"
    assert send("1,7\n", mode="replace", value_field="none") == "interactions"
    assert send("1,7,5\n") == "kind_mismatch"
    assert send("1,7,5\n", value_field="none") == "interactions"
    assert counts(sqlite_client, name) == {("1", "7"): 2}
    assert send("1,7,5\n", mode="replace") == "values"
