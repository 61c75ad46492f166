import json
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.errors import Problem
from app.http.bodies import parse_json
from app.http.conventions import clean_id, clean_ids
from app.settings import Settings
from tests.support.api import finish, upload
from tests.support.processes import wait_until

pytestmark = pytest.mark.release_on_postgres

ENTRIES = {"entries": [["a", "x", 1], ["b", "y", 2]]}


def problem_of(response, status):
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    problem = response.json()
    assert problem["status"] == status and problem["title"]
    return problem


def test_an_unknown_route_or_method_is_a_problem(sqlite_client):
    assert problem_of(sqlite_client.get("/v1/matrixes"), 404)["code"] == "route_not_found"
    refused = sqlite_client.patch("/v1/matrices")
    assert problem_of(refused, 405)["code"] == "method_not_allowed"
    assert refused.headers["allow"] == "GET, POST"
    assert sqlite_client.post("/health/live").headers["allow"] == "GET, HEAD"


def test_a_probe_may_use_head_and_add_a_query(sqlite_client):
    probed = sqlite_client.head("/health/ready?from=monitor")
    assert (probed.status_code, probed.content) == (200, b"")


@pytest.mark.parametrize(
    ("target", "named"),
    [
        ("/v1/matrices?limt=3", "Unknown query parameter 'limt'. Did you mean 'limit'?"),
        ("/v1/matrices?limit=3&limit=4", "'limit' is given twice"),
        ("/v1/matrices?cursor=abc", "cursor"),
        ("/v1/matrices/a?name=b", "Unknown query parameter 'name'"),
        ("/v1/models/a/predict?row=1&column=2&clamp=false", "'clamp'"),
        ("/v1/models/a/predict?row=1&row=3&column=2", "'row' is given twice"),
        ("/v1/models/a/predict?row=%E9&column=2", "UTF-8"),
        ("/v1/matrices/a%00b", "name"),
    ],
)
def test_a_wrong_query_or_name_is_refused_and_named(sqlite_client, target, named):
    assert named in problem_of(sqlite_client.get(target), 422)["detail"]


def test_a_parameter_that_is_a_list_may_repeat(sqlite_client, name):
    created = sqlite_client.post(
        f"/v1/matrices?name={name}&missing=99&missing=-1",
        content="row,column,value\na,x,1\na,y,99\nb,x,-1\nb,y,2\n",
    )
    assert (created.status_code, created.json()["entries"]) == (201, 2)


@pytest.mark.parametrize(
    ("body", "named"),
    [
        (b'{"factrs": 3}', "factrs: unknown field"),
        (b'{"factors": true}', "factors"),
        (b'{"factors": "3"}', "factors"),
        (b'{"regularization": NaN}', "not valid JSON"),
        (b'{"regularization": 1e999}', "not valid JSON"),
        (b'{"model": "\\ud800"}', "not valid JSON"),
        (b'{"model": "\xff"}', "not valid JSON"),
        (b'{"seed": ' + b"9" * 5000 + b"}", "not valid JSON"),
        (b'{\n"factors": 3,,}', "line 2"),
        (b"[]", "body"),
    ],
    ids=range(10),
)
def test_a_wrong_body_is_a_422_that_names_the_cause(sqlite_client, body, named):
    assert named in problem_of(sqlite_client.post("/v1/matrices/any/train", content=body), 422)["detail"]


def test_json_is_read_whatever_it_is_labelled(sqlite_client, name):
    upload(sqlite_client, name)
    reverted = sqlite_client.post(
        f"/v1/matrices/{name}/revert",
        content=b'\xef\xbb\xbf{"revision": 1}',
        headers={"Content-Type": "application/x-www-form-urlencoded"},
    )
    assert reverted.json()["revision"] == 2


def test_ids_are_trimmed_composed_text():
    given_ids = [196, "007", " a ", "e\u0301", -3]
    cleaned = ["196", "007", "a", "\u00e9", "-3"]
    assert list(map(clean_id, given_ids)) == clean_ids(given_ids, "rows", Settings()) == cleaned
    for wrong in True, 1.0, None, " ", "\ud800", [1]:
        with pytest.raises(Problem, match=r"rows\[1\]"):
            clean_ids([1, wrong], "rows", Settings())


def depth_of(value):
    children = list(value.values()) if isinstance(value, dict) else value
    return 1 + max(map(depth_of, children), default=0) if isinstance(value, dict | list) else 0


TRICKY_TEXT = st.text('[]{}"\\a', max_size=6)
SHALLOW = Settings(max_json_depth=2)


@settings(derandomize=True, database=None, deadline=None)
@given(
    st.recursive(
        TRICKY_TEXT, lambda inner: st.lists(inner) | st.dictionaries(TRICKY_TEXT, inner), max_leaves=8
    )
)
def test_nesting_is_counted_from_structure_and_not_from_strings(value):
    body = json.dumps(value).encode()
    if depth_of(value) <= 2:
        assert parse_json(body, SHALLOW) == value
    else:
        with pytest.raises(Problem, match="A2BAS_MAX_JSON_DEPTH"):
            parse_json(body, SHALLOW)


def test_pages_hold_every_item_once(client, name):
    upload(client, name, ENTRIES["entries"])
    for _ in range(4):
        client.post(f"/v1/matrices/{name}/revert", json={"revision": 1}).raise_for_status()
    pages, query = [], {"limit": 2}
    while query.get("cursor", "") is not None:
        page = client.get(f"/v1/matrices/{name}/revisions", params=query).json()
        pages.append([item["revision"] for item in page["items"]])
        query["cursor"] = page["next"]
    assert pages == [[1, 2], [3, 4], [5]]


def test_an_upload_an_append_and_a_job_sent_many_times_at_once_each_happen_once(client, name):
    def send(path, key, body):
        def once(_):
            return client.post(path, json=body, headers={"Idempotency-Key": f"{name}-{key}"})

        with ThreadPoolExecutor(3) as pool:
            return [answer.raise_for_status() for answer in pool.map(once, range(3))]

    assert {answer.json()["revision"] for answer in send(f"/v1/matrices?name={name}", 1, ENTRIES)} == {1}
    appends = send(f"/v1/matrices/{name}/entries", 2, {"entries": [["c", "x", 3]]})
    assert {(answer.json()["revision"], answer.json()["added"]) for answer in appends} == {(2, 1)}
    jobs = send(f"/v1/matrices/{name}/train", 3, {"max_epochs": 2, "regularization": 0.1})
    assert len({answer.json()["id"] for answer in jobs}) == 1
    assert finish(client, jobs[0])["result"]["version"] == 1

    reused = client.post(f"/v1/matrices/{name}/train", json={}, headers={"Idempotency-Key": f"{name}-3"})
    assert problem_of(reused, 422)["code"] == "idempotency_key_reused"


def test_a_request_is_logged_under_its_id_without_row_or_column_ids(sqlite_server, name):
    client = sqlite_server.client
    made = {
        client.get("/health/live", headers={"X-Request-ID": "a b"}).headers["x-request-id"] for _ in range(2)
    }
    assert len(made) == 2 and "a b" not in made
    answer = client.get("/v1/models/none/predict?row=private-person&column=1", headers={"X-Request-ID": name})
    assert answer.headers["x-request-id"] == name
    wait_until(lambda: name in sqlite_server.log())
    (line,) = [json.loads(line) for line in sqlite_server.log().splitlines() if name in line]
    assert (line["method"], line["path"], line["status"]) == ("GET", "/v1/models/none/predict", 404)
    assert "private-person" not in sqlite_server.log()
