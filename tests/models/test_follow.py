import csv
import io
import time
from dataclasses import dataclass

import httpx
import pytest

from app.models.cache import ModelCache
from app.models.following import tracker
from core.ids import hash_id
from tests.support.api import synthetic_entries, train, upload
from tests.support.jobs import QUICK, ended, predict, refused, succeed
from tests.support.processes import wait_until

ENTRIES = synthetic_entries()
RANKING = {
    "algorithm": "ials",
    "options": {"regularization": 0.5, "confidence": 4, "discount": 0, "factors": 4},
}
COLUMNS = {f"c{k}" for k in range(20)}
UNSEEN = sorted(COLUMNS - {column for row, column, _ in ENTRIES if row == "r1"})


@dataclass
class Shop:
    client: httpx.Client
    name: str

    def change(self, route, method="POST", **request):
        return self.client.request(method, f"/v1/matrices/{self.name}/{route}", **request).raise_for_status()

    def send(self, *entries):
        self.change("events", json={"entries": entries})

    def follow(self, **body):
        return self.client.put(f"/v1/models/{self.name}/follow", json=body).raise_for_status().json()

    def get(self, route, **query):
        return self.client.get(f"/v1/models/{self.name}/{route}", params=query).raise_for_status()

    def ask(self, route, **body):
        return self.client.post(f"/v1/models/{self.name}/{route}", json=body).raise_for_status().json()

    def listed(self, route="recommend", **body):
        return [item["id"] for item in self.ask(route, n=99, **body)["items"]]

    def predict(self, row, column, **query):
        return predict(self.client, self.name, row, column, **query)

    def updates(self):
        jobs = self.client.get("/v1/jobs", params={"model": self.name}).json()["items"]
        return [job for job in jobs if job["kind"] == "update"]


def open_shop(client, name, **recipe):
    upload(client, name, ENTRIES)
    train(client, name, **QUICK, **recipe)
    return Shop(client, name)


def test_an_event_counts_at_once_in_every_kind_of_answer(client, name):
    shop = open_shop(client, name, ranking=RANKING)
    frozen = shop.predict("r1", UNSEEN[0])
    assert refused(client.get(f"/v1/models/{name}/follow"), 404) == "not_following"
    assert shop.follow(entries=True)["new_entries"] == 0 and shop.predict("r1", UNSEEN[0]) == frozen

    shop.send(["r1", UNSEEN[0], 5])
    moved = shop.predict("r1", UNSEEN[0])
    assert moved["value"] > frozen["value"] and moved["basis"] == "fold_in" and "warnings" not in moved
    for by in "value", "relevance":
        assert sorted(shop.listed(row="r1", by=by)) == UNSEEN[1:]
        assert "r1" not in shop.listed(column=UNSEEN[0], by=by)

    shop.send(["ann", "c1", 5], ["ann", "c2", 1], *([f"r{k}", "hot", 5] for k in range(2, 25)))
    pairs = {"rows": ["ann", "r1", "r0", "bo"] * 2000, "columns": ["c3", "hot", "c19", "hot"] * 2000}
    batch = shop.ask("predict", **pairs, interval=0.9)
    singles = [shop.predict(*pair, interval=0.9) for pair in list(zip(*pairs.values(), strict=True))[:4]]
    assert (
        batch["basis"][:4]
        == [one["basis"] for one in singles]
        == [*["fold_in"] * 2, "factors", "column_bias"]
    )
    assert batch["values"][:4] == pytest.approx([one["value"] for one in singles], abs=1e-5)
    assert batch["lower"][:4] == pytest.approx([one["lower"] for one in singles], abs=1e-5)
    tensors = [
        {"name": side, "shape": [1], "datatype": "BYTES", "data": [text]}
        for side, text in (("row", "ann"), ("column", "c3"))
    ]
    inferred = client.post(f"/v2/models/{name}/infer", json={"inputs": tensors}).json()
    assert inferred["outputs"][0]["data"] == pytest.approx([singles[0]["value"]], abs=1e-5)
    assert shop.listed(row="r1", by="value")[0] == shop.listed(row="bo")[0] == "hot"
    for by in "value", "relevance":
        explained = shop.ask("recommend", row="ann", by=by, explain=True)
        assert explained["basis"] == "fold_in"
        assert "c1" in {reason["id"] for item in explained["items"] for reason in item["because"]}
        assert set(shop.listed("similar", column="hot", by=by)) == COLUMNS
        assert "ann" in shop.listed("similar", row="r1", by=by)
        lines = csv.reader(io.StringIO(shop.get("recommendations", n=99, by=by).text))
        assert [column for row, _, column, _ in lines if row == "ann"] == shop.listed(row="ann", by=by)
    table = list(csv.DictReader(io.StringIO(shop.get("completed").text)))
    assert (float(table[-1]["c1"]), float(table[-1]["c3"])) == pytest.approx((5, singles[0]["value"]))
    assert shop.get("follow").json()["new_entries"] == 26

    assert client.delete(f"/v1/models/{name}/follow").status_code == 204
    assert shop.predict("r1", UNSEEN[0]) == frozen and sorted(shop.listed(row="r1")) == UNSEEN


def test_changes_count_however_they_came(sqlite_server, name):
    shop = open_shop(sqlite_server.client, name)
    shop.change("entries", json={"entries": [["r1", UNSEEN[0], 4], ["r2", "first", 4]]})
    # This version's revision has a segment that the revert below takes away.
    succeed(shop.client, f"models/{name}/update", promote=True)
    shop.follow()
    old, unseen = shop.predict("r1", "c1", version=1), {*UNSEEN[1:], "first"}
    shop.send(["gone-soon", "new", 5])
    shop.change("entries", json={"entries": [["r1", UNSEEN[1], 4]]})
    assert set(shop.listed(row="r1")) == unseen - {UNSEEN[1]} | {"new"}

    shop.change("attributes/columns", "PUT", content="id,kind\nnew,fresh\nc1,stale\nelsewhere,fresh\n")
    [item] = shop.ask("recommend", row="r1", where={"kind": "fresh"}, include=["kind"])["items"]
    assert (item["id"], item["attributes"]) == ("new", {"kind": "fresh"})

    cache = ModelCache(sqlite_server.database, 2**30)
    assert cache.current(name).overlay.ids[0].new == ["gone-soon"] and cache.nbytes > cache.get(name).nbytes
    gone = {"whole_rows": ["r3", "gone-soon"], "whole_columns": [UNSEEN[2]], "pairs": [["r1", "c1"]]}
    shop.change("remove", json=gone)
    assert set(shop.listed(row="r1")) == unseen - {UNSEEN[1], UNSEEN[2]} | {"c1"}
    assert "r3" not in shop.listed("similar", row="r1") + shop.listed(column="first")
    assert shop.ask("predict", rows=["r3"] * 3000, columns=["c1"] * 3000)["basis"][0] == "column_bias"
    cache.note_change(name)
    ids = cache.current(name).overlay.ids[0]
    assert ids.new == [] and hash_id("gone-soon") not in ids.hashes
    assert shop.predict("r1", "c1", version=1) == old

    shop.change("revert", json={"revision": 1})
    assert sorted(shop.listed(row="r1")) == UNSEEN
    shop.change("revert", json={"revision": 2})
    assert shop.get("follow").json()["new_entries"] == 0
    shop.change("entries?mode=replace", json={"entries": [["r1", "c1", 1], ["r2", "c2", 2], ["r2", "x", 3]]})
    assert sorted(shop.listed(row="r1")) == ["c2", "x"]

    assert shop.client.delete(f"/v1/matrices/{name}").status_code == 204
    assert shop.predict("r3", "c1")["warnings"][0]["code"] == "cannot_follow"
    assert refused(shop.client.put(f"/v1/models/{name}/follow", json={}), 409) == "matrix_deleted"


def test_a_version_answers_alone_while_its_changes_need_too_much_memory(sqlite_server, name, monkeypatch):
    shop = open_shop(sqlite_server.client, name)
    shop.follow()
    shop.send(*([f"new{k}", "c1", 3] for k in range(1000)))
    monkeypatch.setattr(tracker, "LEAST_BYTES", 100_000)
    cache = ModelCache(sqlite_server.database, 0)
    alone = cache.current(name)
    assert (alone.overlay, alone.warnings[0]["code"]) == (None, "cannot_follow")
    shop.change("revert", json={"revision": 1})
    cache.note_change(name)
    assert cache.current(name).overlay and not cache.current(name).warnings


def test_interactions_are_followed(sqlite_client, name):
    clicks = "user,item\n" + "".join(f"{row},{column}\n" for row, column, _ in ENTRIES)
    sqlite_client.post("/v1/matrices", params={"name": name}, content=clicks).raise_for_status()
    train(sqlite_client, name, ranking={"algorithm": "popular"})
    shop = Shop(sqlite_client, name)
    shop.follow()
    shop.send(["r1", UNSEEN[0]], *([f"new{k}", "hot"] for k in range(100)))
    listed = shop.listed(row="r1")
    assert (listed[0], sorted(listed[1:])) == ("hot", UNSEEN[1:])


def test_a_bad_request_to_follow_is_refused(sqlite_client, name):
    path = f"/v1/models/{name}/follow"
    assert refused(sqlite_client.put(path, json={}), 404) == "model_not_found"
    refused(sqlite_client.put(path, json={"update_after": {}}), 422, "entries, seconds or both")
    refused(sqlite_client.put(path, json={"update_after": {"entries": 0}}), 422, "update_after.entries")


def test_an_update_that_fails_is_not_repeated_and_a_pinned_model_gets_none(sqlite_client, name):
    shop = open_shop(sqlite_client, name)
    sqlite_client.put(f"/v1/models/{name}/live", json={"version": 1, "pinned": True})
    shop.follow(entries=False, update_after={"seconds": 0.1})
    # No version of values can be updated on interactions, so this update fails.
    shop.change("entries?mode=replace&value_field=none", json={"entries": ENTRIES})
    time.sleep(1.5)
    assert not shop.updates() and shop.get("follow").json()["warnings"][0]["code"] == "model_pinned"
    sqlite_client.put(f"/v1/models/{name}/live", json={"version": 1, "pinned": False})
    [job] = wait_until(shop.updates)
    assert ended(sqlite_client, job)["state"] == "failed"
    time.sleep(1.5)
    assert len(shop.updates()) == 1 and shop.get("follow").json()["last_update"] == job["id"]
    # Something new earns a second try at once, and a third only after a pause.
    shop.send(["ann", "c1"])
    ended(sqlite_client, wait_until(lambda: shop.updates()[:-1])[0])
    shop.send(["ann", "c2"])
    time.sleep(1.5)
    assert len(shop.updates()) == 2
    sqlite_client.delete(f"/v1/models/{name}")


@pytest.mark.release
def test_replicas_follow_alike_update_once_and_outlast_the_database(own_postgres, start_server, name):
    servers = [start_server(own_postgres.url, refresh_seconds=0.1) for _ in range(2)]
    here, there = open_shop(servers[0].client, name), Shop(servers[1].client, name)
    there.predict("r1", "c1")
    here.follow(update_after={"entries": 3, "seconds": 3600})
    here.send(["ann", "c1", 5])
    there.send(["ann", "c2", 1])
    wait_until(lambda: not {"c1", "c2"} & {*here.listed(row="ann"), *there.listed(row="ann")})
    assert here.predict("ann", "c3") == there.predict("ann", "c3") and not here.updates()

    there.change("entries", json={"entries": [["ann", "c4", 3]]})
    wait_until(lambda: here.predict("ann", "c3")["version"] == there.predict("ann", "c3")["version"] == 2)
    assert len(here.updates()) == 1 and here.predict("ann", "c3")["basis"] == "factors"

    with servers[1].database.write() as connection:
        connection.exec_driver_sql("LOCK TABLE matrices")
        assert wait_until(lambda: here.predict("ann", "c3").get("warnings"))[0]["code"] == "not_current"
        assert "c1" not in here.listed(row="ann")
    wait_until(lambda: "warnings" not in here.predict("ann", "c3"))

    here.send(["bo", "c1", 5])
    own_postgres.stop()
    answer = wait_until(lambda: "warnings" in (own := here.predict("bo", "c3")) and own)
    assert (answer["basis"], answer["warnings"][0]["code"]) == ("fold_in", "not_current")
    assert "c1" not in here.listed(row="bo")
    own_postgres.start()
    wait_until(lambda: (own := there.predict("bo", "c3"))["basis"] == "fold_in" and "warnings" not in own)


def test_following_names_the_attributes_that_answers_use(sqlite_client, name):
    shop = open_shop(sqlite_client, name)
    assert shop.follow(entries=True)["attributes"] == {}
    shop.change("attributes/columns", "PUT", json={"c1": {"year": 1995}, "c2": {"year": 2001}})
    assert shop.get("follow").json()["attributes"] == {"columns": [{"name": "year", "kind": "number"}]}
    assert shop.follow(entries=False, update_after={"entries": 10**6})["attributes"] is None
