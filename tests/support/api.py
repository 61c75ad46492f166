"""The steps that most service tests begin with."""

import random


def synthetic_entries(rows=30, columns=20, density=0.6, seed=0):
    """A rank-2 matrix with a little noise, as [row, column, value]. Ids are r0, r1, … and c0, c1, …"""
    draw = random.Random(seed)
    left = [(draw.gauss(0, 1), draw.gauss(0, 1)) for _ in range(rows)]
    right = [(draw.gauss(0, 1), draw.gauss(0, 1)) for _ in range(columns)]
    return [
        [f"r{row}", f"c{column}", round(3 + (a * c + b * d) / 2 + draw.gauss(0, 0.1), 2)]
        for row, (a, b) in enumerate(left)
        for column, (c, d) in enumerate(right)
        if draw.random() < density or row % columns == column
    ]


def upload(client, name, entries=None):
    body = {"entries": synthetic_entries() if entries is None else entries}
    response = client.post("/v1/matrices", params={"name": name}, json=body)
    assert response.status_code == 201, response.text
    return response.json()


def finish(client, response):
    """The job that a 202 started, once it has ended in any way."""
    assert response.status_code == 202, response.text
    job = response.json()
    while job["state"] in ("queued", "running"):
        polled = client.get(f"/v1/jobs/{job['id']}", params={"wait": 30})
        assert polled.status_code == 200, polled.text
        job = polled.json()
    return job


def train(client, name, **body):
    job = finish(client, client.post(f"/v1/matrices/{name}/train", json=body))
    assert job["state"] == "succeeded", job
    return job
