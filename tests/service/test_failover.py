"""A database whose history goes back under running servers, so that its numbers are given out again."""

import sqlite3
import subprocess
from contextlib import closing

import numpy as np
import pytest

from app.matrices import store
from app.models.cache import ModelCache
from app.settings import Settings
from app.storage.chunks import BundleGone, Staging, read_arrays
from app.storage.migrating import prepare_database
from tests.support.api import synthetic_entries, train, upload
from tests.support.jobs import QUICK, predict
from tests.support.postgres import postgres_program
from tests.support.processes import run_a2bas, wait_until


class Failover:
    def __init__(self, request):
        postgres = request.getfixturevalue("own_postgres")
        self.url, self.mark, self.go_back = postgres.url, postgres.make_standby, postgres.fail_over


class Restore:
    def __init__(self, request):
        self.url = request.getfixturevalue(f"{request.param}_url")
        self._backup = request.getfixturevalue("tmp_path") / "backup"

    def mark(self):
        run_a2bas("backup", self._backup, database_url=self.url).check_returncode()

    def go_back(self):
        if self.url.startswith("postgres"):
            options = ["--clean", "--single-transaction", f"--dbname={self.url}"]
            subprocess.run([postgres_program("pg_restore"), *options, self._backup], check=True)
            return
        file = self.url.removeprefix("sqlite:///")
        with closing(sqlite3.connect(self._backup)) as backup, closing(sqlite3.connect(file)) as live:
            backup.backup(live)


@pytest.fixture(params=["failover", "postgres", "sqlite"])
def history(request):
    return (Failover if request.param == "failover" else Restore)(request)


def post(client, route, **request):
    return client.post(f"/v1/{route}", **request).raise_for_status().json()


def send(client, matrix, *entries):
    post(client, f"matrices/{matrix}/events", json={"entries": entries})


def listed(client, model):
    return {
        item["id"] for item in post(client, f"models/{model}/recommend", json={"row": "r1", "n": 99})["items"]
    }


def new_columns(cache):
    return set(cache.current("followed").overlay.ids[1].new)


@pytest.mark.release_on_postgres
def test_a_server_forgets_what_the_database_lost_and_misses_nothing_that_takes_its_place(
    history, start_server
):
    # The first server does not look at the database unasked, so the other can get ahead of it unseen.
    first = start_server(history.url, "--job-workers", 0, refresh_seconds=3600, fold_seconds=3600).client
    second = start_server(history.url, refresh_seconds=3600, fold_seconds=3600)
    other = second.client
    for name in "followed", "appended":
        upload(first, name)
    train(first, "followed", **QUICK, max_epochs=3)
    first.put("/v1/models/followed/follow", json={}).raise_for_status()
    before = listed(first, "followed")
    history.mark()

    send(first, "followed", ["r2", "lost1", 3], ["r2", "lost2", 3])
    assert listed(first, "followed") == before | {"lost1", "lost2"}
    onlooker = ModelCache(second.database, 2**30)  # It is handed no events, and only polls.
    assert new_columns(onlooker) == {"lost1", "lost2"}
    post(first, "matrices?name=changed", content="user,item\na,x\nb,y\n")
    send(first, "changed", ["c", "x"])
    for row in "lost1", "lost2":
        post(first, "matrices/appended/entries", json={"entries": [[row, "c1", 1]]})
    history.go_back()

    upload(other, "changed")
    post(other, "matrices/appended/entries", json={"entries": [["kept", "c1", 2]]})
    send(other, "followed", *(["r2", f"kept{k}", 3] for k in range(3)))

    onlooker.refresh_stale()
    wait_until(lambda: "kept2" in new_columns(onlooker))
    assert new_columns(onlooker) == {"kept0", "kept1", "kept2"}
    send(first, "followed", ["r2", "kept3", 3])
    assert listed(first, "followed") == before | {f"kept{k}" for k in range(4)}
    send(first, "changed", ["r1", "c1", 4.5])
    appended = post(first, "matrices/appended/entries", json={"entries": [["kept", "c1", 3]]})
    assert appended["entries"] == len(synthetic_entries()) + 1


@pytest.mark.parametrize("history", ["failover"], indirect=True)
@pytest.mark.release
def test_a_lost_version_gives_way_to_the_one_that_takes_its_number(history, start_server):
    first = start_server(history.url, "--job-workers", 0, refresh_seconds=3600).client
    other = start_server(history.url, refresh_seconds=3600).client
    upload(first, "ratings")
    train(first, "ratings", **QUICK, max_epochs=1)
    history.mark()
    train(first, "ratings", **QUICK, max_epochs=2, promote=True)
    lost = predict(first, "ratings")
    history.go_back()
    train(other, "ratings", **QUICK, max_epochs=30, promote=True)
    kept = predict(other, "ratings")
    assert kept["version"] == lost["version"] == 2 and kept != lost
    first.put("/v1/models/ratings/follow", json={}).raise_for_status()  # This makes it look.
    assert predict(first, "ratings") == predict(first, "ratings", version=2) == kept


@pytest.mark.parametrize("history", ["sqlite"], indirect=True)
def test_a_write_whose_start_was_lost_fails_and_does_not_join_a_later_one(history):
    database = prepare_database(Settings(database_url=history.url))
    history.mark()
    lost = Staging(database, 60)
    history.go_back()
    later = Staging(database, 60)
    later.write("own", np.arange(3))
    lost.write("foreign", np.arange(3))
    with pytest.raises(BundleGone):
        lost.seal()
    assert list(read_arrays(database, later.seal().bundle_id)) == ["own"]
    database.close()


@pytest.mark.parametrize("history", ["sqlite"], indirect=True)
def test_a_change_whose_base_was_lost_does_not_overwrite_the_revision_that_took_its_number(history):
    database, draft = prepare_database(Settings(database_url=history.url)), store.Draft("append", 1, 1, 1, {})
    segment = Staging(database, 60).bundle_id
    with database.write() as connection:
        first = store.create_matrix(connection, "m", draft, segment)
    history.mark()
    with database.write() as connection:
        lost = store.add_revision(connection, first, draft, [segment])
    history.go_back()
    with database.write() as connection:
        assert store.add_revision(connection, first, draft, [segment]).number == lost.number
        with pytest.raises(store.Overtaken):
            store.add_revision(connection, lost, draft, [segment])
    database.close()
