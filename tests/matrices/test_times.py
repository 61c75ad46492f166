"""Entries keep their times through every kind of change, and through a download."""

import numpy as np
import pytest

from app.matrices.revisions.blocks import decode_times, encode_times
from core.entries import NO_TIME
from tests.core.test_times import timed_entries
from tests.matrices.test_revisions import change, opened

DAY = 86_400_000
# 2020-01-01, in seconds.
START = 1_577_836_800
RATINGS = f"user,item,rating,timestamp\na,x,1,{START}\na,y,2,{START + 60}\nb,x,3,{START + 120}\nb,y,4,\n"


@pytest.fixture
def send(sqlite_client, name):
    def post(content, route=f"/{name}/entries", **params):
        return (
            sqlite_client.post(f"/v1/matrices{route}", content=content, params=params)
            .raise_for_status()
            .json()
        )

    return post


@pytest.fixture
def entries(sqlite_server, name):
    """Each pair as one word, with its value and its seconds after the start."""
    return lambda: {
        row + column: (value, None if time == NO_TIME else time / 1000 - START)
        for (row, column), (value, time) in timed_entries(opened(sqlite_server, name)).items()
    }


@pytest.mark.parametrize(
    ("times", "width"),
    [
        ([NO_TIME, NO_TIME], 0),
        ([5, NO_TIME, 5 + 254 * DAY], 1),
        ([-DAY, 254 * DAY], 2),
        ([0, 1000, 9000 * DAY], 4),
        ([0, 1, 9000 * DAY], 5),
        ([NO_TIME + 1, NO_TIME, 0, -NO_TIME - 1], 8),
    ],
)
def test_times_are_stored_exactly_in_few_bytes(times, width):
    data, packing = encode_times(np.array(times))
    assert len(data) == width * len(times)
    assert decode_times(np.frombuffer(data + b"\xff", np.uint8), len(times), packing).tolist() == times


def test_times_follow_removals_reverts_and_replacements(sqlite_client, name, send, entries):
    first = send(RATINGS, "", name=name)
    assert first["times"] == {"first": "2020-01-01T00:00:00Z", "last": "2020-01-01T00:02:00Z"}
    assert change(sqlite_client, name, "remove", {"pairs": [["a", "x"]]})["times"]["first"].endswith("01:00Z")
    assert change(sqlite_client, name, "remove", {"whole_columns": ["x"]})["times"]["last"].endswith("01:00Z")
    assert entries() == {"ay": (2, 60), "by": (4, None)}
    assert change(sqlite_client, name, "remove", {"whole_rows": ["a"]})["times"] is None
    untimed = send(RATINGS, mode="replace", time_field="none")
    assert (untimed["times"], untimed["fingerprint"]) == (None, first["fingerprint"])
    assert change(sqlite_client, name, "revert", {"revision": 1})["times"] == first["times"]
    assert entries() == {"ax": (1, 0), "ay": (2, 60), "bx": (3, 120), "by": (4, None)}


def test_latest_keeps_a_stored_entry_that_is_newer(name, send, entries):
    send(RATINGS, "", name=name)
    lines = "".join(f"{row},{column},9,{START + 60}\n" for row, column in ("ax", "ay", "bx", "by", "cx"))
    answer = send(lines, duplicates="latest", time_field=3)
    assert (answer["added"], answer["overwritten"]) == (1, 3)
    assert ("outdated_entries", 1) in [(each["code"], each["count"]) for each in answer["warnings"]]
    assert entries() == dict.fromkeys(["ax", "ay", "by", "cx"], (9, 60)) | {"bx": (3, 120)}


def test_an_entry_with_no_time_keeps_that_of_its_pair(name, send, entries):
    send(RATINGS, "", name=name)
    answer = send("user,item,rating\na,y,5\nc,x,5\n")
    assert [(each["code"], each["count"]) for each in answer["warnings"]] == [("no_times", 1)]
    assert (entries()["ay"], entries()["cx"]) == ((5, 60), (5, None))


def test_counts_add_up_and_keep_their_newest_time(name, send, entries):
    send(f"user,item,timestamp\na,x,{START + 9}\na,x,{START}\nb,x,{START}\n", "", name=name)
    send(f"user,item,timestamp\na,x,{START + 5}\nb,x,{START + 5}\n", duplicates="latest")
    assert entries() == {"ax": (3, 9), "bx": (2, 5)}


@pytest.mark.parametrize("format", ["csv", "parquet"])
@pytest.mark.parametrize("options", [{}, {"value_field": "none"}, {"time_field": "none"}], ids=str)
def test_a_download_uploads_again_with_its_times(sqlite_server, sqlite_client, name, send, format, options):
    first = send(RATINGS.replace(str(START), f"{START}.125").replace("b,", "=b,"), "", name=name, **options)
    download = sqlite_client.get(f"/v1/matrices/{name}/entries", params={"format": format, "times": True})
    again = send(download.content, "", name=f"{name}-2")
    assert all(again[field] == first[field] for field in ("kind", "times", "fingerprint"))
    assert timed_entries(opened(sqlite_server, f"{name}-2")) == timed_entries(opened(sqlite_server, name))


def test_times_are_downloaded_only_on_request_and_never_as_matrix_market(sqlite_client, name, send):
    send(RATINGS, "", name=name)
    path = f"/v1/matrices/{name}/entries"
    assert sqlite_client.get(path).text.startswith("row,column,value\na,x,1\n")
    assert sqlite_client.get(f"{path}?times=true").text.splitlines()[1] == "a,x,1,2020-01-01T00:00:00.000Z"
    refused = sqlite_client.get(f"{path}?times=true&format=mtx")
    assert refused.status_code == 422 and "Matrix Market" in refused.json()["detail"]


@pytest.mark.parametrize(
    "time", ["20240316", 20240316, "2024-03-16 01:00:00 +0100 CET m=+0.01", "Sat Mar 16 00:00:00 UTC 2024"]
)
def test_an_events_time_may_be_spelled_as_a_files(sqlite_client, name, time):
    path = f"/v1/matrices/{name}"
    sqlite_client.post("/v1/matrices", params={"name": name}, json={"entries": [["a", "x", 1]]})
    sqlite_client.post(f"{path}/events", json={"entries": [["b", "x", 2, time]]}).raise_for_status()
    assert sqlite_client.get(path).json()["times"]["last"].startswith("2024-03-16T00:00:00")
