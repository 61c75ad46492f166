import signal
from contextlib import nullcontext

import pytest

from tests.support.api import train, upload
from tests.support.jobs import job_processes
from tests.support.postgres import temporary_database
from tests.support.processes import run_a2bas, wait_until
from tests.support.restore import restore

PREDICT = "/v1/models/model/predict?row=r1&column=c1&version=1"
QUICK = {"factors": 2, "regularization": 0.05, "max_epochs": 5}


@pytest.mark.release_on_postgres
@pytest.mark.release
def test_a_backup_taken_during_a_job_restores_to_a_service_that_finishes_it(
    database_url, tmp_path, start_server, start_app
):
    server = start_server(database_url, job_lease_seconds=3, fold_seconds=3600)
    client = server.client
    matrix = upload(client, "model")
    attributes = "/v1/matrices/model/attributes/rows"
    described = client.put(attributes, content="id,age\nr1,20\nr2,30\n").raise_for_status().json()
    train(client, "model", **QUICK)
    # Held still, since on a matrix this small the job would be over before the backup began.
    (job_process,) = job_processes(server)
    job_process.send_signal(signal.SIGSTOP)
    job = client.post("/v1/matrices/model/train", json=QUICK | {"seed": 1}).headers["location"]
    wait_until(lambda: client.get(job).json()["state"] == "running")
    upload(client, "clicks", [["a", "x"], ["b", "y"]])
    click = {"url": "/v1/matrices/clicks/events", "headers": {"Idempotency-Key": "click"}}
    client.post(**click, json={"entries": [["a", "x"]]}).raise_for_status()
    backup = run_a2bas("backup", tmp_path / "backup", database_url=database_url)
    assert backup.returncode == 0, backup.stderr
    assert client.get(job).json()["state"] == "running"
    job_process.send_signal(signal.SIGCONT)
    assert (tmp_path / "backup").stat().st_mode & 0o077 == 0

    on_sqlite = database_url.startswith("sqlite")
    with (
        nullcontext(f"sqlite:///{tmp_path / 'restored'}")
        if on_sqlite
        else temporary_database() as restored_url
    ):
        restore(tmp_path / "backup", restored_url)
        restored = start_app(restored_url, fold_seconds=3600).client
        assert restored.get(PREDICT).json() == client.get(PREDICT).json()
        assert restored.get("/v1/matrices/model").json() == matrix
        assert restored.get(attributes).json() == described
        assert "a2bas_pending_events 1.0" in restored.get("/metrics").text
        restored.post(**click, json={"entries": [["a", "x"]]}).raise_for_status()
        assert restored.get("/v1/matrices/clicks").json()["values"]["max"] == 2
        original, repeated = (each.get(job, params={"wait": 60}).json() for each in (client, restored))
        assert (repeated["state"], repeated["result"]["version"]) == ("succeeded", 2)
        assert repeated["attempt"] > 1
        assert repeated["result"]["metrics"] == original["result"]["metrics"]


@pytest.mark.parametrize(("file", "named"), [("taken", "exists already"), ("new", "There is no database")])
def test_a_backup_that_cannot_be_made_says_why_and_leaves_things_as_they_were(
    sqlite_url, tmp_path, file, named
):
    (tmp_path / "taken").write_text("precious")
    refused = run_a2bas("backup", tmp_path / file, database_url=sqlite_url)
    assert refused.returncode == 1 and named in refused.stderr
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"taken": "precious"}
