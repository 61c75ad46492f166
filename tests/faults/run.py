"""The fault run: python -m tests.faults.run sqlite|postgres [--faults 210] [--seed 0]

Two servers and two workers share a database while clients upload, train, predict and send events. The run
kills servers, workers and job processes, pauses workers past their lease, and crashes Postgres. It checks
that all that was acknowledged is there once, that jobs gave the factors of an undisturbed run and published
once, that followers agree with a fresh one, and that nothing is left once everything is deleted.

The seed fixes which faults are done, and their pauses. Where each lands in the work is up to the machine.
"""

import argparse
import csv
import json
import math
import random
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from datetime import datetime

import numpy as np

from tests.faults.deployment import Deployment
from tests.faults.streams import CLIENTS, STREAMS, Streams
from tests.faults.workload import DATA, MODEL, Workload
from tests.support.jobs import bundle_count, factors_digest
from tests.support.postgres import Postgres
from tests.support.processes import wait_until


def fault_run(database, fault_count, seed, say=lambda line: None, minutes=math.inf):
    """Raises AssertionError if a promise is broken, and otherwise returns what was done and seen."""
    with ExitStack() as stack:
        postgres = stack.enter_context(Postgres()) if database == "postgres" else None
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="a2bas-faults-"))
        url = postgres.url if postgres else f"sqlite:///{folder}/a2bas.sqlite3"
        deployment = stack.enter_context(Deployment(url, postgres))
        deployment.start()
        workload = stack.enter_context(closing(Workload([server.url for server in deployment.servers], seed)))
        for _ in DATA:
            workload.round()  # Undisturbed: the first of each kind is what the rest must equal.
        assert [(job["state"], job["attempt"]) for job, _ in workload.jobs] == [("succeeded", 1)] * 2 * len(
            DATA
        )
        streams = Streams(workload, seed)
        streams.start()
        faults = _disturb(deployment, workload, streams, fault_count, random.Random(seed), say, minutes)
        say("Checking.")
        update_count = streams.check()
        _check_matrices(workload)
        _check_jobs(workload, faults)
        version_count = _check_versions(deployment, workload)
        assert "Traceback" not in deployment.logs(), deployment.logs().partition("Traceback")[2][:4000]
        _check_nothing_is_left(deployment, workload)
    return {
        "faults": dict(Counter(name for name, _, _ in faults)),
        "matrices": len(workload.matrices),
        "jobs": dict(Counter(f"{job['state']} on attempt {job['attempt']}" for job, _ in workload.jobs)),
        "versions": version_count,
        "predictions": workload.predictions,
        "requests of events": 2 * sum(streams.rounds),
        "clicks seen to count at once": streams.counted_at_once,
        "updates that a model queued": update_count,
        "requests retried": workload.retries,
    }


def _disturb(deployment, workload, streams, fault_count, draw, say, minutes):
    faults, deck, deadline = [], [], time.monotonic() + 60 * minutes
    with ThreadPoolExecutor(2 + CLIENTS) as pool:
        clients = [pool.submit(workload.keep_working), pool.submit(workload.keep_predicting)]
        clients += [pool.submit(streams.keep_sending, client) for client in range(CLIENTS)]
        try:
            while len(faults) < fault_count and time.monotonic() < deadline:
                if any(client.done() for client in clients):
                    break  # It failed, and its error is raised below.
                # Dealt from a deck, so that even a short run has a fault of every kind.
                deck = deck or draw.sample(deployment.faults, len(deployment.faults))
                fault = deck.pop()
                time.sleep(draw.uniform(0, 1))
                began = time.time()
                fault(draw)
                faults.append((fault.__name__, began, time.time()))
                say(f"{len(faults)}: {fault.__name__}")
            wait_until(lambda: any(client.done() for client in clients) or streams.have_sent_enough())
        finally:
            workload.over.set()
            for client in clients:
                client.result()
    return faults


def _check_matrices(workload):
    """Every acknowledged upload is whole, and no retry of it or of its append was applied twice."""
    stored = {matrix["name"]: matrix["revision"] for matrix in workload.listed("matrices")}
    assert {name: stored[name] for name in stored.keys() - STREAMS} == dict.fromkeys(workload.matrices, 2)
    expected = [{(row, column): np.float32(value) for row, column, value in entries} for entries in DATA]
    for name, data in workload.matrices.items():
        lines = workload.send("GET", f"matrices/{name}/entries").text.splitlines()[-len(DATA[data]) :]
        assert {(row, column): np.float32(value) for row, column, value in csv.reader(lines)} == expected[
            data
        ]


def _check_jobs(workload, faults):
    """Each request made one job, which ended once, and which only three faults could make fail."""
    assert list(workload.listed("jobs", model=MODEL)) == [job for job, _ in reversed(workload.jobs)]
    for job, _ in workload.jobs:
        started, finished = (
            datetime.fromisoformat(job[at]).timestamp() for at in ("started_at", "finished_at")
        )
        met = sum(
            name != "kill_server" and began <= finished and ended >= started for name, began, ended in faults
        )
        assert job["state"] == "succeeded" or (job["attempt"] == 3 and met >= 3), (met, job)


def _check_versions(deployment, workload):
    """Each version was published once, and has the factors and the answers of an undisturbed run."""
    made = [
        (number, job["id"], (data, job["kind"], stage))
        for job, data in workload.jobs
        if job["state"] == "succeeded"
        for stage, number in enumerate(job["result"]["versions"])
    ]
    stored = [(version["version"], version["job"]) for version in workload.listed(f"models/{MODEL}/versions")]
    assert stored == [(number, job_id) for number, job_id, _ in made]
    assert [number for number, _ in stored] == list(range(1, len(stored) + 1))
    assert len(made) == sum(
        {"train": 2, "refine": 1}[job["kind"]] for job, _ in workload.jobs if job["result"]
    )
    undisturbed = {}
    for number, _, kind in made:
        workload.predict(version=number)
        found = (factors_digest(deployment.servers[0].database, MODEL, number), workload.answers[number])
        assert len(workload.answers[number]) == 1, f"Version {number} gave answers that differ."
        assert found == undisturbed.setdefault(kind, found), (
            f"Version {number} differs from an undisturbed run."
        )
    return len(made)


def _check_nothing_is_left(deployment, workload):
    """Once all is deleted, so are the chunks that killed processes were in the middle of writing."""
    for name in (MODEL, *STREAMS):
        workload.send("DELETE", f"models/{name}")
    for name in (*workload.matrices, *STREAMS):
        workload.send("DELETE", f"matrices/{name}")
    wait_until(lambda: bundle_count(deployment.servers[0].database) == 0, 90, pause=0.5)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("database", choices=["sqlite", "postgres"])
    parser.add_argument("--faults", type=int, default=210)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--minutes", type=float, default=math.inf, help="do no more faults after this long")
    arguments = parser.parse_args()
    report = fault_run(
        arguments.database,
        arguments.faults,
        arguments.seed,
        lambda line: print(line, flush=True),
        arguments.minutes,
    )
    print(json.dumps(report, indent=2, sort_keys=True))
