"""The client against the OpenAPI document."""

import re
from pathlib import Path

import pytest

from app.client import Refused, connection, options
from tests.support.api import synthetic_entries

SOURCE = "".join(
    file.read_text() for file in Path(connection.__file__).parent.glob("*.py") if file.name != "connection.py"
)


@pytest.fixture(scope="module")
def document(sqlite_client):
    return sqlite_client.get("/openapi.json").json()


@pytest.fixture(scope="module")
def operations(document):
    return {
        f"{method.upper()} {path}": operation
        for path, methods in document["paths"].items()
        for method, operation in methods.items()
    }


def test_the_client_uses_every_route_and_no_other(operations):
    assert set(re.findall(r'"((?:GET|POST|PUT|DELETE) /\S*)"', SOURCE)) == set(operations)


def test_a_key_goes_with_just_the_routes_that_honour_one(operations):
    keyed = {
        route
        for route, operation in operations.items()
        if any(each["name"] == "Idempotency-Key" for each in operation.get("parameters", []))
    }
    assert keyed == connection.KEYED
    assert set(operations) >= connection.HARMLESS


@pytest.mark.parametrize(
    ("typed", "source", "arguments"),
    [
        (options.ReadKeywords, "POST /v1/matrices", "name"),
        (options.AttributeKeywords, "PUT /v1/matrices/{name}/attributes/{side}", ""),
        (options.FillKeywords, "POST /v1/models/{name}/fill", "to"),
        (options.UpdateKeywords, "Updating", ""),
        (options.EvaluateKeywords, "Evaluating", "matrix"),
        (options.CompareKeywords, "Comparing", ""),
        (options.RecommendKeywords, "RecommendRequest", "row"),
        (options.ListKeywords, "SimilarRequest", "row"),
        (options.FoldInKeywords, "FoldInRequest", "known"),
    ],
)
def test_the_typed_options_are_those_of_the_service(document, operations, typed, source, arguments):
    if source in operations:
        offered = {each["name"] for each in operations[source]["parameters"] if each["in"] == "query"}
    else:
        offered = set(document["components"]["schemas"][source]["properties"])
    assert set(typed.__annotations__) - {"idempotency_key"} == offered - set(arguments.split())


@pytest.mark.parametrize("method", ["train", "refine"])
def test_any_field_of_a_recipe_is_passed_on_for_the_service_to_check(api, name, method):
    with pytest.raises(Refused, match="not_a_field"):
        getattr(api, method)(name, not_a_field=1)


def test_a_models_life(api, name, tmp_path):
    """The methods that neither the manual nor the command line calls."""
    api.upload(name, synthetic_entries())
    job = api.train(name, regularization=0.05, max_epochs=3, wait=False)
    assert api.wait(job["id"])["result"]["version"] == api.model(name)["live_version"] == 1
    assert api.history(job).to_frame()["step"].max() == 3
    assert api.remove(name, whole_rows="r0", pairs=[("r1", "c1")])["removed"]["rows"] == 1
    assert api.revert(name, 1)["fingerprint"] == api.matrix(name, 1)["fingerprint"]
    api.delete_revision(name, 2)
    assert sorted(each["revision"] for each in api.revisions(name)) == [1, 3]
    assert api.evaluate(name, name)["trained_on"] == api.matrix(name)["entries"]
    assert api.erase(name, whole_rows="nobody")["versions"] == []

    api.export_model(name, tmp_path / "model.npz")
    assert api.import_model(name, tmp_path / "model.npz")["version"] == 2
    api.save_entries(name, tmp_path / "entries.mtx")
    assert (tmp_path / "entries.mtx").read_text().startswith("%%MatrixMarket")
    inputs = [
        {"name": side, "shape": [1], "datatype": "BYTES", "data": [own]}
        for side, own in (("row", "r1"), ("column", "c2"))
    ]
    for version in (None, 1):
        assert api.v2_ready(name, version)["ready"] and api.v2_metadata(name, version)["name"] == name
        value = api.v2_infer(name, inputs, version)["outputs"][0]["data"]
        assert value == pytest.approx(api.predict(name, ["r1"], ["c2"]))
    assert api.v2_live()["live"] and api.v2_ready()["ready"] and api.v2_metadata()["name"] == "a2bas"
    assert "a2bas_" in api.metrics() and api.limits()["max_n"] > 0

    api.delete_version(name, 1)
    assert api.version(name, 2)["imported"] and len(api.versions(name)) == 1
    api.delete_model(name)
    api.delete_matrix(name)
    assert name not in [each["name"] for each in api.matrices() + api.models()]
