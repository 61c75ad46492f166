"""A file is corrected in one step, is not added twice if told so, and a table downloads as a table."""

import io

import pytest
from pyarrow import parquet

from tests.support.api import upload
from tests.support.jobs import refused

BIRDS = "".join(
    f"bird {n},{['small', 'tall'][n % 2] * (n != 7)},{35.5 + n if n % 9 else ''}\n" for n in range(30)
)


def add(client, name, content, **options):
    return client.post(f"/v1/matrices/{name}/entries", params=options, content=content)


def test_a_correction_is_one_revision_or_none(client, name):
    def held():
        return sorted(client.get(f"/v1/matrices/{name}/entries").text.split()[1:])

    upload(client, name, [["a", "x", 1], ["b", "x", 2]])
    assert refused(add(client, name, "c,x,3\nc,y,4\n", corrects=1), 409) == "not_correctable"
    add(client, name, "a,x,5\nc,x,3\n")
    assert add(client, name, "c,x,3\nd,x,4\ne,x,four\n", corrects=2).status_code == 422
    assert held() == ["a,x,5", "b,x,2", "c,x,3"]
    for number, row in (2, "d"), (3, "e"):
        matrix = add(client, name, f"{row},x,3\n{row},y,4\n", corrects=number).json()
        assert (matrix["revision"], matrix["added_to"], matrix["added"]) == (number + 1, 1, 2)
        assert held() == ["a,x,1", "b,x,2", f"{row},x,3", f"{row},y,4"]
    assert refused(add(client, name, "f,x,3\nf,y,4\n", corrects=3), 409) == "not_correctable"
    assert add(client, name, "f,x,3\nf,y,4\n", corrects=4, mode="replace").status_code == 422


def test_a_file_is_a_repeat_for_as_long_as_the_matrix_holds_it(sqlite_client, name):
    first, second = "user,item\na,x\nb,x\n", "user,item\nc,x\nc,y\n"
    sqlite_client.post("/v1/matrices", params={"name": name}, content=first)
    assert add(sqlite_client, name, second, on_repeat="error").status_code == 200
    for file in first, second:
        assert refused(add(sqlite_client, name, file, on_repeat="error"), 409) == "repeated_file"
    assert add(sqlite_client, name, second).json()["values"]["max"] == 2
    sqlite_client.post(f"/v1/matrices/{name}/revert", json={"revision": 1})
    assert add(sqlite_client, name, second, on_repeat="error").status_code == 200


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("name,kind,length\n" + BIRDS, {"prefer": "table"}),
        (
            "kind,length\n" + "".join(line.split(",", 1)[1] for line in BIRDS.splitlines(True)),
            {"layout": "table"},
        ),
        ("person,q1,q2,q3\nzoe,1,,3\nann,,,\nbo,2.5,4,\n", {"layout": "grid"}),
    ],
    ids=["table", "no ids", "grid"],
)
def test_a_table_downloads_as_it_was_uploaded(sqlite_client, name, content, options):
    def download(**query):
        return sqlite_client.get(f"/v1/matrices/{name}/entries", params={"layout": "table", **query})

    sqlite_client.post("/v1/matrices", params={"name": name, **options}, content=content).raise_for_status()
    assert download().text == content
    table = parquet.read_table(io.BytesIO(download(format="parquet").content))
    assert [",".join(table.column_names), table.num_rows] == [content.split()[0], content.count("\n") - 1]
    assert download(format="mtx").status_code == 422
