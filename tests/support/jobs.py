"""Jobs that last long enough to be interrupted, and ways to look at what jobs left behind."""

import hashlib
import time

import psutil
from sqlalchemy import text

from app.models.catalog import find_version
from app.storage.chunks import read_arrays
from tests.support.api import finish
from tests.support.processes import wait_until

QUICK = {"factors": 3, "regularization": 0.02}


def epochs(count):
    """A recipe that runs exactly this many epochs."""
    options = {"patience": count, "decay": 1, "learning_rate": 0.002}
    return QUICK | {"algorithm": "sgd", "max_epochs": count, "options": options}


ENDLESS = epochs(100_000) | {"factors": 256}


def start(client, path, **body):
    response = client.post(f"/v1/{path}", json=body)
    assert response.status_code == 202, response.text
    return response.json()


def succeed(client, path, **body):
    """The result of a job that must succeed."""
    job = finish(client, client.post(f"/v1/{path}", json=body))
    assert job["state"] == "succeeded", job
    return job["result"]


def poll(client, job, **query):
    return client.get(f"/v1/jobs/{job['id']}", params=query).raise_for_status().json()


def ended(client, job):
    return wait_until(lambda: (now := poll(client, job, wait=30))["finished_at"] and now, 240)


def running(client, job, attempt=1):
    """Wait until the job's process has taken up this attempt."""

    def begun():
        now = poll(client, job)
        assert now["finished_at"] is None, now
        if now["state"] == "queued":  # For seconds, if its process has yet to start.
            time.sleep(0.05)
        return now["state"] == "running" and now["attempt"] == attempt and now["progress"] and now

    return wait_until(begun, 240, pause=0.01)


def cancel(client, job):
    return client.post(f"/v1/jobs/{job['id']}/cancel").raise_for_status().json()


def version_numbers(client, model):
    listed = client.get(f"/v1/models/{model}/versions").raise_for_status().json()
    return [version["version"] for version in listed["items"]]


def predict(client, model, row="r1", column="c1", **query):
    query |= {"row": row, "column": column}
    return client.get(f"/v1/models/{model}/predict", params=query).raise_for_status().json()


def refused(response, status, *words):
    """Asserts a problem that has this status and says these words. Returns its code."""
    assert response.status_code == status, response.text
    problem = response.json()
    assert all(word in problem["detail"] for word in words), problem
    return problem["code"]


def factors_digest(database, model, number=None):
    """Of every array of a version, bit for bit."""
    with database.read() as connection:
        version = find_version(connection, model, number)
    digest = hashlib.sha256()
    for name, array in sorted(read_arrays(database, version.bundle_id).items()):
        digest.update(name.encode() + array.tobytes())
    return digest.hexdigest()


def bundle_count(database):
    with database.read() as connection:
        return connection.scalar(text("SELECT count(*) FROM bundles"))


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def job_processes(process):
    return [child for child in process.children() if "app.jobs.child" in child.cmdline()]
