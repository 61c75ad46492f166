"""The attribute routes, and how attributes reach jobs and leave the database."""

import io
import json
import uuid
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.matrices.test_erasure import erase, traces
from tests.support.api import train, upload
from tests.support.jobs import ENDLESS, QUICK, cancel, ended, poll, start, succeed
from tests.support.processes import wait_until

pytestmark = pytest.mark.release_on_postgres

FILMS = "movieId,title,year,genres\n" + "".join(
    f'c{k},"Film, part {k}",{1980 + k},{"Comedy|Drama" if k % 2 else "Drama"}\n' for k in range(2, 23)
)


@pytest.fixture
def path(client, name):
    upload(client, name)
    return f"/v1/matrices/{name}/attributes/columns"


def sent(response):
    assert response.status_code == 200, response.text
    return response.json()


def records(client, path):
    lines = map(json.loads, client.get(path, params={"format": "jsonl"}).text.splitlines())
    return {line.pop("id"): line for line in lines}


def stored_fields(client, name):
    """The names of the attributes that the live version holds, by side."""
    export = np.load(io.BytesIO(client.get(f"/v1/models/{name}/export").content))
    outlines = json.loads(export["manifest"].tobytes()).get("attributes", {})
    return {side: [field["name"] for field in outline] for side, outline in outlines.items()}


def test_attributes_are_described_matched_and_deleted(client, name, path):
    assert client.get(path).json()["code"] == "attributes_not_found"
    answer = sent(client.put(path, content=FILMS))
    assert answer == client.get(path).json()
    assert [answer[key] for key in ("ids", "matched", "unmatched", "without_attributes")] == [21, 18, 3, 2]
    title, year, genres = answer["fields"]
    assert (title["kind"], title["commonest"]) == ("label", [])
    assert (year["kind"], year["min"], year["max"]) == ("number", 1982, 2002)
    assert (genres["kind"], genres["commonest"]) == ("tags", ["Drama", "Comedy"])
    assert answer["warnings"] == []

    client.post(f"/v1/matrices/{name}/entries", json={"entries": [["r1", "c22", 3]]})
    assert client.get(path).json()["matched"] == 19
    assert client.get(path.replace("columns", "rows")).status_code == 404
    assert [client.delete(path).status_code for _ in range(2)] == [204, 404]
    assert client.put(path.replace(name, "absent"), content=FILMS).json()["code"] == "matrix_not_found"


def test_a_post_overwrites_only_the_cells_that_it_gives(client, path):
    client.put(path, content=FILMS)
    answer = sent(client.post(path, content="id,genres,year,studio\nc2,Horror,,x\nnew,Drama,2020,x\n"))
    assert (answer["added"], answer["overwritten"], answer["ids"]) == (1, 1, 22)
    sent(client.post(path, json={"id": "c4", "title": 1917}))
    now = records(client, path)
    assert now["c2"] == {"title": "Film, part 2", "year": None, "genres": ["Horror"], "studio": "x"}
    assert now["c3"] == {"title": "Film, part 3", "year": 1983, "genres": ["Comedy", "Drama"], "studio": None}
    assert now["new"] == {"title": None, "year": 2020, "genres": ["Drama"], "studio": "x"}
    assert now["c4"]["title"] == "1917"

    refusal = client.post(path, content="id,year\nc2,1990\nc3,soon\n").json()
    assert (refusal["code"], refusal["line"]) == ("bad_value", 3)
    assert client.post(path, content="id,genres:label\nc2,x\n").json()["code"] == "kind_mismatch"
    assert client.post(path, content="c2,Up,2009,Drama\n").json()["code"] == "unnamed_fields"
    assert records(client, path) == now
    assert sent(client.put(path, content="id,year\nc2,1990\n"))["ids"] == 1


@pytest.mark.parametrize("format", ["csv", "parquet", "jsonl"])
def test_a_download_uploads_again_to_the_same_attributes(sqlite_client, name, format):
    client, path = sqlite_client, f"/v1/matrices/{name}/attributes/columns"
    upload(client, name)
    file = """film;id;price;day;tags;code
c1;=1+1;-1,5;31.12.1999;a|b;1
-x;"a;""b";1.234,1;;;2
007;'q;;1.2.2003;b;2
"""
    first = sent(client.put(path, content=file, params={"id_field": "film", "kinds": "code:category"}))
    download = client.get(path, params={"format": format}).content
    assert b"\n-x" not in download and b",=1" not in download
    assert sent(client.put(path, content=download))["fields"] == first["fields"]
    assert client.get(path, params={"format": format}).content == download


def test_a_repeated_request_gets_its_first_answer_and_changes_nothing(client, name, path):
    def post(content):
        return client.post(path, content=content, headers={"Idempotency-Key": name})

    first = sent(post(FILMS))
    assert post(FILMS).json() == first
    client.put(path, content="id,year\nc2,1990\n")
    assert (post(FILMS).json()["added"], client.get(path).json()["ids"]) == (21, 1)
    assert post("id,year\nc2,1\n").json()["code"] == "idempotency_key_reused"


def test_a_job_gets_the_attributes_that_it_was_queued_with_and_then_they_go(server, client, name, path):
    first, second = (f"note-{uuid.uuid4().hex}" for _ in range(2))
    client.put(path, content=f"id,year,note\nc1,1990,{first}\n")
    ahead = start(client, f"matrices/{name}/train", **ENDLESS)
    queued = start(client, f"matrices/{name}/train", **QUICK)
    client.put(path, content=f"id,studio\nc1,{second}\n")
    client.put(path.replace("columns", "rows"), content="id,age\nr1,20\nr2,30\n")
    assert poll(client, queued)["state"] == "queued"
    cancel(client, ahead)
    assert ended(client, queued)["state"] == "succeeded"
    assert stored_fields(client, name) == {"columns": ["year", "note"]}

    assert succeed(client, f"models/{name}/update")["promoted"]
    assert stored_fields(client, name) == {"rows": ["age"], "columns": ["studio"]}
    client.delete(f"/v1/models/{name}")
    client.delete(f"/v1/matrices/{name}")
    wait_until(lambda: not traces(server, first) and not traces(server, second), pause=1)


def test_erasing_a_person_erases_their_attributes_even_with_no_entries(server, client, name):
    person, secret = f"person-{uuid.uuid4().hex}", f"town-{uuid.uuid4().hex}"
    path = f"/v1/matrices/{name}/attributes/rows"
    upload(client, name)
    people = f"user,town\n{person},x\n{person},{secret}\n" + "".join(f"r{k},t{k % 2}\n" for k in range(30))
    answer = sent(client.put(path, content=people, headers={"Idempotency-Key": name}))
    assert person in str(answer) and secret in str(answer)
    train(client, name, **QUICK)
    erase(client, name, "row", person)
    assert client.get(f"/v1/matrices/{name}").json()["warnings"] == []
    assert set(records(client, path)) == {f"r{k}" for k in range(30)}
    wait_until(lambda: not traces(server, person) and not traces(server, secret), pause=1)


def test_a_removal_erases_warnings_that_quote_a_skipped_line(client, name, path):
    answer = client.put(path, content="id,year\nc1,1990\nc2,19,91\nc3,1992\n", params={"on_bad_line": "skip"})
    assert "c2,19,91" in answer.text
    client.post(f"/v1/matrices/{name}/remove", json={"whole_columns": ["c2"]})
    assert (client.get(path).json()["ids"], client.get(path).json()["warnings"]) == (2, [])


def test_a_refused_removal_keeps_the_attributes_and_the_last_id_takes_them_along(client, name, path):
    client.put(path, content="id,year\nc1,1990\n")
    everything = {"whole_columns": [f"c{k}" for k in range(20)]}
    assert client.post(f"/v1/matrices/{name}/remove", json=everything).json()["code"] == "nothing_left"
    assert records(client, path) == {"c1": {"year": 1990}}
    client.post(f"/v1/matrices/{name}/remove", json={"whole_columns": ["c1"]})
    assert client.get(path).status_code == 404


def test_changes_through_two_servers_at_once_all_land(postgres_server, start_server, name):
    clients = [postgres_server.client, start_server(postgres_server.database_url, "--job-workers", 0).client]
    path = f"/v1/matrices/{name}/attributes/columns"
    upload(clients[0], name)
    clients[0].put(path, content=FILMS)

    def change(k):
        if k % 3:
            return sent(clients[k % 2].post(path, content=f"id,year\nnew{k},{k}\n"))
        return sent(clients[k % 2].post(f"/v1/matrices/{name}/remove", json={"whole_columns": [f"c{k}"]}))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(change, range(3, 12)))
    expected = {f"c{k}" for k in range(2, 23)} - {"c3", "c6", "c9"} | {
        f"new{k}" for k in (4, 5, 7, 8, 10, 11)
    }
    assert set(records(clients[0], path)) == expected
