"""Entries that come out of order, or from the future, and undoing events."""

import random
import time

import pytest
from sqlalchemy import update

from app.matrices.tables import matrices, revisions
from tests.support.api import synthetic_entries, train
from tests.support.jobs import QUICK, refused, succeed

START = 1_600_000_000


def as_csv(entries):
    return "row,column,value,time\n" + "".join(",".join(map(str, entry)) + "\n" for entry in entries)


def upload(client, name, entries, **options):
    client.post("/v1/matrices", params={"name": name, **options}, content=as_csv(entries)).raise_for_status()


def send(client, name, *entries):
    return client.post(f"/v1/matrices/{name}/events", json={"entries": entries})


def stored(client, name):
    lines = client.get(f"/v1/matrices/{name}/entries").text.splitlines()[1:]
    return {tuple(line.split(",")[:2]): float(line.split(",")[2]) for line in lines}


def timed_entries():
    entries = synthetic_entries(40, 30)
    random.Random(0).shuffle(entries)
    return [[*entry, START + k] for k, entry in enumerate(entries)]


def test_the_newer_entry_stays_in_files_appends_and_events(sqlite_client, name):
    client, path = sqlite_client, f"/v1/matrices/{name}/entries"
    lines = [["a", "x", 5, START + 9], ["a", "x", 1, START], ["b", "x", 2, START]]
    upload(client, name, lines)
    client.post(path, content=as_csv([["a", "x", 3, START + 1], ["b", "x", 3, START + 1]])).raise_for_status()
    send(client, name, ["a", "x", 4, START + 2], ["c", "x", 5, START + 2], ["c", "x", 1, START])
    assert stored(client, name) == {("a", "x"): 5, ("b", "x"): 3, ("c", "x"): 5}

    client.post(path, json={"entries": [["c", "x", 2]]}).raise_for_status()
    client.post(
        path, params={"duplicates": "last"}, content=as_csv([["a", "x", 3, START]])
    ).raise_for_status()
    assert stored(client, name) == {("a", "x"): 3, ("b", "x"): 3, ("c", "x"): 2}
    upload(client, f"{name}-last", lines, duplicates="last")
    assert stored(client, f"{name}-last")["a", "x"] == 1


@pytest.mark.parametrize("values", [[1, 2, 3, 4, 5], [1, 5, 1e6]], ids=["plain", "wild"])
def test_a_following_model_agrees_with_its_matrix_whatever_the_order_of_events(client, name, values):
    entries, draw = timed_entries(), random.Random(0)
    upload(client, name, entries)
    train(client, name, **QUICK)
    client.put(f"/v1/models/{name}/follow", json={"entries": True}).raise_for_status()
    pairs = [entry[:2] for entry in entries[::150]] + [["new", "c1"], ["new", "c2"], ["r1", "new"]]
    asked = dict(zip(("rows", "columns"), zip(*pairs, strict=True), strict=True))

    def estimates():
        return client.post(f"/v1/models/{name}/predict", json=asked).raise_for_status().json()["values"]

    seen = {tuple(estimates())}
    for step in range(30):
        times = range(START - 100, START + len(entries) + 30 * step)
        send(
            client, name, *([*draw.choice(pairs), draw.choice(values), draw.choice(times)] for _ in range(3))
        )
        seen.add(tuple(followed := estimates()))
        if step % 5 == 4:
            # Any change but an event makes the server follow afresh, from what the matrix holds.
            client.post(f"/v1/matrices/{name}/remove", json={"whole_rows": ["nobody"]}).raise_for_status()
            assert followed == pytest.approx(estimates(), abs=1e-5)
    assert len(seen) > 5


def test_an_event_from_over_a_day_ahead_is_refused(sqlite_client, name):
    upload(sqlite_client, name, [["a", "x", 5, START]])
    for ahead in "2999-01-01", time.time() + 25 * 3600:
        refused(
            send(sqlite_client, name, ["b", "x", 1], ["b", "y", 1, ahead]), 422, "entries[1]", "a day ahead"
        )
    assert send(sqlite_client, name, ["c", "x", 1, time.time() + 23 * 3600]).status_code == 200
    assert set(stored(sqlite_client, name)) == {("a", "x"), ("c", "x")}


def test_a_time_split_recovers_once_entries_from_the_future_are_removed(sqlite_client, name):
    client, entries = sqlite_client, timed_entries()
    upload(client, name, entries + [["clock", f"x{k}", 3, 32_500_000_000 + k] for k in range(300)])
    train(client, name, **QUICK, split={"by": "time"})
    client.post(f"/v1/matrices/{name}/remove", json={"whole_rows": ["clock"]}).raise_for_status()
    result = succeed(client, f"models/{name}/update")
    assert result["promoted"]
    for errors in result["metrics"].values():
        assert errors["entries"] == pytest.approx(len(entries) / 10, abs=1)


def test_a_bad_event_can_be_undone_for_a_day(server, client, name):
    def let_pass(seconds):
        with server.database.write() as connection:
            own = matrices.select().with_only_columns(matrices.c.id).where(matrices.c.name == name)
            earlier = update(revisions).where(revisions.c.matrix_id.in_(own))
            connection.execute(earlier.values(created_at=revisions.c.created_at - seconds))

    def fold(*entry):
        send(client, name, entry).raise_for_status()
        return client.get(f"/v1/matrices/{name}").json()["revision"]

    def kept():
        return [each["revision"] for each in client.get(f"/v1/matrices/{name}/revisions").json()["items"]]

    upload(client, name, [["a", "x", 5, START]])
    good = fold("b", "x", 4)
    let_pass(7 * 86400)
    fold("b", "x", 1)
    for hours in (0, 1, 22):
        let_pass(hours * 3600)
        for k in range(6):
            fold("c", f"y{k}", 3)
    assert good in kept() and len(kept()) < 12
    let_pass(3 * 3600)
    client.post(f"/v1/matrices/{name}/revert", json={"revision": good}).raise_for_status()
    assert stored(client, name) == {("a", "x"): 5, ("b", "x"): 4}
    assert good not in kept()
