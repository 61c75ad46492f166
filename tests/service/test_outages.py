"""A database that is down, a disk that is full and data that is damaged. All are real."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import psycopg
import pytest
from sqlalchemy import text

from tests.support.api import finish, train, upload
from tests.support.processes import Server, run_a2bas, wait_until

PREDICT = "/v1/models/model/predict?row=r1&column=c1"
QUICK = {"factors": 2, "regularization": 0.05, "max_epochs": 3}


@pytest.fixture
def small_disk():
    folder = Path(tempfile.mkdtemp(prefix="a2bas-disk-"))
    mounted = subprocess.run(["mount", "-t", "tmpfs", "-o", "size=24m", "tmpfs", folder], capture_output=True)
    try:
        if mounted.returncode:
            pytest.skip("filling a disk needs the right to mount a small one")
        yield folder
        subprocess.run(["umount", "--lazy", folder], check=True)
    finally:
        folder.rmdir()


@pytest.fixture(params=["sqlite", "postgres"])
def url_on_small_disk(request, small_disk):
    if request.param == "sqlite":
        return f"sqlite:///{small_disk / 'a2bas.sqlite3'}"
    postgres = request.getfixturevalue("own_postgres")
    (small_disk / "tables").mkdir()
    if postgres.user:
        shutil.chown(small_disk / "tables", postgres.user)
    with psycopg.connect(postgres.url, autocommit=True) as connection:
        connection.execute(f"CREATE TABLESPACE small LOCATION '{small_disk / 'tables'}'")
        connection.execute("CREATE DATABASE small TABLESPACE small")
    return postgres.url.removesuffix("postgres") + "small"


def fill(folder, leaving):
    filler = folder / "filler"
    filler.write_bytes(bytes(shutil.disk_usage(folder).free - leaving))
    return filler


def large_file():
    values = np.random.default_rng(0).random(150_000)
    return "row,column,value\n" + "".join(
        f"{n // 300},{n % 300},{value:.6f}\n" for n, value in enumerate(values)
    )


@pytest.mark.release
def test_with_the_database_down_cached_models_answer_and_the_rest_recovers_unaided(
    own_postgres, exported_model
):
    key = run_a2bas("keys", "create", "--role", "write", database_url=own_postgres.url).stdout.strip()
    with Server(own_postgres.url) as server:
        client = server.client
        client.headers["Authorization"] = f"Bearer {key}"
        client.post("/v1/models/model/import", content=exported_model).raise_for_status()
        before = client.get(PREDICT).raise_for_status().json()

        own_postgres.stop()
        wait_until(lambda: client.get("/health/ready").raise_for_status().json()["status"] == "degraded", 20)
        assert client.get(PREDICT).json() == before
        assert client.get(PREDICT, headers={"Authorization": "Bearer wrong"}).status_code == 401
        assert "a2bas_database_up 0" in client.get("/metrics").text
        for refused in (
            client.get("/v1/models"),
            client.get("/v1/jobs"),
            client.get("/v1/models/uncached/predict?row=a&column=b"),
            client.post("/v1/matrices", content="a,b,1\n"),
            client.post("/v1/matrices/any/train"),
        ):
            assert (refused.status_code, refused.json()["code"]) == (503, "database_unavailable")
            assert int(refused.headers["retry-after"]) > 0

        own_postgres.start()
        wait_until(lambda: client.get("/health/ready").json()["status"] == "ok", 20)
        upload(client, "after")
        train(client, "after", **QUICK)
        assert "Traceback" not in server.log()


def test_a_server_that_starts_before_its_database_waits_for_it(own_postgres):
    own_postgres.stop()
    server = Server(own_postgres.url, "--job-workers", 0).launch()
    try:
        wait_until(lambda: "Waiting for the database" in server.log())
        own_postgres.start()
        assert server.wait_until_ready().client.get("/v1/models").status_code == 200
    finally:
        server.close()


@pytest.mark.release_on_postgres
def test_a_full_disk_is_a_507_that_harms_nothing(small_disk, url_on_small_disk, start_app, exported_model):
    server = start_app(url_on_small_disk, job_workers=0)
    client = server.client
    client.post("/v1/models/model/import", content=exported_model).raise_for_status()
    kept = upload(client, "kept")
    for leaving in 500_000, 0:
        filler = fill(small_disk, leaving)
        refused = client.post("/v1/matrices?name=large", content=large_file())
        assert (refused.status_code, refused.json()["code"]) == (507, "disk_full")
        assert [matrix["fingerprint"] for matrix in client.get("/v1/matrices").json()["items"]] == [
            kept["fingerprint"]
        ]
        assert client.get(PREDICT).status_code == 200
        filler.unlink()
    assert client.post("/v1/matrices?name=large", content=large_file()).json()["entries"] == 150_000
    with server.database.read() as connection:
        assert connection.scalar(text("SELECT count(*) FROM bundles WHERE state = 'published'")) == 3


def test_a_full_temporary_folder_is_a_507_and_is_left_empty(small_disk, sqlite_url, start_app):
    client = start_app(sqlite_url, job_workers=0, temp_dir=small_disk).client
    filler = fill(small_disk, 500_000)
    refused = client.post("/v1/matrices?name=large", content=large_file())
    assert (refused.status_code, refused.json()["code"]) == (507, "disk_full")
    assert list(small_disk.iterdir()) == [filler]
    upload(client, "small")


SECOND_VERSION = """
SELECT bundle_id FROM versions JOIN models ON models.id = model_id WHERE name = :name AND number = 2
"""
ENTRIES = """
SELECT bundle_id FROM revision_segments
JOIN revisions ON revisions.id = revision_id JOIN matrices ON matrices.id = matrix_id WHERE name = :name
"""


def damage(database, query, name):
    """Overwrite the one bundle that the query finds."""
    with database.write() as connection:
        bundle_id = connection.scalars(text(query), {"name": name}).one()
        overwrite = text("UPDATE chunks SET data = :data WHERE bundle_id = :id")
        connection.execute(overwrite, {"data": b"damaged", "id": bundle_id})


def test_a_corrupted_version_says_so_and_the_live_one_serves_on(server, name):
    client = server.client
    upload(client, name)
    train(client, name, **QUICK)
    train(client, name, **QUICK, promote=False)
    damage(server.database, SECOND_VERSION, name)

    predict = f"/v1/models/{name}/predict?row=r1&column=c1"
    for refused in client.get(f"{predict}&version=2"), client.get(f"/v1/models/{name}/export?version=2"):
        assert (refused.status_code, refused.json()["code"]) == (500, "corrupt_data")
        assert "checksum" in refused.json()["detail"]
    job = finish(client, client.post(f"/v1/models/{name}/refine", json={"version": 2}))
    assert (job["state"], job["error"]["code"]) == ("failed", "corrupt_data")
    assert client.put(f"/v1/models/{name}/live", json={"version": 2}).json()["code"] == "corrupt_data"
    assert client.get(predict).json()["version"] == 1
    assert client.delete(f"/v1/models/{name}/versions/2").status_code == 204


def test_a_corrupted_matrix_fails_its_job_and_can_be_deleted(server, name):
    client = server.client
    upload(client, name)
    damage(server.database, ENTRIES, name)
    assert client.get(f"/v1/matrices/{name}/entries").json()["code"] == "corrupt_data"
    job = finish(client, client.post(f"/v1/matrices/{name}/train", json=QUICK))
    assert (job["state"], job["error"]["code"], job["attempt"]) == ("failed", "corrupt_data", 1)
    assert client.delete(f"/v1/matrices/{name}").status_code == 204
    upload(client, name)
    train(client, name, **QUICK)
