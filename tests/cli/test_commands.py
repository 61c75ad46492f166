import gzip
import json
from pathlib import Path

import pytest

from app.cli.flags import READING_OPTIONS
from app.cli.matrix_commands import name_from
from app.matrices.readers.options import ReadOptions
from tests.support.api import synthetic_entries, train, upload


def test_every_reading_option_of_the_api_is_a_flag():
    assert set(READING_OPTIONS) == set(ReadOptions.model_fields)


@pytest.mark.parametrize(
    ("file", "name"),
    [
        ("data/ratings.csv.gz", "ratings"),
        ("Größe der Städte.xlsx", "Groe-der-Stadte"),
        ("ml-1m.v2.dat", "ml-1m.v2"),
        ("x" * 99 + ".csv", "x" * 64),
        ("評価.csv", None),
        ("-", None),
    ],
)
def test_a_matrix_is_named_after_its_file(file, name):
    assert name_from(Path(file)) == name


def test_upload_stores_a_file_and_says_how_it_was_read(a2bas, name, sqlite_client):
    Path(f"{name}.csv.gz").write_bytes(gzip.compress(b"a;x;1\na;y;2\nb;x;99\nb;y;4\nc;y;-1\n"))
    ran = a2bas("upload", f"{name}.csv.gz", "--missing", "99", "--missing", "-1")
    assert f"{name}, revision 1: 3 entries in 2 rows and 2 columns (75% known)" in ran.out
    assert "delimiter ';'" in ran.out
    assert "warning:" in ran.err
    assert sqlite_client.get(f"/v1/matrices/{name}").json()["values"]["max"] == 4


def test_upload_appends_and_replaces(a2bas, name, sqlite_client):
    upload(sqlite_client, name, [["a", "x", 1], ["b", "x", 2]])
    Path("more.csv").write_text("a,x,5\nc,x,3\n")
    assert "1 added, 1 overwritten" in a2bas("upload", "more.csv", "--name", name, "--append").out
    replaced = a2bas("upload", "more.csv", "--name", name, "--replace", "--json").json
    assert (replaced["revision"], replaced["entries"]) == (3, 2)


def test_train_passes_its_flags_on_and_reports_the_errors(a2bas, name, sqlite_client):
    upload(sqlite_client, name)
    flags = "--algorithm sgd --factors 3 --regularization 0.05 --max-epochs 30 --test 0.2 --seed 7"
    job = a2bas("train", name, *flags.split(), "--option", "learning_rate=0.05", "--json").json
    asked = job["request"]
    assert (asked["algorithm"], asked["factors"], asked["regularization"], asked["seed"]) == (
        "sgd",
        3,
        0.05,
        7,
    )
    assert (asked["split"]["test"], asked["options"]["learning_rate"]) == (0.2, 0.05)
    shown = a2bas("jobs", job["id"])
    assert f"{name}, version 1" in shown.out and "is live" in shown.out
    assert shown.table[-1][:2] == ["test", f"{job['result']['metrics']['test']['rmse']:.4f}"]


def test_refine_makes_a_version_and_models_rolls_it_back(a2bas, name, sqlite_client):
    upload(sqlite_client, name)
    train(sqlite_client, name, regularization=0.05, max_epochs=3)
    assert "version 2" in a2bas("refine", name, "--algorithm", "als", "--promote").out
    assert [row[-1] for row in a2bas("models", name).table[1:]] == ["-", "live"]
    assert a2bas("models", name, "--live", 1, "--pin").table[1][-2:] == ["live,", "pinned"]
    assert [name, "1", "2"] in [row[:3] for row in a2bas("models").table]


def test_predict_prints_only_the_number_that_the_api_gives(a2bas, model, sqlite_client):
    query = {"row": "r1", "column": "c2", "interval": 0.9}
    answer = sqlite_client.get(f"/v1/models/{model}/predict", params=query).json()
    assert float(a2bas("predict", model, "r1", "c2").out) == pytest.approx(answer["value"], abs=1e-4)
    bounds = [float(text) for text in a2bas("predict", model, "r1", "c2", "--interval", 0.9).out.split()]
    assert bounds == pytest.approx([answer["value"], answer["lower"], answer["upper"]], abs=1e-4)
    assert a2bas("predict", model, "r1", "c2", "--interval", 0.9, "--json").json == answer


def test_predict_says_when_an_id_is_unknown(a2bas, model):
    assert "has not seen this row" in a2bas("predict", model, "nobody", "c2").err
    assert "nobody" in a2bas("predict", model, "nobody", "c2", "--unknown", "error", expect=1).err


def test_recommend_ranks_either_side_in_either_order(a2bas, model, sqlite_client):
    best = sqlite_client.post(f"/v1/models/{model}/recommend", json={"row": "r1", "n": 4}).json()["items"]
    table = a2bas("recommend", model, "r1", "-n", 3, "--exclude", best[0]["id"]).table
    assert [row[0] for row in table] == ["column", *(item["id"] for item in best[1:])]
    header, *rows = a2bas("recommend", model, "--column", "c1", "--order", "lowest").table
    values = [float(value) for _, value in rows]
    assert header == ["row", "value"] and len(values) > 1 and values == sorted(values)


def test_an_id_cannot_drive_the_terminal(a2bas, name, sqlite_client):
    upload(sqlite_client, name, [*synthetic_entries(), ["r2", "[red]\x1b[2Jx", 5]])
    train(sqlite_client, name, regularization=0.05, max_epochs=3)
    assert r"[red]\x1b[2Jx" in a2bas("recommend", name, "r1", "-n", 50).out


def test_compare_prints_a_line_for_each_recipe(a2bas, model):
    table = a2bas("compare", model, "--recipe", "sgd", "--recipe", "plfa+als", "--seeds", 0, 1).table
    assert [row[0] for row in table[:3]] == ["recipe", "sgd", "plfa+als"]


def test_compare_reads_recipes_from_a_file(a2bas, model):
    recipes = [{"name": f"f{n}", "factors": n, "regularization": 0.05, "max_epochs": 5} for n in (2, 3)]
    Path("recipes.json").write_text(json.dumps(recipes))
    job = a2bas("compare", model, "--recipes", "recipes.json", "--seeds", 0, "--json").json
    assert [recipe["factors"] for recipe in job["request"]["recipes"]] == [2, 3]


def test_a_job_can_be_left_running_and_followed_later(a2bas, name, sqlite_client):
    upload(sqlite_client, name)
    job_id = a2bas("train", name, "--max-epochs", 5, "--no-wait").out.strip()
    assert a2bas("jobs", job_id, "--wait", "--json").json["state"] == "succeeded"
    assert [row[:3] for row in a2bas("jobs", "--model", name).table[1:]] == [[job_id, "train", "succeeded"]]
    assert len(a2bas("jobs", "--limit", 1, "--json").json["items"]) == 1


def test_each_flag_of_a_recipe_sets_its_field_of_the_request(a2bas, name, sqlite_client):
    upload(sqlite_client, name)
    flags = (
        "--algorithm sgd --option decay=0.9 --factors 3 --regularization 0.05 --max-epochs 2 --seed 4 "
        "--scale column --transform none --outliers keep --refine als --metric mae --prior plain "
        "--ranking popular --liked 3 --validation 0.2 --test 0 --split-seed 5 --split-by hash"
    )
    request = a2bas("train", name, *flags.split(), "--json").json["request"]
    own = {"algorithm": "sgd", "factors": 3, "regularization": 0.05, "max_epochs": 2, "seed": 4}
    assert request.items() >= (own | {"scale": "column", "transform": "none", "outliers": "keep"}).items()
    assert request["options"]["decay"] == 0.9
    assert (
        request["refine"].items()
        >= {"algorithm": "als", "metric": "mae", "prior": "plain", "seed": 0}.items()
    )
    assert request["ranking"].items() >= {"algorithm": "popular", "liked": 3}.items()
    assert request["split"] == {"validation": 0.2, "test": 0, "seed": 5, "by": "hash"}
