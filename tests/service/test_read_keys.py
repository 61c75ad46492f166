"""What a read key can and cannot learn, and what it cannot take from writers."""

import http.client
import json
import select
from contextlib import ExitStack, closing

import httpx
import numpy as np
import pytest

from app.processes.pool import DOWNLOADS_AT_ONCE
from app.settings import Settings
from core.data.hashing import mix
from core.ids import hash_ids
from tests.support.api import train, upload
from tests.support.catalogue import GENRES, NEW_ROW, OLD
from tests.support.history import journeys, log_csv
from tests.support.processes import Server, run_a2bas

RATINGS = [[row, column, float(np.clip(round(value), 1, 5))] for row, column, value in OLD]
OWN = {column: value for row, column, value in RATINGS if row == "r1"}
PEOPLE = {f"r{k}": {"club": f"{GENRES[k % 3]} club", "age": 20 + k % 47} for k in range(NEW_ROW)}
QUICK = {"factors": 4, "regularization": 0.03, "max_epochs": 30}
RANKING = {"algorithm": "ials", "options": {"regularization": 0.5, "confidence": 4, "discount": 0}}


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    url = f"sqlite:///{tmp_path_factory.mktemp('shop') / 'a2bas.sqlite3'}"
    made = run_a2bas("keys", "create", "--role", "read", "--json", database_url=url)
    with Server(url, api_key="the-write-key") as server:
        headers = {"Authorization": f"Bearer {json.loads(made.stdout)['key']}"}
        with httpx.Client(base_url=server.url, headers=headers, timeout=60, trust_env=False) as server.reader:
            upload(server.client, "shop", RATINGS)
            describe(server.client, "shop", PEOPLE)
            titles = {f"c{k}": {"title": f"Film {k}"} for k in range(96)}
            server.client.put("/v1/matrices/shop/attributes/columns", json=titles).raise_for_status()
            train(server.client, "shop", **QUICK, ranking=RANKING)
            train(server.client, "shop", **QUICK, model="ease", ranking={"algorithm": "ease"})
            yield server


@pytest.fixture
def reader(shop):
    return shop.reader


@pytest.fixture
def writer(shop):
    return shop.client


def describe(client, matrix, lines, method="PUT", **options):
    path = f"/v1/matrices/{matrix}/attributes/rows"
    return client.request(method, path, json=lines, params=options).raise_for_status().json()


def ask(client, model="shop", route="recommend", **body):
    response = client.post(f"/v1/models/{model}/{route}", json=body)
    assert response.status_code == 200, response.text
    return response.json()


def readable(client, model, field, **options):
    body = {"column": "c1", "include": [field], **options}
    status = client.post(f"/v1/models/{model}/recommend", json=body).status_code
    assert status in (200, 403)
    return status == 200


def test_a_read_key_serves_a_shop(reader, writer):
    for by in ("relevance", "value"):
        answer, theirs = (
            ask(client, row="r1", by=by, explain=True, include=["title"]) for client in (reader, writer)
        )
        assert answer["basis"] == theirs["basis"]
        assert len({item["id"] for item in answer["items"]} & {item["id"] for item in theirs["items"]}) >= 8
        reasons = [reason for item in answer["items"] for reason in item["because"]]
        assert {reason["id"] for reason in reasons} <= OWN.keys() and reasons[0]["attributes"]["title"]
        if by == "relevance":
            assert np.mean([OWN[reason["id"]] for reason in reasons]) > np.mean(list(OWN.values()))
    for route, body in (
        ("recommend", {"known": {"c1": 5, "c2": 1}, "explain": True}),
        ("fold-in", {"known": {"c1": 5}, "attributes": {"club": "Drama club"}, "columns": ["c4"]}),
        ("similar", {"column": "c1", "include": ["title"]}),
    ):
        assert ask(reader, route=route, **body) == ask(writer, route=route, **body)


@pytest.mark.parametrize(("by", "figure"), [("value", "value"), ("relevance", "score")])
def test_probing_with_known_does_not_find_a_stored_value(reader, writer, by, figure):
    """Giving a pair the value that it has changes nothing, so two such guesses agree if both are right."""

    def agrees(client):
        answers = (ask(client, row="r1", by=by, known={column: OWN[column]}) for column in list(OWN)[:8])
        return len({round(answer["items"][0][figure], 6) for answer in answers}) == 1

    assert agrees(writer) and not agrees(reader)


@pytest.mark.parametrize(
    ("model", "by", "explain"),
    [("shop", "value", True), ("shop", "relevance", False), ("ease", "relevance", True)],
)
def test_a_row_is_answered_as_a_visitor_who_gives_its_estimates_and_not_its_values(
    reader, writer, model, by, explain
):
    def figures(client, **subject):
        items = ask(client, model, by=by, explain=explain, **subject)["items"]
        if by == "relevance":
            weights = [reason["weight"] for item in items for reason in item.get("because", [])]
            return [item["score"] for item in items] + weights
        one = ask(client, model, by=by, explain=True, candidates=["c95"], exclude_known=False, **subject)
        return [reason["weight"] for reason in one["items"][0]["because"]]

    estimates = ask(reader, model, "predict", rows=["r1"] * len(OWN), columns=list(OWN))["values"]
    truth, estimated = (
        figures(reader, known=OWN),
        figures(reader, known=dict(zip(OWN, estimates, strict=True))),
    )
    assert figures(writer, row="r1") == pytest.approx(truth, rel=0.02)
    assert figures(reader, row="r1") == pytest.approx(estimated, rel=1e-4) != truth


def test_a_read_key_lists_rows_by_value_since_their_relevance_tells_their_values(reader, writer):
    for route, body in ("recommend", {"column": "c1"}), ("similar", {"row": "r1"}):
        answer = ask(reader, route=route, **body)
        assert answer["items"] == ask(writer, route=route, by="value", **body)["items"]
        assert answer["warnings"][0]["code"] == "listed_by_value"
        assert reader.post(f"/v1/models/shop/{route}", json=body | {"by": "relevance"}).status_code == 403


def test_a_read_key_is_not_told_how_often_a_pair_occurred(reader, writer, name):
    clicks = [[row, column] for row, column, value in RATINGS for _ in range(int(value) - 2)]
    upload(writer, name, clicks)
    train(writer, name, ranking={"algorithm": "ease"})
    counts = {column: value - 2 for column, value in OWN.items() if value > 2}
    scores = [
        np.array([item["score"] for item in ask(client, name, **subject)["items"]])
        for client, subject in (
            (writer, {"row": "r1"}),
            (reader, {"known": counts}),
            (reader, {"row": "r1"}),
            (reader, {"known": dict.fromkeys(counts, 1)}),
        )
    ]
    assert scores[0] == pytest.approx(scores[1])
    assert scores[2] / scores[2][0] == pytest.approx(scores[3] / scores[3][0], rel=1e-3)


def test_a_read_key_learns_no_stored_order_time_or_action_and_still_follows_events(reader, writer, name):
    end = (log := journeys())[-1][3]
    twins = [["ann", column, "buy", end - 9 + k] for k, column in enumerate(["c3", "c3", "c20"])]
    twins += [["bo", column, "view", log[0][3] + k] for k, column in enumerate(["c20", "c3"])]
    writer.post(f"/v1/matrices?name={name}", content=log_csv(log + twins)).raise_for_status()
    train(writer, name, ranking={"algorithm": "sequence"})
    writer.put(f"/v1/models/{name}/follow", json={}).raise_for_status()
    for body in {}, {"exclude_known": False, "explain": True}, {"history": ["c9"]}:
        for client, is_hidden in (reader, True), (writer, False):
            ann, bo = (ask(client, name, row=row, **body) for row in ("ann", "bo"))
            assert (ann == bo) == is_hidden
    writer.post(f"/v1/matrices/{name}/events", json={"entries": [["bo", "c30", "buy"]]}).raise_for_status()
    assert ask(reader, name, row="bo")["items"][0]["id"] == "c31"


@pytest.mark.parametrize(
    ("route", "body"),
    [
        ("recommend", {"column": "c1", "include": ["age"]}),
        ("recommend", {"columns": ["c1"], "where": {"age": {"gte": 40}}}),
        ("similar", {"row": "r1", "include": ["club"]}),
        ("similar", {"rows": ["r1"], "where": {"club": "No such club"}}),
    ],
)
def test_the_attributes_of_rows_are_private(reader, writer, route, body):
    refused = reader.post(f"/v1/models/shop/{route}", json=body)
    assert (refused.status_code, refused.json()["code"]) == (403, "private_attribute")
    assert "public=true" in refused.json()["detail"]
    ask(writer, route=route, **body)


def test_the_levels_of_private_attributes_are_not_listed_or_confirmed(reader, writer):
    shown, hidden = (client.get("/v1/matrices/shop/attributes/rows") for client in (writer, reader))
    assert "Drama club" in shown.text and shown.json()["fields"][1]["max"] == 66
    assert [
        (each["name"], each["commonest"], each["min"], each["max"]) for each in hidden.json()["fields"]
    ] == [(name, [], None, None) for name in ("club", "age")]
    visitor = {"attributes": {"club": "No such club"}, "known": {"c1": 5}, "columns": ["c4"]}
    for client, is_told in (writer, True), (reader, False):
        assert ("unknown_level" in str(ask(client, route="fold-in", **visitor))) == is_told


def test_fold_in_cannot_be_matched_against_a_row_that_has_only_attributes(reader, writer, name):
    upload(writer, name, RATINGS)
    describe(writer, name, PEOPLE | {"newcomer": PEOPLE["r1"]})
    train(writer, name, **QUICK)
    guess = {"attributes": PEOPLE["r1"], "columns": ["c4"]}
    assert ask(writer, name, "fold-in", **guess)["values"] == pytest.approx(
        ask(reader, name, "predict", rows=["newcomer"], columns=["c4"])["values"]
    )
    assert reader.post(f"/v1/models/{name}/fold-in", json=guess).status_code == 403


def test_a_public_field_stays_so_in_appends_removals_versions_and_exports(reader, writer, name):
    upload(writer, name, RATINGS)
    describe(writer, name, PEOPLE)
    describe(writer, name, {row: {"nickname": row.upper()} for row in PEOPLE}, "POST", public=True)
    describe(writer, name, {"r1": {"nickname": "One", "age": 30, "phone": "555 0100"}}, "POST")
    writer.post(f"/v1/matrices/{name}/remove", json={"whole_rows": ["r2"]}).raise_for_status()
    fields = reader.get(f"/v1/matrices/{name}/attributes/rows").json()["fields"]
    assert [field["name"] for field in fields if field.get("public")] == ["nickname"]
    train(writer, name, **QUICK)
    exported = writer.get(f"/v1/models/{name}/export").content
    writer.post(f"/v1/models/{name}-copy/import", content=exported).raise_for_status()
    for model in (name, f"{name}-copy"):
        assert [readable(reader, model, field) for field in ("nickname", "age", "phone")] == [
            True,
            False,
            False,
        ]

    writer.put(f"/v1/models/{name}/follow", json={}).raise_for_status()
    assert readable(reader, name, "nickname")
    describe(writer, name, {"r1": {"nickname": "Uno"}}, "POST", public=False)
    assert not readable(reader, name, "nickname")
    describe(writer, name, PEOPLE, public=True)
    assert readable(reader, name, "age")
    describe(writer, name, PEOPLE)
    assert not readable(reader, name, "age")


def test_one_line_cannot_publish_a_private_field_and_columns_cannot_be_private(writer):
    for side, public, line in ("rows", True, {"r1": {"age": 30}}), ("columns", False, {"c1": {"title": "A"}}):
        refused = writer.post(f"/v1/matrices/shop/attributes/{side}", json=line, params={"public": public})
        assert refused.status_code == 422 and "public" in refused.json()["detail"]


def test_warnings_quote_no_entry_or_attribute_to_a_read_key(reader, writer, name):
    upload(writer, name, [*RATINGS, ["r1", "wild", 987654], ["r2", "WILD", 3]])
    describe(writer, name, PEOPLE | {"r1": {"club": "Drama club", "age": "wild"}})
    job = train(writer, name, **QUICK)
    matrix = f"/v1/matrices/{name}"
    for path in (matrix, f"{matrix}/revisions", f"{matrix}/attributes/rows", f"/v1/jobs/{job['id']}"):
        assert "wild" in writer.get(path).text and "wild" not in reader.get(path).raise_for_status().text
    for path in (
        "/v1/matrices",
        "/v1/jobs",
        f"/v1/jobs/{job['id']}/history",
        f"/v1/models/{name}/versions/1",
    ):
        assert "wild" not in reader.get(path).raise_for_status().text


def test_two_fingerprints_do_not_tell_a_read_key_the_entry_between_them(reader, writer, name):
    upload(writer, name, [["ann", "m1", 1]])
    writer.post(f"/v1/matrices/{name}/entries", json={"entries": [["bo", "m2", 4]]}).raise_for_status()
    writer.post(f"/v1/matrices/{name}/revert", json={"revision": 1}).raise_for_status()
    guess = mix(mix(mix(hash_ids(["bo"])) + hash_ids(["m2"])) + np.float32([4]).view(np.uint32)).item()
    for client, is_confirmed in (writer, True), (reader, False):
        first, second, third = (
            int(client.get(f"/v1/matrices/{name}?revision={n}").json()["fingerprint"], 16) for n in (1, 2, 3)
        )
        assert first == third and ((second - first) % 2**64 == guess) == is_confirmed


def begin_fill(server, table, length):
    connection = http.client.HTTPConnection("127.0.0.1", server.port, timeout=60)
    headers = {"Authorization": server.reader.headers["Authorization"], "Content-Length": length}
    connection.request("POST", "/v1/models/shop/fill", table, headers)
    return closing(connection)


def test_fills_by_read_keys_take_no_upload_slot_from_writers(shop, writer, name):
    slots = Settings().max_concurrent_uploads
    with ExitStack() as stack:
        fills = [stack.enter_context(begin_fill(shop, b"", 1000)) for _ in range(slots + 1)]
        [refused] = select.select([fill.sock for fill in fills], [], [], 30)[0]
        assert refused.recv(12) == b"HTTP/1.1 429"
        upload(writer, name)


def test_fills_by_read_keys_leave_a_child_process_for_writers_downloads(shop, writer):
    # Each line is a fold-in, so a fill goes on until its client leaves.
    table = b"c1,c2\n" + b"4,\n" * 2_000_000

    def answers_meanwhile():
        with ExitStack() as stack:
            fills = [
                stack.enter_context(begin_fill(shop, table, len(table))) for _ in range(DOWNLOADS_AT_ONCE)
            ]
            for _ in range(3):
                writer.get("/v1/models/shop/export").raise_for_status()
            return [own.recv(12) for own in select.select([fill.sock for fill in fills], [], [], 0)[0]]

    # Fills that an earlier test left keep their slots until the server sees that they have gone.
    tries = (answers_meanwhile() for _ in range(5))
    assert next(own for own in tries if b"HTTP/1.1 429" not in own) == []
