"""Export and import."""

import io
import json
import zipfile
from itertools import pairwise

import numpy as np
import pytest
from sqlalchemy import select

from app.storage.tables import bundles

pytestmark = pytest.mark.release_on_postgres

PAIRS = {"rows": ["r1", "r2", "nobody", 196], "columns": ["c1", "nothing", "c3", "c9"], "interval": 0.8}


@pytest.fixture(scope="module")
def export(trained):
    response = trained.client.get(f"/v1/models/{trained.name}/export")
    assert response.status_code == 200 and response.headers["x-model-version"] == "1"
    return response.content


def saved(arrays):
    file = io.BytesIO()
    np.savez(file, **arrays)
    return file.getvalue()


def edited(export, changes):
    arrays = dict(np.load(io.BytesIO(export)))
    for name, change in changes.items():
        arrays[name] = change and change(arrays[name])
    return saved({name: array for name, array in arrays.items() if array is not None})


def with_manifest(export, change):
    def rewrite(array):
        manifest = json.loads(array.tobytes())
        return np.frombuffer(json.dumps(manifest | change(manifest)).encode(), np.uint8)

    return edited(export, {"manifest": rewrite})


def flipped(export):
    factors = np.load(io.BytesIO(export))["served/rows/factors"].tobytes()
    at = export.index(factors) + 40
    return export[:at] + bytes([export[at] ^ 1]) + export[at + 1 :]


def with_huge_header(_):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive, archive.open("manifest.npy", "w") as member:
        np.lib.format.write_array_header_1_0(
            member, {"descr": "|u1", "fortran_order": False, "shape": (10**12,)}
        )
    return file.getvalue()


def test_an_export_imported_into_another_instance_answers_the_same(trained, export, start_server, sqlite_url):
    other = start_server(sqlite_url, "--job-workers", "0").client
    imported = other.post(f"/v1/models/{trained.name}/import", content=export)
    assert imported.status_code == 201, imported.text
    original = trained.client.get(f"/v1/models/{trained.name}/versions/1").json()
    assert imported.json()["imported"] and imported.json()["metrics"] == original["metrics"]
    for route, body in (
        ("predict", PAIRS),
        ("recommend", {"row": "r3", "n": 99}),
        ("recommend", {"column": "c3", "n": 99}),
        ("similar", {"row": "r3"}),
        ("fold-in", {"known": {"c1": 5}, "columns": ["c2"]}),
    ):
        assert other.post(f"/v1/models/{trained.name}/{route}", json=body).json() == trained.ask(route, body)
    again = np.load(io.BytesIO(other.get(f"/v1/models/{trained.name}/export").content))
    first = np.load(io.BytesIO(export))
    assert sorted(again) == sorted(first) and all(np.array_equal(again[key], first[key]) for key in first)


def test_an_import_is_the_next_version_and_needs_no_matrix(trained, export, name):
    client, model = trained.client, f"/v1/models/{name}"
    bare = client.get(f"/v1/models/{trained.name}/export", params={"known_pairs": False}).content
    assert client.post(f"{model}/import", files={"file": export}).json()["live"]
    assert (
        client.post(f"{model}/recommend", json={"row": "r3", "known": {"c1": 5}}).json()["basis"] == "fold_in"
    )
    second = client.post(f"{model}/import", content=bare, params={"promote": False}).json()
    assert (second["version"], second["live"]) == (2, False)
    answer = client.post(f"{model}/recommend?version=2", json={"row": "r3", "n": 99}).json()
    assert (len(answer["items"]), answer["warnings"][0]["code"]) == (40, "no_known_pairs")
    for refused in (
        client.get(f"{model}/completed"),
        client.post(f"{model}/refine"),
        client.post(f"{model}/update"),
    ):
        assert refused.status_code == 409


@pytest.mark.parametrize(
    ("damage", "code"),
    [
        (lambda _: b"", "not_an_export"),
        (lambda _: b"row,column,value\n", "not_an_export"),
        (lambda _: saved({"weights": np.ones(3)}), "not_an_export"),
        (lambda _: saved({"manifest": np.ones(3)}), "not_an_export"),
        (lambda export: export[: len(export) // 2], "not_an_export"),
        (lambda _: saved({"manifest": np.array([{}], object)}), "damaged_version"),
        (with_huge_header, "damaged_version"),
        (flipped, "damaged_version"),
        (lambda export: edited(export, {"served/rows/biases": None}), "damaged_version"),
        (lambda export: edited(export, {"served/rows/factors": lambda a: a * np.nan}), "damaged_version"),
        (lambda export: edited(export, {"served/rows/factors": lambda a: a * 1e30}), "damaged_version"),
        (lambda export: edited(export, {"known/columns": lambda a: a + 1}), "damaged_version"),
        (lambda export: edited(export, {"known/starts": None}), "damaged_version"),
        (lambda export: with_manifest(export, lambda _: {"format": 99}), "unknown_format"),
        (
            lambda export: with_manifest(
                export, lambda old: {"training": old["training"] | {"algorithm": 7}}
            ),
            "damaged_version",
        ),
    ],
)
def test_a_damaged_or_foreign_file_is_refused_and_nothing_is_stored(server, export, name, damage, code):
    def bundle_ids():
        with server.database.read() as connection:
            return set(connection.scalars(select(bundles.c.id)))

    before = bundle_ids()
    response = server.client.post(f"/v1/models/{name}/import", content=damage(export))
    assert (response.status_code, response.json()["code"]) == (422, code), response.text
    assert server.client.get(f"/v1/models/{name}").status_code == 404
    assert bundle_ids() <= before


def test_fold_in_is_the_penalised_least_squares_of_the_exported_arrays(trained, export):
    file = np.load(io.BytesIO(export))
    text, offsets = file["columns/ids/text"].tobytes(), file["columns/ids/offsets"]
    columns = [text[start:end].decode() for start, end in pairwise(offsets)]
    mean, spread, biases = (
        file[f"served/{name}"] for name in ("scale/mean", "scale/spread", "columns/biases")
    )
    design = np.column_stack([file["served/columns/factors"], np.ones(len(columns))])
    values = np.array([4, 2.5, 3, 3.5, 1])
    centre, constant, per_entry = file["served/rows/prior"]
    root = np.sqrt(constant + per_entry * len(values))
    targets = np.append((values - mean) / spread - biases[:5], root * centre)
    vector = np.linalg.lstsq(np.vstack([design[:5], np.diag(root)]), targets)[0]
    body = {"known": dict(zip(columns, values, strict=False)), "columns": columns, "clip": False}
    assert trained.ask("fold-in", body)["values"] == pytest.approx(
        mean + spread * (design @ vector + biases), abs=1e-4
    )
