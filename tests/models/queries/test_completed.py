"""A spreadsheet comes back with its blanks filled."""

import csv
import io

import openpyxl
import pytest

from tests.support.api import finish, train, upload

GRID = """\
city,zinc,iron,unmeasured,lead
Oslo,1.5,200,,
Bern,,310,,7
Nowhere,,,,
Agra,2.25,,,9
Lima,0,150,,4
"""


def table_of(client, name, **params):
    response = client.get(f"/v1/models/{name}/completed", params=params)
    assert response.status_code == 200, response.text
    if params.get("format") == "xlsx":
        return [list(line) for line in openpyxl.load_workbook(io.BytesIO(response.content)).active.values]
    return list(csv.reader(response.content.decode("utf-8-sig").splitlines()))


@pytest.mark.parametrize("scale", ["global", "column"])
def test_the_table_keeps_its_order_labels_and_entries_and_predicts_the_rest(sqlite_client, name, scale):
    sqlite_client.post("/v1/matrices", params={"name": name}, content=GRID).raise_for_status()
    train(sqlite_client, name, factors=2, regularization=0.1, scale=scale)
    given = list(csv.reader(GRID.splitlines()))
    for format in ("csv", "xlsx"):
        table = table_of(sqlite_client, name, format=format)
        assert table[0] == given[0] and [line[0] for line in table] == [line[0] for line in given]
        for line, original in zip(table[1:], given[1:], strict=True):
            pairs = {"rows": line[:1] * 4, "columns": given[0][1:]}
            predicted = sqlite_client.post(f"/v1/models/{name}/predict", json=pairs).json()["values"]
            expected = [float(cell or value) for cell, value in zip(original[1:], predicted, strict=True)]
            assert [float(cell) for cell in line[1:]] == pytest.approx(expected, rel=1e-5, abs=1e-4)


def test_the_order_outlasts_appends_and_removals_and_each_version_has_its_own_table(client, name):
    client.post("/v1/matrices", params={"name": name}, content=GRID).raise_for_status()
    train(client, name, factors=2, regularization=0.1)
    added = {"entries": [["Zug", "tin", 3], ["Aix", "zinc", 2], ["Nowhere", "iron", 5]]}
    client.post(f"/v1/matrices/{name}/entries", json=added).raise_for_status()
    client.post(f"/v1/matrices/{name}/remove", json={"whole_rows": ["Bern"]}).raise_for_status()
    finish(client, client.post(f"/v1/models/{name}/update", json={"promote": True}))
    table = table_of(client, name)
    assert table[0] == ["city", "zinc", "iron", "unmeasured", "lead", "tin"]
    assert [line[0] for line in table[1:]] == ["Oslo", "Nowhere", "Agra", "Lima", "Zug", "Aix"]
    assert [line[0] for line in table_of(client, name, version=1)[1:]] == [
        "Oslo",
        "Bern",
        "Nowhere",
        "Agra",
        "Lima",
    ]


def test_a_table_with_too_many_cells_is_refused_by_the_limits_name(sqlite_client, name):
    upload(sqlite_client, name, [[k, k, k % 5] for k in range(7100)])
    train(sqlite_client, name, factors=1, regularization=0.1, max_epochs=1)
    response = sqlite_client.get(f"/v1/models/{name}/completed")
    assert (response.status_code, response.json()["limit"]) == (413, "A2BAS_MAX_COMPLETED_CELLS")
