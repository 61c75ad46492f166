"""Nothing holds the queue for ever, and a worker that cannot run jobs takes none."""

import subprocess
import time

import pytest

from app.cli.failure import ExitCode
from tests.support.api import train, upload
from tests.support.customizing import customized
from tests.support.jobs import ENDLESS, QUICK, cancel, ended, job_processes, poll, running, start
from tests.support.processes import A2BAS, Server, Worker, environment_for, wait_until

# Each notes a start in the file `broken`, and fails it, for as long as that file exists.
BROKEN = """
import os, sys

def fail_while_broken(event, arguments):
    if {when} and os.path.exists("broken"):
        with open("broken", "a") as starts:
            starts.write("x")
        {how}

sys.addaudithook(fail_while_broken)
"""
IN_CHILD = "event == 'import' and arguments[0] == 'app.logs' and 'app.jobs.child' in sys.argv"
BREAKAGES = {
    "no such library": BROKEN.format(when=IN_CHILD, how="raise ImportError('no such library')"),
    "exited with status 7": BROKEN.format(when=IN_CHILD, how="os._exit(7)"),
    "no more processes": BROKEN.format(
        when="event == 'subprocess.Popen' and 'app.jobs.child' in arguments[1]",
        how="raise OSError('no more processes')",
    ),
}


@pytest.mark.release
def test_workers_that_cannot_start_take_no_job_say_why_once_and_recover(
    start_server, sqlite_url, name, request
):
    client = start_server(sqlite_url, "--job-workers", "0").client
    upload(client, name)
    job = start(client, f"matrices/{name}/train", **QUICK)
    workers = {cause: Worker(sqlite_url) for cause in BREAKAGES}
    for cause, worker in workers.items():
        request.addfinalizer(worker.close)
        worker.environment = customized(worker.environment, worker.cwd, BREAKAGES[cause])
        (worker.cwd / "broken").touch()
        worker.launch()
    wait_until(lambda: all((worker.cwd / "broken").stat().st_size >= 3 for worker in workers.values()))
    job = poll(client, job)
    (warning,) = job["warnings"]
    assert (job["state"], job["attempt"], warning["code"]) == ("queued", 0, "worker_cannot_start")
    assert any(cause in warning["detail"] for cause in BREAKAGES)
    for cause, worker in workers.items():
        assert sum(cause in line for line in worker.log().splitlines()) == 1, worker.log()

    (workers["no such library"].cwd / "broken").unlink()
    job = ended(client, job)
    assert (job["state"], job["attempt"]) == ("succeeded", 1)
    assert warning not in job["warnings"]


@pytest.mark.release
def test_the_demo_ends_with_the_cause_if_its_worker_cannot_start(tmp_path):
    (tmp_path / "broken").touch()
    environment = customized(environment_for(), tmp_path, BREAKAGES["no such library"])
    demo = subprocess.run([*A2BAS, "demo"], env=environment, cwd=tmp_path, capture_output=True, text=True)
    assert demo.returncode == ExitCode.JOB_FAILED
    assert "no such library" in demo.stderr.splitlines()[-1]


@pytest.mark.parametrize(
    "limit, code", [("max_job_seconds", "job_timed_out"), ("max_job_silence_seconds", "job_stalled")]
)
@pytest.mark.release
def test_a_job_over_a_time_limit_is_killed_and_the_next_runs(start_server, sqlite_url, name, limit, code):
    server = start_server(sqlite_url, **{limit: 4})
    client = server.client
    upload(client, name)
    job = running(client, start(client, f"matrices/{name}/train", **ENDLESS))
    (child,) = job_processes(server)
    if code == "job_stalled":
        child.suspend()
    job = ended(client, job)
    assert (job["state"], job["attempt"], job["error"]["code"]) == ("failed", 1, code)
    assert f"A2BAS_{limit.upper()} is 4" in job["error"]["detail"]
    assert not child.is_running()
    train(client, name, **QUICK)


@pytest.mark.release
def test_neither_long_work_nor_an_outage_is_taken_for_a_stall(own_postgres, name):
    with Server(own_postgres.url, max_job_silence_seconds=2) as server:
        client = server.client
        upload(client, name)
        job = running(client, start(client, f"matrices/{name}/train", **ENDLESS))
        (child,) = job_processes(server)
        time.sleep(3)
        own_postgres.stop()
        child.suspend()  # As silent as one whose call to the database hangs.
        time.sleep(3)
        child.resume()
        own_postgres.start()
        wait_until(lambda: client.get(f"/v1/jobs/{job['id']}").is_success)
        assert child.is_running()
        assert cancel(client, job)["state"] == "cancelled"
