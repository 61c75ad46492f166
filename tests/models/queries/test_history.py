"""Lists from a history: a stored row's, a visitor's, and one that a following model takes in."""

import csv
import io

import numpy as np
import pytest

from tests.support.api import finish, train
from tests.support.history import journeys, log_csv
from tests.support.jobs import refused

LOG = journeys()
END = LOG[-1][3]
SEQUENCE = {"regularization": 5, "span": 2, "backward": 0.25, "memory": 1, "discount": 0}
RANKING = {"algorithm": "sequence", "options": SEQUENCE}


def ask(client, model, **body):
    response = client.post(f"/v1/models/{model}/recommend", json=body)
    assert response.status_code == 200, response.text
    return response.json()


def scores(client, model, **body):
    return {item["id"]: item["score"] for item in ask(client, model, n=99, **body)["items"]}


def send(client, name, *entries):
    client.post(f"/v1/matrices/{name}/events", json={"entries": entries}).raise_for_status()


def open_shop(client, name, **recipe):
    client.post(f"/v1/matrices?name={name}", content=log_csv(LOG)).raise_for_status()
    kinds = ("even" * (k % 2 == 0) + "|" + "third" * (k % 3 == 0) for k in range(38))
    lines = (f"c{k},{'Acme' if k % 4 else 'ACME'} {k // 5},{own}\n" for k, own in enumerate(kinds))
    table = "id,brand:category,kinds:tags\n" + "".join(lines)
    client.put(f"/v1/matrices/{name}/attributes/columns", content=table).raise_for_status()
    return train(client, name, **recipe)["result"]


@pytest.fixture(scope="module")
def shop(sqlite_client):
    result = open_shop(sqlite_client, "journeys")
    assert (
        result["ranking"]["with_repeats"]["test"]["ndcg"] > 0.4
        and result["ranking"]["actions"]["dislike"] < 0
    )
    return sqlite_client, "journeys"


def test_a_visitor_gets_what_follows_the_end_of_their_history_and_is_told_why(shop):
    for history, first in (["c20", "c5"], "c6"), (["c5", "nothing", "c20"], "c21"):
        answer = ask(*shop, history=history, explain=True)
        best = answer["items"][0]
        assert (answer["basis"], best["id"], best["because"][0]["id"]) == ("fold_in", first, history[-1])
        assert not {"c5", "c20"} & {item["id"] for item in answer["items"]}
    assert answer["warnings"][0]["code"] == "unknown_ids"
    again = scores(*shop, history=["c5", "c6", "c7"], exclude_known=False)
    assert next(iter(again)) == "c8" and again["c5"] > max(again["c4"], again["c10"])


def test_an_empty_body_gets_the_list_for_a_stranger(shop):
    client, name = shop
    assert client.post(f"/v1/models/{name}/recommend").json() == ask(*shop) == ask(*shop, row="stranger")
    assert ask(*shop)["basis"] == "popular"


@pytest.mark.parametrize(
    "body",
    [
        {"history": ["c1"], "column": "c2"},
        {"history": ["c1"], "rows": ["r1"]},
        {"max_per": {"brand": 0}},
        {"where": {"kinds": {"some": ["even"]}}},
        {"where": {"brand": {"contains": "?"}}},
        {"where": {"kinds": {"not": {"all": []}}}},
    ],
)
def test_a_request_that_makes_no_sense_is_refused(shop, body):
    assert refused(shop[0].post(f"/v1/models/{shop[1]}/recommend", json=body), 422) == "invalid_request"


@pytest.mark.parametrize(
    ("ranking", "split", "code"),
    [
        ({"target": ["purchase"]}, {}, "unknown_action"),
        ({"target": ["buy"], "negative": ["buy"]}, {}, "invalid_request"),
        ({"algorithm": "sequence"}, {"by": "hash"}, "needs_times"),
    ],
)
def test_a_job_that_cannot_work_is_refused_at_once(shop, ranking, split, code):
    response = shop[0].post(f"/v1/matrices/{shop[1]}/train", json={"ranking": ranking, "split": split})
    assert refused(response, 422) == code


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ({"kinds": {"all": ["even", "THIRD"]}}, range(0, 38, 6)),
        ({"kinds": {"all": "third", "not": "Even"}}, range(3, 38, 6)),
        ({"kinds": {"not": ["even", "third"]}}, [k for k in range(40) if k > 37 or (k % 2 and k % 3)]),
        ({"brand": "acme 1"}, range(5, 10)),
        ({"brand": {"any": ["acme 0", "acme 1"], "not": "acme 0"}}, range(5, 10)),
        ({"brand": {"contains": "1, ACM"}}, range(5, 10)),
    ],
)
def test_where_takes_all_and_not_in_any_case(shop, where, kept):
    assert scores(*shop, where=where).keys() == {f"c{k}" for k in kept}


def test_max_per_passes_over_what_is_too_like_the_items_above(shop):
    expected, brands = [], []
    for text in scores(*shop, history=["c9"]):
        # The last two columns have no brand, and so no limit.
        if (number := int(text[1:])) > 37 or brands.count(number // 5) < 2:
            expected.append(text)
            brands += [number // 5] * (number < 38)
    body = {"history": ["c9"], "max_per": {"brand": 2}}
    assert (
        list(scores(*shop, **body))
        == list(scores(*shop, **body, candidates=[f"c{k}" for k in range(40)]))
        == expected
    )
    assert [item["id"] for item in ask(*shop, **body, n=1, offset=3)["items"]] == expected[3:4]
    assert sum(int(text[1:]) % 2 == 0 for text in scores(*shop, max_per={"kinds": 3}, exclude=["c38"])) == 3


def test_the_download_and_an_imported_copy_give_a_row_s_own_list(shop, name):
    client, model = shop
    lines = csv.DictReader(io.StringIO(client.get(f"/v1/models/{model}/recommendations?n=5").text))
    assert [line["column"] for line in lines if line["row"] == "r7"] == list(scores(*shop, row="r7"))[:5]
    export = client.get(f"/v1/models/{model}/export").content
    client.post(f"/v1/models/{name}/import", content=export).raise_for_status()
    for body in {"row": "r7"}, {"row": "r8", "history": ["c1"], "exclude_known": False}:
        assert scores(client, name, **body) == pytest.approx(scores(*shop, **body))

    arrays = dict(np.load(io.BytesIO(export)))
    assert arrays["known/log/times"].max() == 0
    np.savez(damaged := io.BytesIO(), **arrays | {"known/log/columns": arrays["known/log/columns"] + 40})
    assert (
        refused(client.post(f"/v1/models/{name}/import", content=damaged.getvalue()), 422)
        == "damaged_version"
    )


@pytest.mark.release_on_postgres
def test_a_following_model_uses_an_event_in_the_very_next_list_and_erasure_forgets_it(client, name):
    open_shop(client, name, ranking=RANKING)
    client.put(f"/v1/models/{name}/follow", json={}).raise_for_status()
    lacks = scores(client, name, row="r1")
    column = next(
        k for k in range(39) if {f"c{k}", f"c{k + 1}"} <= lacks.keys() and f"c{k + 1}" != next(iter(lacks))
    )
    as_history = scores(client, name, row="r1", history=[f"c{column}"])
    send(
        client,
        name,
        ["r1", f"c{column}", None, END + 1],
        ["secret-ann", "c30", "buy", END],
        ["secret-ann", "c3", "buy", END + 1],
    )
    followed = scores(client, name, row="r1")
    assert next(iter(followed)) == f"c{column + 1}" and list(followed)[:5] == list(as_history)[:5]
    assert next(iter(scores(client, name, row="secret-ann"))) == "c4"

    # A late event takes its place in the order, and a dislike takes its column off even a list with repeats.
    send(client, name, ["secret-ann", "c12", "buy", END - 9], ["secret-ann", "c30", "dislike", END + 2])
    followed = scores(client, name, row="secret-ann", exclude_known=False)
    assert "c30" not in followed and followed["c4"] > followed["c13"] > followed["c31"]
    client.post(f"/v1/matrices/{name}/remove", json={"whole_rows": ["r2"]}).raise_for_status()
    rebuilt = scores(client, name, row="secret-ann", exclude_known=False)
    assert rebuilt == pytest.approx(followed, abs=0.02) and list(rebuilt)[:3] == list(followed)[:3]

    job = finish(client, client.post(f"/v1/matrices/{name}/erase", json={"whole_rows": ["secret-ann", "r1"]}))
    assert job["state"] == "succeeded" and ask(client, name, row="secret-ann")["basis"] == "popular"
    for revision in client.get(f"/v1/matrices/{name}/revisions").json()["items"]:
        query = {"observations": True, "revision": revision["revision"]}
        text = client.get(f"/v1/matrices/{name}/entries", params=query).text
        assert (
            "secret" not in text and "\nr1," not in text and text.count("\n") == revision["observations"] + 1
        )
