"""Warnings that judge a matrix's values, through every kind of change."""

import numpy as np
import pytest

from tests.support.api import upload


def as_entries(values, width=100):
    return [[f"r{k // width}", f"c{k % width}", float(value)] for k, value in enumerate(values)]


def ratings(count):
    return as_entries(np.random.default_rng(0).integers(1, 6, count))


def warned(matrix):
    return {each["code"]: each for each in matrix["warnings"]}


@pytest.fixture
def change(sqlite_client, name):
    def send(route, params=None, **body):
        response = sqlite_client.post(f"/v1/matrices/{name}/{route}", json=body, params=params)
        return warned(response.raise_for_status().json())

    return send


HONEST = {
    "ratings that crowd at the bottom": lambda draw: as_entries(np.minimum(draw.zipf(2, 2600), 10)),
    "waiting times": lambda draw: as_entries(draw.exponential(1, 2600)),
    "a scale about zero": lambda draw: as_entries([-1, 0, 1] * 50),
    "a scale with a gap": lambda draw: as_entries([0, 7, 8, 9, 10] * 50),
    "a column in another unit": lambda draw: as_entries(
        (draw.uniform(1, 5, (30, 100)) * ([1] * 99 + [1e4])).ravel()
    ),
    "interactions": lambda draw: [entry[:2] for entry in ratings(300)] + [["r1", "c1"]] * 999,
}


@pytest.mark.parametrize("data", HONEST)
def test_honest_values_raise_no_warning(sqlite_client, name, data):
    assert not warned(upload(sqlite_client, name, HONEST[data](np.random.default_rng(1))))


def test_a_warning_never_names_a_removed_id(sqlite_client, name, change):
    upload(sqlite_client, name, ratings(500))
    path, key = f"/v1/matrices/{name}", {"Idempotency-Key": name}
    body = {"entries": [["ann", "c1", 4], ["ANN", "c2", 3]]}
    assert "'ann'" in sqlite_client.post(f"{path}/entries", json=body, headers=key).text
    assert not change("remove", whole_rows=["ann"])
    sqlite_client.delete(f"{path}/revisions/2").raise_for_status()
    assert "ann" not in sqlite_client.post(f"{path}/entries", json=body, headers=key).raise_for_status().text


def test_equal_values_are_warned_of_until_one_differs(sqlite_client, name, change):
    first = warned(upload(sqlite_client, name, [["a", "x", 1], ["b", "x", 1]]))
    assert "value_field=none" in first["all_values_equal"]["detail"]
    assert change("entries", entries=[["c", "x", 1]])["all_values_equal"]["count"] == 3
    assert not change("entries", entries=[["d", "x", 2]])
    assert "all_values_equal" in change("remove", whole_rows=["d"])
