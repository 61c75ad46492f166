"""The download of a model's factors."""

import io

import numpy as np
import pandas as pd
import pytest

from app.cli.main import main
from app.client import Client
from core.data.layout import Factors, readable
from tests.support.api import synthetic_entries, train, upload
from tests.support.engine import tastes
from tests.support.jobs import refused


@pytest.fixture(scope="module")
def api(sqlite_client):
    upload(sqlite_client, "factored", [*synthetic_entries(60, 40), ["=1+1", "c1", 3], ["007", "c2", 2]])
    train(sqlite_client, "factored", factors=3, regularization=0.02)
    return sqlite_client


def download(api, model, **params):
    response = api.get(f"/v1/models/{model}/factors", params={"format": "parquet", **params})
    assert response.status_code == 200, response.text
    return pd.read_parquet(io.BytesIO(response.content)).set_index("id")


def scores(factors):
    (p, q), (c, d) = factors.vectors, factors.biases
    return p @ q.T + c[:, None] + d


@pytest.mark.parametrize(("columns", "size"), [(30, 4), (3, 8), (30, 0)])
def test_readable_factors_score_the_same(columns, size):
    random = np.random.default_rng(0)
    p, q, c, d = (np.float32(random.normal(size=own)) for own in ((50, size), (columns, size), 50, columns))
    counts, factors = (random.integers(1, 9, 50), random.integers(1, 9, columns)), Factors((p, q), (c, d))
    assert np.allclose(scores(readable(factors, counts)), scores(factors), atol=1e-3)


def test_readable_factors_do_not_depend_on_the_basis_that_training_found():
    random = np.random.default_rng(0)
    p, q, turn = (np.float32(random.normal(size=(count, 4))) for count in (50, 30, 4))
    counts, biases = (random.integers(1, 9, 50), random.integers(1, 9, 30)), (p[:, 0], q[:, 0])
    one, other = (
        readable(Factors(own, biases), counts) for own in ((p, q), (p @ turn, q @ np.linalg.inv(turn).T))
    )
    assert np.allclose(np.vstack(one.vectors), np.vstack(other.vectors), atol=1e-2)


def test_both_sides_give_the_predictions_with_the_strongest_axis_first(api):
    rows, columns = download(api, "factored"), download(api, "factored", side="columns")
    assert list(rows) == ["entries", "bias", "factor_1", "factor_2", "factor_3"]
    assert (len(rows), len(columns), rows.entries.sum()) == (62, 40, columns.entries.sum())
    p, q = rows.filter(like="factor"), columns.filter(like="factor")
    assert (rows.entries @ p**2).is_monotonic_decreasing
    pairs = {"rows": list(rows.index[:40]), "columns": list(columns.index), "clip": False}
    predicted = api.post("/v1/models/factored/predict", json=pairs).json()["values"]
    found = (p.values[:40] * q.values).sum(axis=1) + rows.bias.values[:40] + columns.bias.values
    # An estimate rises with its score.
    assert np.argsort(found).tolist() == np.argsort(predicted).tolist()


def test_a_limit_keeps_the_ids_with_most_entries(api):
    whole = download(api, "factored")
    assert whole.entries.is_monotonic_decreasing
    pd.testing.assert_frame_equal(download(api, "factored", limit=5), whole[:5])


def test_a_model_of_interactions_gives_its_rankers_factors_if_it_has_any(api, name):
    upload(api, name, [[row, column] for row, column, value in tastes() if value > 1])
    train(api, name, ranking={"algorithm": "ials"})
    places = download(api, name, side="columns")[["factor_1", "factor_2", "factor_3"]]
    groups = places.groupby(places.index.str[:2])
    assert groups.var().sum(axis=1).max() < places.var().sum() / 3
    train(api, name, ranking={"algorithm": "ease"})
    assert refused(api.get(f"/v1/models/{name}/factors?version=2"), 422) == "no_factors"


def test_the_client_and_the_command_give_the_same_table(api, tmp_path):
    whole, url = download(api, "factored"), str(api.base_url)
    with Client(url) as client:
        frame = client.factors("factored")
    assert frame["id"].tolist() == whole.index.tolist() and {"=1+1", "007"} <= set(frame["id"])
    assert np.allclose(frame.drop(columns="id"), whole)
    output = tmp_path / "columns.parquet"
    assert not main(["factors", "factored", "columns", "--limit", "7", "-o", str(output), "--url", url])
    assert pd.read_parquet(output).set_index("id").equals(download(api, "factored", side="columns")[:7])
