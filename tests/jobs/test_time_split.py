import pytest

from tests.support.api import upload
from tests.support.history import history
from tests.support.jobs import QUICK, refused, succeed

BY_TIME = {"split": {"by": "time"}}
LINES = [f"r{r},c{c},{v:.2f},{1_700_000_000 + t // 1000}\n" for r, c, v, t in history(1500).tolist()]


def send(client, method, path, lines, **params):
    body = "user,item,rating,timestamp\n" + "".join(lines)
    client.request(method, f"/v1/{path}", params=params, content=body).raise_for_status()


def test_a_time_split_refits_reports_newcomers_and_its_updates_go_live(sqlite_client, name):
    client = sqlite_client
    send(client, "POST", "matrices", LINES[:-10], name=name)
    result = succeed(client, f"matrices/{name}/train", **QUICK, **BY_TIME, ranking={"algorithm": "popular"})
    test, ranking = result["metrics"]["test"], result["ranking"]
    assert result["refitted"] and test["known"]["entries"] + test["cold"]["entries"] == test["entries"] == 149
    assert ranking["half_life_days"]["popular"] < 30 and ranking["test"]["cold"]["rows"]
    version = client.get(f"/v1/models/{name}/versions/1").json()
    assert (version["metrics"], version["ranking"]) == (result["metrics"], ranking)
    assert version["recipe"]["split"]["by"] == "time"

    # The oldest line comes again with the newest time, and so must not be held out.
    again = LINES[0].rsplit(",", 1)[0] + ",1800000000\n"
    send(client, "POST", f"matrices/{name}/entries", [*LINES[-10:], again])
    updated = succeed(client, f"models/{name}/update")
    assert updated["promoted"] and "on 150 validation entries" in updated["promotion_reason"]
    assert updated["trained_entries"] == 1500

    worse = succeed(
        client,
        f"matrices/{name}/train",
        **BY_TIME,
        # One scale would let a response curve make up for the missing biases.
        scale="column",
        factors=1,
        regularization=100,
        options={"bias_regularization": 1e5},
    )
    assert not worse["promoted"]


def test_a_time_split_replaces_a_version_that_has_seen_its_future(sqlite_client, name):
    send(sqlite_client, "POST", "matrices", LINES, name=name)
    assert "known" not in succeed(sqlite_client, f"matrices/{name}/train", **QUICK)["metrics"]["test"]
    result = succeed(sqlite_client, f"matrices/{name}/train", **QUICK, **BY_TIME)
    assert result["promoted"] and "cannot be compared fairly" in result["promotion_reason"]

    entries = [[*line.split(",")[:2], 1] for line in LINES]
    path = f"/v1/matrices/{name}/entries?mode=replace"
    sqlite_client.post(path, json={"entries": entries}).raise_for_status()
    assert refused(sqlite_client.post(f"/v1/models/{name}/update"), 422) == "needs_times"


@pytest.mark.parametrize("kind", ["train", "compare"])
def test_a_matrix_with_no_times_is_refused_before_queueing(sqlite_client, name, kind):
    upload(sqlite_client, name)
    response = sqlite_client.post(f"/v1/matrices/{name}/{kind}", json=BY_TIME)
    assert refused(response, 422, "time_field") == "needs_times"
    assert sqlite_client.get("/v1/jobs", params={"matrix": name}).json()["items"] == []
