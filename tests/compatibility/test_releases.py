"""What each release stored still opens, and what it promised still stands. make_fixtures.py records both."""

import copy
import csv
import gzip
import io
import json
import os
import sys
from datetime import datetime
from importlib.metadata import version

import numpy as np
import pytest

from tests.compatibility.make_fixtures import (
    EXPORTS,
    FIXTURES,
    LOG,
    LOG_EVENTS,
    LOGGED,
    MODEL,
    RANKER_QUESTIONS,
    current_answer,
    main,
)
from tests.support.api import finish
from tests.support.processes import Server
from tests.support.restore import restore

RELEASES = pytest.mark.parametrize("release", sorted(FIXTURES.iterdir()), ids=lambda folder: folder.name)


def read_json(file):
    return json.loads(file.read_text(encoding="utf-8"))


def assert_still_holds(old, new, place):
    """Fields may have been added. Floats may differ as they do from one CPU to another."""
    if isinstance(old, dict):
        for field, value in old.items():
            assert field in new, f"{place}.{field} has gone"
            assert_still_holds(value, new[field], f"{place}.{field}")
    elif isinstance(old, list):
        assert len(new) == len(old), place
        for position, pair in enumerate(zip(old, new, strict=True)):
            assert_still_holds(*pair, f"{place}[{position}]")
    else:
        assert new == (pytest.approx(old, rel=1e-4, abs=1e-5) if isinstance(old, float) else old), place


def test_this_release_has_its_fixtures():
    assert (FIXTURES / version("a2bas")).is_dir()


def test_a_set_of_fixtures_is_never_overwritten(tmp_path):
    with pytest.raises(SystemExit, match="never overwritten"):
        main(tmp_path)


@RELEASES
def test_an_old_database_answers_as_it_did_and_goes_on_learning(release, database_url, tmp_path, start_app):
    kind = "sqlite" if database_url.startswith("sqlite") else "postgres"
    (tmp_path / "backup").write_bytes(gzip.decompress((release / f"{kind}.backup.gz").read_bytes()))
    restore(tmp_path / "backup", database_url)
    client = start_app(database_url).client
    for recorded in read_json(release / f"{kind}-answers.json"):
        method, path, body = recorded["request"]
        assert_still_holds(recorded["answer"], current_answer(client, method, path, body), path)

    take_timed_appends(client)
    if (release / "export-clicked.npz").exists():
        take_typed_events(client)
    if (release / "export-logged.npz").exists():
        go_on_with_the_log(client)
    client.post("/v1/matrices/synthetic/events", json={"entries": [["live", "c1", 2]]}).raise_for_status()
    client.post("/v1/matrices/synthetic/entries", json={"entries": [["new", "c1", 2]]}).raise_for_status()
    job = finish(client, client.post(f"{MODEL}/update", json={"version": 1, "promote": True}))
    assert job["state"] == "succeeded", job
    assert client.get(f"{MODEL}/predict?row=new&column=c2").json()["basis"] == "factors"
    assert client.get(f"{MODEL}/predict?row=live&column=c2").json()["basis"] == "factors"

    for model in RANKER_QUESTIONS:
        if (release / f"export-{model}.npz").exists():
            entry = ["new", "g0-1", 5] if model == "rated" else ["new", "g0-1"]
            client.post(f"/v1/matrices/{model}/entries", json={"entries": [entry]}).raise_for_status()
            job = finish(client, client.post(f"/v1/models/{model}/update", json={"promote": True}))
            assert job["state"] == "succeeded", job
            assert (
                client.post(f"/v1/models/{model}/recommend", json={"row": "new"}).json()["basis"] == "ranker"
            )


def take_timed_appends(client):
    """The first append works the summary out from all the entries, and the second from its own."""
    path = "/v1/matrices/synthetic/entries"
    for day in (2, 1):
        lines = f"row,column,value,time\ntimed,c{day},3,2024-05-0{day}\n"
        matrix = client.post(path, content=lines).raise_for_status().json()
    assert matrix["times"] == {"first": "2024-05-01T00:00:00Z", "last": "2024-05-02T00:00:00Z"}
    again = client.post("/v1/matrices", content=client.get(f"{path}?times=true").content).json()
    for field in ("rows", "columns", "entries", "values", "times", "distribution", "fingerprint"):
        assert_still_holds(again[field], matrix[field], field)


def take_typed_events(client):
    """Each stored entry is its pair's first observation, with its whole count."""
    path = "/v1/matrices/clicked"
    before, (_, *lines) = client.get(path).json(), client.get(f"{path}/entries").text.splitlines()
    row, column, count, *_ = next(line.split(",") for line in lines if line.split(",")[2] == "2")
    client.post(f"{path}/events", json={"entries": [[row, column, "buy", "2024-05-01"]]}).raise_for_status()
    after, observed = client.get(path).json(), client.get(f"{path}/entries?observations=true").text
    assert (after["observations"], after["actions"]) == (before["entries"] + 1, {"buy": 1})
    assert f"{row},{column},{count},,,\n{row},{column},1,2024-05-01T00:00:00.000Z,buy," in observed


def go_on_with_the_log(client):
    """The log has every observation that it was sent, and its sequence ranker can be updated."""
    path, last = "/v1/matrices/logged", LOG[-1][3] + 9
    events = [["newcomer", "c9", "buy", last], ["newcomer", "c3", "buy", last + 1]]
    client.post(f"{path}/events", json={"entries": events}).raise_for_status()
    _, *lines = csv.reader(client.get(f"{path}/entries?observations=true").text.splitlines())
    stored = [
        [row, column, action, datetime.fromisoformat(at).timestamp()]
        for row, column, _, at, action, *_ in lines
    ]
    assert sorted(stored) == sorted(LOG + LOG_EVENTS + events)
    job = finish(client, client.post(f"{LOGGED}/update", json={"promote": True}))
    assert job["state"] == "succeeded" and job["result"]["ranking"]["with_repeats"], job
    answer = current_answer(client, "POST", f"{LOGGED}/recommend", {"row": "newcomer"})
    assert (answer["version"], answer["basis"], answer["items"][0]["id"]) == (2, "ranker", "c4")


# Python runs this first in the server, and in each of its children.
GAIN_A_FIELD = """
from dataclasses import make_dataclass
from core import recipe

added = [("gained", int, recipe.setting(3, "A field of a later release."))]
recipe.RefineRecipe = make_dataclass("RefineRecipe", added, bases=(recipe.RefineRecipe,), frozen=True)
"""


@RELEASES
@pytest.mark.release
def test_an_old_refined_version_is_updated_after_the_recipe_has_gained_a_field(release, sqlite_url, tmp_path):
    (tmp_path / "backup").write_bytes(gzip.decompress((release / "sqlite.backup.gz").read_bytes()))
    restore(tmp_path / "backup", sqlite_url)
    (tmp_path / "sitecustomize.py").write_text(GAIN_A_FIELD)
    server = Server(sqlite_url)
    server.environment["PYTHONPATH"] = os.pathsep.join([str(tmp_path), *sys.path])
    with server:
        client = server.client
        client.post("/v1/matrices/synthetic/entries", json={"entries": [["new", "c1", 2]]}).raise_for_status()
        job = finish(client, client.post(f"{MODEL}/update", json={"version": 3, "promote": True}))
        assert job["state"] == "succeeded", job
        manifest = json.loads(
            np.load(io.BytesIO(client.get(f"{MODEL}/export").content))["manifest"].tobytes()
        )
    recipes = manifest["trace"]["lineage"]["refinements"]
    assert {(recipe["algorithm"], recipe["gained"]) for recipe in recipes} == {("a2bas", 3), ("bayes", 3)}


@pytest.mark.parametrize(
    "export", sorted(FIXTURES.glob("*/*.npz")), ids=lambda file: f"{file.parent.name}-{file.stem}"
)
def test_an_old_export_imports_and_answers_as_it_did(export, sqlite_client, name):
    sqlite_client.post(f"/v1/models/{name}/import", content=export.read_bytes()).raise_for_status()
    model, _ = EXPORTS[export.stem]
    for recorded in read_json(export.with_name(f"{export.stem}-answers.json")):
        method, path, body = recorded["request"]
        answer = sqlite_client.request(method, path.replace(model, f"/v1/models/{name}"), json=body).json()
        renamed = {"model": name, "version": 1} if "model" in recorded["answer"] else {}
        assert_still_holds(recorded["answer"] | renamed, answer, path)


def names_in(schema, document, place, inside=()):
    """Every field and choice that a schema offers, by its place. Schemas themselves may be renamed."""
    if "$ref" in schema and schema["$ref"] not in inside:
        target = document["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
        yield from names_in(target, document, place, (*inside, schema["$ref"]))
    for choice in schema.get("enum", [schema["const"]] if "const" in schema else []):
        yield f"{place}={choice}"
    for field, inner in schema.get("properties", {}).items():
        yield f"{place}.{field}"
        yield from names_in(inner, document, f"{place}.{field}", inside)
    for keyword in "anyOf", "oneOf", "allOf", "prefixItems":
        for inner in schema.get(keyword, []):
            yield from names_in(inner, document, place, inside)
    for keyword in "items", "additionalProperties":
        if isinstance(schema.get(keyword), dict):
            yield from names_in(schema[keyword], document, f"{place}[]", inside)


def promises_of(document):
    promises = set()
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            route = f"{method.upper()} {path}"
            schemas = {f"{route} ?{each['name']}": each["schema"] for each in operation.get("parameters", [])}
            for part, message in {"body": operation.get("requestBody", {}), **operation["responses"]}.items():
                for media_type, content in message.get("content", {}).items():
                    schemas[f"{route} {part} {media_type}"] = content.get("schema", {})
            promises |= {route, *schemas}
            for place, schema in schemas.items():
                promises.update(names_in(schema, document, place))
    return promises


@RELEASES
def test_no_route_parameter_field_or_choice_has_gone(release, sqlite_client):
    current = sqlite_client.get("/openapi.json").json()
    assert sorted(promises_of(read_json(release / "openapi.json")) - promises_of(current)) == []


def test_a_route_or_field_that_goes_is_noticed(sqlite_client):
    current = sqlite_client.get("/openapi.json").json()
    poorer = copy.deepcopy(current)
    del (
        poorer["paths"]["/health/live"],
        poorer["components"]["schemas"]["Readiness"]["properties"]["database"],
    )
    gone = promises_of(current) - promises_of(poorer)
    assert {"GET /health/live", "GET /health/ready 200 application/json.database"} <= gone
