"""A large batch takes a quicker way through the server, and must get the answers of a small one."""

import json
import random

import pytest

from app.models.id_lists import LARGE_BYTES, cut_id_lists
from tests.support.api import train, upload

IDS = ["1", "12345678", "123456789", "a longer id, with a comma", "é", "😀" * 9, "rows", "x]y"]
ASKED = [*IDS[:-1], " 1 ", "stranger", "e\u0301", "12345678 9"]


@pytest.fixture(scope="module")
def predict(sqlite_client):
    draw = random.Random(0)
    upload(sqlite_client, "lists", [[row, column, draw.random()] for row in IDS for column in IDS])
    train(sqlite_client, "lists", max_epochs=5)
    return lambda body: sqlite_client.post("/v1/models/lists/predict", content=body)


@pytest.mark.parametrize("asked", [IDS[:-2], ASKED, IDS], ids=["known", "some unknown", "a bracket"])
@pytest.mark.parametrize("style", [{"separators": (",", ":")}, {}, {"indent": 1}, {"ensure_ascii": True}])
def test_a_large_batch_agrees_with_a_small_one(predict, asked, style):
    small = {"interval": 0.9, "columns": asked[::-1], "rows": asked}
    large = small | {"rows": asked * 500, "columns": asked[::-1] * 500}
    expected = predict(json.dumps(small)).json()
    found = predict(json.dumps(large, **{"ensure_ascii": False} | style).encode()).json()
    assert found == {
        name: value * 500 if isinstance(value, list) else value for name, value in expected.items()
    }


def test_plain_lists_are_cut_out_and_others_are_not():
    ids = ["a"] * LARGE_BYTES
    rest, lists = cut_id_lists(json.dumps({"rows": ids, "columns": [*ids, 7], "clip": False}).encode(), 256)
    assert json.loads(rest) == {"rows": [], "columns": [*ids, 7], "clip": False}
    assert list(lists) == ["rows"] and list(lists["rows"]) == ids


@pytest.mark.parametrize(
    ("last", "status", "named"),
    [
        (b'""', 422, "rows[9000]"),
        (b'"\xff"', 422, "JSON"),
        (b'"1" "1"', 422, "JSON"),
        (b'"%s"' % (b"x" * 300), 413, "300"),
    ],
)
def test_a_fault_in_a_large_batch_is_named(predict, last, status, named):
    ids = b'"1",' * 9000
    response = predict(b'{"rows":[%s%s],"columns":[%s"1"]}' % (ids, last, ids))
    assert response.status_code == status and named in response.json()["detail"]
