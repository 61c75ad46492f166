"""After the documented steps, an id is nowhere in the stored data."""

import random
import re
import uuid
from pathlib import Path

import pytest
from sqlalchemy import MetaData, select

from app.matrices.revisions.stored import StoredMatrix
from app.models import catalog
from app.storage.database import Database
from core.ids import hash_id
from tests.core.test_times import timed_entries
from tests.support.api import finish, synthetic_entries, train, upload
from tests.support.jobs import QUICK, succeed
from tests.support.processes import wait_until


def traces(server, text):
    """The tables, and on SQLite the files, that hold the id or its hash."""
    needles = (text.encode(), hash_id(text).to_bytes(8, "little"))
    everything, contents = MetaData(), {}
    with server.database.read() as connection:
        everything.reflect(connection)
        for table in everything.tables.values():
            cells = [cell for row in connection.execute(select(table)) for cell in row]
            contents[table.name] = b"".join(c if isinstance(c, bytes) else str(c).encode() for c in cells)
    if not server.database.is_postgres:
        # Closing a file drops this process's locks on it, so SQLite must not have it open meanwhile.
        server.database.close()
        file = Path(server.database.engine.url.database)
        contents |= {path.name: path.read_bytes() for path in file.parent.glob(f"{file.name}*")}
    return [place for place, content in contents.items() if any(needle in content for needle in needles)]


def erase(client, name, side, person):
    """Erase step by step, without the job. Gives the update's result."""
    matrix, model = f"/v1/matrices/{name}", f"/v1/models/{name}"
    newest = client.post(f"{matrix}/remove", json={f"whole_{side}s": [person]}).json()["revision"]
    result = succeed(client, f"models/{name}/update", promote=True)
    for version in client.get(f"{model}/versions").json()["items"]:
        if version["revision"] < newest:
            assert client.delete(f"{model}/versions/{version['version']}").status_code == 204
    for revision in client.get(f"{matrix}/revisions").json()["items"][:-1]:
        assert client.delete(f"{matrix}/revisions/{revision['revision']}").status_code == 204
    return result


@pytest.mark.parametrize("side", ["row", "column"])
def test_a_person_can_be_erased(server, client, name, side):
    person = f"person-{uuid.uuid4().hex}"
    matrix, model = f"/v1/matrices/{name}", f"/v1/models/{name}"
    theirs = [[person, f"c{k}", 2] if side == "row" else [f"r{k}", person, 2] for k in range(20)]
    alike = [person.upper(), "c1", 2] if side == "row" else ["r1", person.upper(), 2]
    warnings = upload(client, name, [*synthetic_entries(), *theirs[:15], alike])["warnings"]
    assert any(each["code"] == "similar_ids" and person in each["detail"] for each in warnings)
    train(client, name, regularization=0.05, factors=2, refine={})
    client.post(f"{matrix}/entries", json={"entries": theirs[10:]}, headers={"Idempotency-Key": name})
    finish(client, client.post(f"{model}/update"))
    assert "chunks" in traces(server, person)
    result = erase(client, name, side, person)
    # A reader can put off the emptying of SQLite's log until the next periodic sweep.
    wait_until(lambda: not traces(server, person), pause=1)
    assert person not in server.log()
    pair = {"row": "r1", "column": "c1"} | {side: person}
    answer = client.get(f"{model}/predict", params=pair).json()
    assert (answer["version"], answer["basis"].endswith("_bias")) == (result["version"], True)


def test_a_deleted_matrix_stays_only_as_long_as_a_version_needs_it(server, client, name):
    person = f"person-{uuid.uuid4().hex}"
    upload(client, name, [*synthetic_entries(), [person, "c1", 2]])
    train(client, name, regularization=0.05, factors=2)
    assert client.delete(f"/v1/matrices/{name}").status_code == 204
    items = client.post(f"/v1/models/{name}/recommend", json={"row": person, "n": 99}).json()["items"]
    assert {item["id"] for item in items} == {f"c{k}" for k in range(20)} - {"c1"}
    assert client.delete(f"/v1/models/{name}").status_code == 204
    wait_until(lambda: not traces(server, person), pause=1)


@pytest.mark.parametrize("side, also_trained_on", [("row", True), ("column", False)])
def test_a_person_is_erased_from_held_out_matrices_that_have_been_deleted(
    server, client, name, side, also_trained_on
):
    person = f"person-{uuid.uuid4().hex}"
    theirs = [[person, f"c{k}", 2] if side == "row" else [f"r{k}", person, 2] for k in range(9)]
    others = synthetic_entries()
    held_out = others[::7]
    upload(client, name, [each for each in others if each not in held_out] + theirs[:3] * also_trained_on)
    timed = [[*each, 1_600_000_000 + k] for k, each in enumerate(held_out + theirs[3:6])]
    lines = "row,column,value,time\n" + "".join(",".join(map(str, each)) + "\n" for each in timed)
    client.post("/v1/matrices", params={"name": f"{name}-validation"}, content=lines).raise_for_status()
    upload(client, f"{name}-test", theirs[6:])
    split = {part: {"matrix": f"{name}-{part}"} for part in ("validation", "test")}
    train(client, name, **QUICK, split=split)
    for part in split:
        assert client.delete(f"/v1/matrices/{name}-{part}").status_code == 204

    erased = erase(client, name, side, person)
    wait_until(lambda: not traces(server, person), pause=1)
    for result in erased, succeed(client, f"models/{name}/update"):
        assert {part: errors["entries"] for part, errors in result["metrics"].items()} == {
            "validation": len(held_out)
        }
    with server.database.read() as connection:
        kept = catalog.find_version(connection, name, erased["version"]).validation_revision_id
    narrowed = timed_entries(StoredMatrix.open(server.database, kept))
    assert {pair: time for pair, (_, time) in narrowed.items()} == {
        (row, column): time * 1000 for row, column, _, time in timed[: len(held_out)]
    }


def test_copies_that_sqlite_left_when_it_moved_rows_are_erased(sqlite_url):
    database, draw = Database(sqlite_url), random.Random(0)
    rows = [(k, b"person-%05d" % k + bytes(draw.randrange(2000))) for k in range(2000)]
    gone = draw.sample(range(2000), 1500)
    with database.write() as connection:
        connection.exec_driver_sql("CREATE TABLE people (id INTEGER PRIMARY KEY, data BLOB)")
        connection.exec_driver_sql("INSERT INTO people VALUES (?, ?)", rows)
        connection.exec_driver_sql("DELETE FROM people WHERE id = ?", [(k,) for k in gone])
    database.has_erased = True
    database.erase_stray_copies()
    database.close()
    found = re.findall(rb"person-(\d{5})", Path(database.engine.url.database).read_bytes())
    assert set(map(int, found)) == set(range(2000)) - set(gone)
