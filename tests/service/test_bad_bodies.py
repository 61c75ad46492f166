"""A bad JSON body takes no more memory than a good one of its size."""

import json
import re
import sys
from pathlib import Path

import pytest

from tests.compatibility.make_fixtures import FIXTURES
from tests.support.api import upload
from tests.support.processes import Server

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="peak memory is read from /proc")

IDS = [f"{number:06}" for number in range(200_000)]
KEYS = dict.fromkeys(IDS, 1.25)
MODEL, MATRIX, INFER = "/v1/models/model", "/v1/matrices/matrix", "/v2/models/model/infer"
BAD = {
    "values as text": (f"{MODEL}/fold-in", {"known": dict.fromkeys(IDS, "12"), "columns": ["c1"]}),
    "values as text in recommend": (f"{MODEL}/recommend", {"known": dict.fromkeys(IDS, "12")}),
    "unknown fields": (f"{MODEL}/predict", KEYS),
    "unknown options": (f"{MATRIX}/train", {"options": KEYS}),
    "unknown fields in a union": (f"{MATRIX}/train", {"split": {"test": KEYS}}),
    "unknown parameters": (INFER, {"inputs": [], "parameters": KEYS}),
    "empty tensors": (INFER, {"inputs": [{}] * 200_000}),
    "ids for pairs": (f"{MATRIX}/remove", {"pairs": IDS}),
    "objects for ids": (f"{MODEL}/predict", {"rows": [{}] * 1_100_000, "columns": []}),
}


def peak_bytes(server):
    return 1024 * int(re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{server.pid}/status").read_text())[1])


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    export = (FIXTURES / "0.1.0" / "export.npz").read_bytes()
    with Server(f"sqlite:///{tmp_path_factory.mktemp('bodies') / 'db'}", "--job-workers", 0) as server:
        server.client.post(f"{MODEL}/import", content=export).raise_for_status()
        upload(server.client, "matrix")
        server.client.post(f"{MODEL}/fold-in", json={"known": KEYS, "columns": ["c1"]}).raise_for_status()
        server.allowed_bytes = peak_bytes(server) + 40 * 1024**2
        yield server


@pytest.mark.parametrize("fault", BAD)
def test_a_bad_body_peaks_no_higher_than_a_good_one_however_often_it_is_sent(server, fault):
    path, body = BAD[fault]
    content = json.dumps(body)
    for _ in range(3):
        assert server.client.post(path, content=content).status_code in (400, 413, 422)
    assert peak_bytes(server) < server.allowed_bytes


def test_a_flood_of_unknown_fields_is_refused_by_the_first_names(server):
    detail = server.client.post(f"{MODEL}/similar", json={"row": "r1"} | KEYS).json()["detail"]
    assert "unknown fields 000000, 000001" in detail
