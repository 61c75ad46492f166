"""Uploading, describing, listing, downloading and deleting a matrix."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.support.api import synthetic_entries, upload

CSV = b"user,item,rating\nalice,m1,4.5\nalice,m2,1\nbob,m1,3\ncarol,m3,0\n"


def test_an_upload_is_described_by_its_counts_values_and_spread(client, name):
    response = client.post("/v1/matrices", params={"name": name}, content=CSV)
    assert response.status_code == 201, response.text
    assert response.headers["location"] == f"/v1/matrices/{name}"
    matrix = response.json()
    assert [matrix[field] for field in ("revision", "rows", "columns", "entries")] == [1, 3, 3, 4]
    assert matrix["density"] == pytest.approx(4 / 9)
    assert matrix["values"] == pytest.approx(
        {"min": 0, "max": 4.5, "mean": 2.125, "std": np.std([4.5, 1, 3, 0])}
    )
    assert matrix["distribution"]["row_entries"] == {"edges": [1, 2, 4], "counts": [2, 1]}
    assert matrix["read_as"]["format"] == "delimited"
    assert client.get(f"/v1/matrices/{name}").json() == matrix


def test_ratings_get_a_bin_each_and_other_values_get_equal_bins(sqlite_client, name):
    ratings = upload(sqlite_client, name, [[k, k, value] for k, value in enumerate([1, 2, 2, 4])])
    assert ratings["distribution"]["values"] == {"edges": [0.5, 1.5, 2.5, 3.5, 4.5], "counts": [1, 2, 0, 1]}
    values = np.random.default_rng(0).normal(1e4, 3, 500).astype(np.float32).astype(float)
    measured = upload(sqlite_client, f"{name}-2", [[k, k % 7, value] for k, value in enumerate(values)])
    assert measured["distribution"]["values"]["counts"] == np.histogram(values, 20)[0].tolist()
    assert measured["values"]["std"] == pytest.approx(values.std())


def test_the_fingerprint_is_the_same_raw_in_a_form_and_as_shuffled_json(sqlite_client):
    entries = [["carol", "m3", 0], ["bob", "m1", 3], ["alice", "m2", 1], ["alice", "m1", 4.5]]
    answers = [
        sqlite_client.post("/v1/matrices", **body).json()
        for body in (
            {"content": CSV, "headers": {"Content-Type": "application/x-www-form-urlencoded"}},
            {"content": iter([CSV[:9], CSV[9:]])},
            {"files": {"file": ("ratings.csv", CSV)}},
            {"json": {"entries": entries}},
            {"json": {"entries": [*entries[1:], ["carol", "m3", 0.5]]}},
        )
    ]
    assert len({answer["name"] for answer in answers}) == 5
    assert len({answer["fingerprint"] for answer in answers[:4]}) == 1
    assert answers[4]["fingerprint"] != answers[0]["fingerprint"]


@pytest.mark.parametrize(
    ("request_", "cause", "line"),
    [
        ({"content": CSV + b"dave,m1,four\n"}, "four", 6),
        ({"content": CSV + b"dave,m1,inf\n"}, "inf", 6),
        ({"content": b""}, "empty", None),
        ({"content": CSV, "params": {"delimeter": ","}}, "delimeter", None),
        ({"content": CSV + b"bob,m1,2\n", "params": {"duplicates": "error"}}, "bob", None),
        ({"files": {"upload": ("a.csv", CSV)}}, "'file'", None),
        ({"files": {"file": ("a.csv", CSV)}, "data": {"name": "x"}}, "query", None),
        ({"files": [("file", ("a.csv", CSV)), ("file", ("b.csv", CSV))]}, "more than one", None),
        ({"content": CSV, "headers": {"Content-Type": "multipart/form-data"}}, "boundary", None),
        ({"content": CSV, "headers": {"Content-Type": "multipart/form-data; boundary=b"}}, "boundary", None),
        (
            {
                "content": b'--b\r\nContent-Disposition: form-data; name="file"\r\n\r\n' + CSV,
                "headers": {"Content-Type": "multipart/form-data; boundary=b"},
            },
            "cut off",
            None,
        ),
    ],
)
def test_bad_input_is_refused_by_its_cause_and_the_name_stays_free(
    sqlite_client, name, request_, cause, line
):
    params = {"name": name} | request_.get("params", {})
    response = sqlite_client.post("/v1/matrices", **request_ | {"params": params})
    assert response.status_code == 422, response.text
    assert cause in response.json()["detail"]
    assert line in (None, response.json().get("line"))
    assert sqlite_client.get(f"/v1/matrices/{name}").status_code == 404


def test_an_option_can_be_repeated_and_a_repeated_pair_is_counted(sqlite_client):
    response = sqlite_client.post("/v1/matrices?missing=0&missing=1", content=CSV + b"bob,m1,5\n")
    assert response.status_code == 201, response.text
    matrix = response.json()
    assert (matrix["entries"], matrix["values"]["max"]) == (2, 5)
    assert {"duplicates": 1}.items() <= {each["code"]: each["count"] for each in matrix["warnings"]}.items()


def test_of_two_uploads_to_one_name_exactly_one_is_stored(client, name):
    def send(seed):
        return client.post(
            "/v1/matrices", params={"name": name}, json={"entries": synthetic_entries(seed=seed)}
        )

    with ThreadPoolExecutor() as pool:
        won, lost = sorted(pool.map(send, [1, 2]), key=lambda response: response.status_code)
    assert (won.status_code, lost.status_code, lost.json()["code"]) == (201, 409, "name_taken")
    assert client.get(f"/v1/matrices/{name}").json() == won.json()


def test_an_upload_or_append_sent_again_with_its_key_is_stored_once(client, name):
    def send(path, key, content=CSV):
        return client.post(path, files={"file": content}, headers={"Idempotency-Key": f"{name}-{key}"})

    first = send("/v1/matrices", "a").json()
    path = f"/v1/matrices/{first['name']}"
    appended = send(f"{path}/entries", "b").json()
    assert send("/v1/matrices", "a").json() == first
    assert send(f"{path}/entries", "b").json() == appended
    assert client.get(path).json()["revision"] == 2
    assert send("/v1/matrices", "a", CSV + b"x,y,1\n").json()["code"] == "idempotency_key_reused"
    client.delete(f"{path}/revisions/1").raise_for_status()
    assert send("/v1/matrices", "a").json()["fingerprint"] == first["fingerprint"]


def test_a_list_in_pages_has_each_matrix_once(client, name):
    mine = [upload(client, f"{name}-{k}", [["a", "b", k]])["name"] for k in range(3)]
    seen, params = [], {"limit": 2}
    while True:
        page = client.get("/v1/matrices", params=params).json()
        seen += [matrix["name"] for matrix in page["items"]]
        if page["next"] is None:
            break
        params["cursor"] = page["next"]
    assert [each for each in seen if each.startswith(name)] == mine


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_a_download_uploads_again_to_the_same_fingerprint(sqlite_client, name, format):
    ids = ["007", "7", "=1+1", 'a,"b"', "naïve 🙂", "NA", "-3"]
    stored = upload(sqlite_client, name, [[a, b, k / 7] for k, a in enumerate(ids) for b in ids[: k + 1]])
    file = sqlite_client.get(f"/v1/matrices/{name}/entries", params={"format": format})
    assert file.headers["content-disposition"] == f'attachment; filename="{name}.{format}"'
    assert (
        sqlite_client.post("/v1/matrices", content=file.content).json()["fingerprint"]
        == stored["fingerprint"]
    )


def test_a_matrix_market_download_has_every_value(sqlite_client, name):
    upload(sqlite_client, name, [[1, 1, 2.5], [3, 2, -1]])
    text = sqlite_client.get(f"/v1/matrices/{name}/entries", params={"format": "mtx"}).text
    size, *lines = [line.split() for line in text.splitlines() if not line.startswith("%")]
    assert (size[2], [float(line[2]) for line in lines]) == ("2", [2.5, -1])


def test_a_deleted_matrix_is_unknown_everywhere_and_its_name_can_be_used_again(client, name):
    upload(client, name)
    path = f"/v1/matrices/{name}"
    assert client.delete(path).status_code == 204
    for response in (
        client.get(path),
        client.delete(path),
        client.get(f"{path}/entries"),
        client.get(f"{path}/revisions"),
        client.post(f"{path}/entries", content=CSV),
        client.post(f"{path}/remove", json={"whole_rows": ["r1"]}),
        client.post(f"{path}/revert", json={"revision": 1}),
    ):
        assert (response.status_code, response.json()["code"]) == (404, "matrix_not_found")
    assert upload(client, name, [["a", "b", 1]])["revision"] == 1
