"""Lists by relevance, from ratings and from clicks, through the service."""

import io

import numpy as np
import pandas as pd
import pytest

from core.algorithms import RANKERS
from tests.support.api import finish, train, upload
from tests.support.engine import tastes
from tests.support.jobs import QUICK, refused

pytestmark = pytest.mark.release_on_postgres

RATINGS = tastes()
LIKED = [[row, column] for row, column, value in RATINGS if value > 1]


@pytest.fixture(scope="module")
def api(sqlite_client):
    upload(sqlite_client, "rated", RATINGS)
    upload(sqlite_client, "clicked", LIKED)
    train(sqlite_client, "rated", **QUICK, ranking={})
    train(sqlite_client, "clicked")
    return sqlite_client


def ask(api, model, route="recommend", **body):
    response = api.post(f"/v1/models/{model}/{route}", json=body)
    assert response.status_code == 200, response.text
    return response.json()


def ids(answer):
    return [item["id"] for item in answer["items"]]


def groups(answer):
    return {text.partition("-")[0] for text in ids(answer)}


@pytest.mark.parametrize(
    ("model", "fields"), [("rated", {"id", "score", "value"}), ("clicked", {"id", "score"})]
)
def test_a_row_gets_what_its_like_choose_and_a_stranger_what_is_popular(api, model, fields):
    answer = ask(api, model, row="r1", n=5)
    assert (answer["basis"], groups(answer), set(answer["items"][0])) == ("ranker", {"g1"}, fields)
    assert not set(ids(answer)) & {column for row, column, _ in RATINGS if row == "r1"}
    stranger, counts = (
        ask(api, model, row="nobody", n=3),
        pd.Series([column for _, column in LIKED]).value_counts(),
    )
    assert (stranger["basis"], counts[ids(stranger)].tolist()) == ("popular", counts.head(3).tolist())
    report = api.get(f"/v1/models/{model}/versions/1").json()["ranking"]
    assert report["test"]["ndcg"] > 2 * report["popular"]["test"]["ndcg"]


def test_what_someone_liked_draws_in_its_like_and_what_they_hated_does_not(api):
    mixed = ask(api, "rated", known={"g2-0": 5, "g3-0": 1, "g3-1": 1, "g3-2": 1}, explain=True)
    assert (mixed["basis"], groups(mixed)) == ("fold_in", {"g2"})
    assert {reason["id"] for item in mixed["items"] for reason in item["because"]} == {"g2-0"}
    hater = ask(api, "rated", known={"g3-9": 1})
    assert (hater["basis"], ids(hater)) == ("popular", ids(ask(api, "rated", row="nobody", exclude=["g3-9"])))


def test_known_entries_add_to_a_row_s_own(api):
    answer = ask(api, "clicked", row="r1", known={f"g2-{k}": 1 for k in range(6)}, n=12)
    assert groups(answer) == {"g1", "g2"} and "g2-0" not in ids(answer)


def test_a_column_gets_the_rows_that_would_choose_it(api):
    rows = ids(ask(api, "clicked", column="g2-3"))
    assert {int(row[1:]) % 4 for row in rows} == {2} and not any([row, "g2-3"] in LIKED for row in rows)


def test_by_value_a_list_is_ordered_by_its_values(api):
    for body, sign in (({"by": "value"}, -1), ({"order": "lowest"}, 1)):
        items = ask(api, "rated", row="r1", clip=False, **body)["items"]
        assert items == sorted(items, key=lambda item: sign * item["value"]) and "score" not in items[0]


@pytest.mark.parametrize("body", [{"by": "relevance"}, {"by": "value"}, {"order": "lowest"}])
def test_reasons_for_the_best_were_liked_and_those_for_the_lowest_were_not(api, body):
    ratings, mean = (
        {(row, column): value for row, column, value in RATINGS},
        sum(own[2] for own in RATINGS) / len(RATINGS),
    )
    lists = ask(api, "rated", rows=[f"r{k}" for k in range(40)], explain=True, **body)["lists"]
    cited = [
        ratings[own["row"], reason["id"]]
        for own in lists
        for item in own["items"]
        for reason in item["because"]
    ]
    assert len(cited) > 100 and {value >= mean for value in cited} == {"order" not in body}


@pytest.mark.parametrize("by", ["relevance", "value"])
def test_pages_many_rows_and_the_download_agree_with_single_lists(api, by):
    single = {row: ids(ask(api, "rated", row=row, n=6, by=by)) for row in ("r0", "r7", "nobody")}
    assert ids(ask(api, "rated", row="r7", n=2, offset=3, by=by)) == single["r7"][3:5]
    many = ask(api, "rated", rows=list(single), n=6, by=by)["lists"]
    assert {each["row"]: ids(each) for each in many} == single
    for format, read in (("csv", pd.read_csv), ("parquet", pd.read_parquet)):
        response = api.get("/v1/models/rated/recommendations", params={"n": 6, "by": by, "format": format})
        table = read(io.BytesIO(response.content))
        assert (list(table), len(table)) == (
            ["row", "rank", "column", "score"],
            6 * len({row for row, *_ in RATINGS}),
        )
        own = table[table["row"] == "r7"]
        assert (own["rank"].tolist(), own["column"].tolist()) == ([1, 2, 3, 4, 5, 6], single["r7"])


def test_similar_ids_are_chosen_together(api, name):
    assert groups(ask(api, "rated", "similar", column="g0-2")) == {"g0"}
    answer = ask(api, "clicked", "similar", rows=["r3", "nobody"])
    assert {int(row[1:]) % 4 for row in ids(answer["lists"][0])} == {3}
    assert (answer["lists"][1]["items"], answer["warnings"][0]["code"]) == ([], "unknown_ids")
    train(api, "clicked", model=name, ranking={"algorithm": "ease"})
    assert groups(ask(api, name, "similar", column="g0-2", n=5)) == {"g0"}
    assert refused(api.post(f"/v1/models/{name}/similar", json={"row": "r3"}), 422) == "no_ranker"


@pytest.mark.parametrize(
    ("method", "path", "body"),
    [
        ("GET", "models/clicked/predict?row=r1&column=g1-1", None),
        ("POST", "models/clicked/predict", {"rows": ["r1"], "columns": ["g1-1"]}),
        ("POST", "models/clicked/fold-in", {"known": {}, "columns": ["g1-1"]}),
        ("GET", "models/clicked/completed", None),
        ("GET", "models/clicked/recommendations?by=value", None),
        ("POST", "models/clicked/recommend", {"row": "r1", "by": "value"}),
        ("POST", "models/clicked/recommend", {"row": "r1", "order": "lowest"}),
        ("POST", "models/clicked/recommend", {"row": "r1", "interval": 0.9}),
        ("POST", "models/clicked/similar", {"row": "r1", "by": "value"}),
        ("POST", "models/clicked/refine", {}),
        ("POST", "matrices/clicked/train", {"refine": {}}),
    ],
)
def test_on_interactions_a_route_that_needs_values_says_so(api, method, path, body):
    assert refused(api.request(method, f"/v1/{path}", json=body), 422) == "needs_values"


@pytest.mark.parametrize("model", ["rated", "clicked"])
def test_an_import_lists_as_its_original_does(api, model, name):
    api.post(
        f"/v1/models/{name}/import", content=api.get(f"/v1/models/{model}/export").content
    ).raise_for_status()
    for body in ({"row": "r5", "explain": True}, {"column": "g1-4"}, {"row": "r5", "known": {"g0-0": 5}}):
        own, copy = (ask(api, each, **body)["items"] for each in (model, name))
        assert [(item["id"], item["score"]) for item in own] == [(item["id"], item["score"]) for item in copy]
    bare = api.get(f"/v1/models/{model}/export?known_pairs=false").content
    api.post(f"/v1/models/{name}/import", content=bare).raise_for_status()
    answer = ask(api, name, row="r5", n=5)
    assert (groups(answer), answer["warnings"][0]["code"]) == ({"g1"}, "no_known_pairs")


@pytest.mark.parametrize(
    "array", ["served/ranker/neighbours/targets", "served/ranker/embedding/loss", "known/strengths"]
)
def test_an_export_with_a_damaged_ranker_is_refused(api, name, array):
    arrays, file = dict(np.load(io.BytesIO(api.get("/v1/models/clicked/export").content))), io.BytesIO()
    arrays[array].flat[0] = 60_000 if "targets" in array else np.nan if "known" in array else -1
    np.savez(file, **arrays)
    response = api.post(f"/v1/models/{name}/import", content=file.getvalue())
    assert refused(response, 422) == "damaged_version"
    assert ("known pairs" if "known" in array else "its ranker") in response.json()["detail"]


def test_promotion_guards_the_lists_and_a_retrain_keeps_the_tuned_ranker(client, name):
    upload(client, name, RATINGS)
    train(client, name, **QUICK, ranking={})
    result = train(client, name, **QUICK, ranking={"algorithm": "popular"})["result"]
    assert not result["promoted"] and "lists are better" in result["promotion_reason"]
    assert train(client, name, **QUICK, ranking={}, seed=0)["result"]["promoted"]
    kept = train(client, name, **QUICK)["result"]
    assert kept["promoted"] and kept["ranking"]["algorithm"] == "auto" and "tuned ranker" in kept["chosen"]
    job = train(client, name, **QUICK, ranking=None)
    assert job["result"]["promoted"] and not job["warnings"]
    assert (
        refused(client.post(f"/v1/models/{name}/recommend", json={"row": "r1", "by": "relevance"}), 422)
        == "no_ranker"
    )
    client.put(f"/v1/models/{name}/live", json={"version": 1}).raise_for_status()
    assert ask(client, name, row="r1")["basis"] == "ranker"


def test_an_update_learns_new_rows_and_erases_removed_ones(client, name):
    upload(client, name, LIKED)
    train(client, name)
    client.post(
        f"/v1/matrices/{name}/entries", json={"entries": [["new", "g3-0"], ["new", "g3-1"]]}
    ).raise_for_status()
    client.post(f"/v1/matrices/{name}/remove", json={"whole_columns": ["g3-12"]}).raise_for_status()
    job = finish(client, client.post(f"/v1/models/{name}/update"))
    assert job["result"]["promoted"], job
    answer = ask(client, name, row="new", n=12)
    assert (answer["basis"], groups(answer)) == ("ranker", {"g3"})
    assert b"g3-12" not in client.get(f"/v1/models/{name}/export").content


def test_evaluate_and_compare_report_lists_beside_the_popular_one(api, name):
    upload(api, name, tastes(seed=1))
    for model in ("rated", "clicked"):
        result = finish(api, api.post(f"/v1/models/{model}/evaluate", json={"matrix": name}))["result"]
        assert result["ranking"]["all"]["ndcg"] > 2 * result["ranking"]["popular"]["all"]["ndcg"]
        assert (result["metrics"] is None) == (model == "clicked")
    report = finish(api, api.post("/v1/matrices/clicked/compare", json={"seeds": 1}))["result"]
    ranks = {recipe["name"]: recipe["friedman_rank"] for recipe in report["recipes"]}
    # The matrix has no times, and so no order.
    assert list(ranks) == [name for name in RANKERS if name != "sequence"] and ranks["popular"] == len(ranks)
