"""The limit on the size of an answer with lists."""

import pytest

from app.settings import Settings
from tests.support.api import synthetic_entries, train, upload

LIMIT = Settings().max_answer_bytes
ROWS = [f"r{k}" for k in range(30)]


@pytest.fixture(scope="module")
def ask(sqlite_client):
    upload(sqlite_client, "wordy", synthetic_entries(30, 60, 0.3))
    films = {
        f"c{k}": {"plot": f"{k} " + "word " * 400, "quotes": f"{k}" + '"\x01' * 300 + ".", "tags": ["A", "B"]}
        for k in range(60)
    }
    films["c0"]["script"] = "word " * 200_000
    sqlite_client.put("/v1/matrices/wordy/attributes/columns", json=films).raise_for_status()
    train(sqlite_client, "wordy", factors=2, regularization=0.05, max_epochs=5)
    return lambda route, **body: sqlite_client.post(f"/v1/models/wordy/{route}", json=body)


@pytest.mark.parametrize(
    ("route", "body"),
    [
        ("recommend", {"rows": ROWS * 20, "n": 30, "include": ["plot"], "explain": True}),
        ("recommend", {"rows": ROWS * 40, "n": 30, "include": ["quotes"]}),
        (
            "recommend",
            {"rows": ROWS * 4, "candidates": ["c0"], "include": ["script"], "exclude_known": False},
        ),
        ("similar", {"columns": ["c1"] * 1000, "n": 50, "include": ["plot"]}),
    ],
)
def test_lists_that_would_be_too_large_are_refused_with_the_limit(ask, route, body):
    refused = ask(route, **body)
    assert refused.status_code == 413
    assert (refused.json()["limit"], refused.json()["limit_value"]) == ("A2BAS_MAX_ANSWER_BYTES", LIMIT)


def test_an_answer_is_never_larger_than_its_refusal_reckons(ask):
    body = {"n": 20, "include": ["plot", "quotes", "tags"], "explain": True, "interval": 0.9}
    reckoned = int(ask("recommend", rows=ROWS * 100, **body).json()["detail"].split(" bytes")[0].split()[-1])
    assert reckoned / 2 < 100 * len(ask("recommend", rows=ROWS, **body).content) <= reckoned


def test_a_large_n_or_one_long_text_does_not_refuse_a_small_answer(ask):
    assert ask("recommend", rows=ROWS, n=10_000, include=["plot", "script"]).status_code == 200
    assert ask("recommend", rows=ROWS * 100, n=100, include=["plot"], candidates=["c1"]).status_code == 200
