"""Clients that keep uploading, training, refining and predicting, and note all that they were told."""

import itertools
import random
import threading
import time
import uuid

import httpx

from tests.support.api import synthetic_entries
from tests.support.jobs import epochs

MODEL = "main"
DATA = [synthetic_entries(100, 60, seed=seed) for seed in range(3)]
# Training stops far short of converging, so refining always makes a version.
TRAINING = epochs(150) | {"promote": True, "ranking": {}, "refine": {"algorithm": "als", "max_rounds": 1}}
TRAINING["options"] |= {"learning_rate": 0.0002, "initial_spread": 0.1}
REFINING = {"max_rounds": 4, "promote": True}
PAIRS = {"rows": [f"r{k}" for k in range(100)], "columns": [f"c{k % 60}" for k in range(100)]}
PATIENCE_SECONDS = 240


class Workload:
    def __init__(self, urls, seed):
        self.over = threading.Event()
        # By name, which of DATA each acknowledged matrix holds.
        self.matrices = {}
        # Each job as it was first seen to have ended, and which of DATA it learned from.
        self.jobs = []
        # By version, each different answer that it gave.
        self.answers = {}
        self.predictions = 0
        self.retries = 0
        self.urls = urls
        self._draw = random.Random(seed)
        self._client = httpx.Client(timeout=60, trust_env=False, verify=False)
        self._rounds = itertools.count()

    def close(self):
        self._client.close()

    def send(self, method, path, server=None, **request):
        """As a careful client does: to any `server`, again and again, under one idempotency key."""
        headers = {"Idempotency-Key": uuid.uuid4().hex} if method == "POST" else {}
        deadline = time.monotonic() + PATIENCE_SECONDS
        was_repeated = False
        while time.monotonic() < deadline:
            try:
                url = f"{server or self._draw.choice(self.urls)}/v1/{path}"
                response = self._client.request(method, url, headers=headers, **request)
                if response.status_code != 503:
                    assert response.is_success, f"{method} {path}: {response.text}"
                    response.was_repeated = was_repeated
                    return response
            except httpx.TransportError:
                pass
            self.retries, was_repeated = self.retries + 1, True
            time.sleep(0.05)
        raise AssertionError(f"{method} {path} had no answer for {PATIENCE_SECONDS} s.")

    def listed(self, path, **query):
        query["limit"] = 1000
        while True:
            page = self.send("GET", path, params=query).json()
            yield from page["items"]
            if page["next"] is None:
                return
            query["cursor"] = page["next"]

    def round(self):
        """Upload a matrix in two pieces, train on it, and refine the first of the versions."""
        number = next(self._rounds)
        name, data = f"matrix-{number}", number % len(DATA)
        self.send("POST", "matrices", params={"name": name}, json={"entries": DATA[data][::2]})
        self.send("POST", f"matrices/{name}/entries", json={"entries": DATA[data][1::2]})
        self.matrices[name] = data
        job = self._run(f"matrices/{name}/train", TRAINING | {"model": MODEL}, data)
        if job["state"] == "succeeded":
            self._run(f"models/{MODEL}/refine", REFINING | {"version": job["result"]["versions"][0]}, data)

    def predict(self, **options):
        answer = self.send("POST", f"models/{MODEL}/predict", json=PAIRS | options).json()
        self.answers.setdefault(answer["version"], set()).add(tuple(answer["values"]))
        self.predictions += 1

    def keep_working(self):
        while not self.over.wait(0.3):
            self.round()

    def keep_predicting(self):
        while not self.over.wait(0.05):
            self.predict()

    def finish(self, job):
        deadline = time.monotonic() + PATIENCE_SECONDS
        while job["finished_at"] is None:
            assert time.monotonic() < deadline, f"A job never ended: {job}"
            job = self.send("GET", f"jobs/{job['id']}", params={"wait": 5}).json()
        return job

    def _run(self, path, body, data):
        job = self.finish(self.send("POST", path, json=body).json())
        self.jobs.append((job, data))
        return job
