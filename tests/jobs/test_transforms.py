"""Heavy tails through the service, from the upload to the export."""

import io
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from tests.support.api import train, upload
from tests.support.engine import NOISE, latencies
from tests.support.jobs import predict, refused, succeed

QUICK = {"factors": 3, "regularization": 0.01, "max_epochs": 60}
RELATIVE = {"metric": "relative", "max_rounds": 6, "prior": "plain"}
NAME, ENTRIES = "heavy-tails", latencies()


@pytest.fixture(scope="module")
def job(sqlite_client):
    upload(sqlite_client, NAME, ENTRIES)
    return train(sqlite_client, NAME, **QUICK, refine=RELATIVE)


def test_the_result_and_the_version_show_what_auto_chose(sqlite_client, job):
    result, version = job["result"], sqlite_client.get(f"/v1/models/{NAME}/versions/2").json()
    assert (result["transform"], result["metric"], version["recipe"]["transform"]) == (
        "log",
        "relative",
        "log",
    )
    assert result["metrics"]["test"]["relative"] < 1.5 * NOISE < result["baseline"]["test"]["relative"]
    assert not job["warnings"] and "the logarithm of the values, with one scale" in result["chosen"]


def test_training_with_no_transform_loses_to_the_live_version(sqlite_client, job):
    plain = train(sqlite_client, NAME, **QUICK, transform="none", refine=RELATIVE)
    assert not plain["result"]["promoted"] and "relative error is" in plain["result"]["promotion_reason"]


def test_a_plain_version_is_refined_for_the_relative_error(sqlite_client, job, name):
    train(sqlite_client, NAME, **QUICK, transform="none", model=name)
    result = succeed(sqlite_client, f"models/{name}/refine", **RELATIVE)
    assert (
        result["promoted"] and result["metrics"]["test"]["relative"] < result["baseline"]["test"]["relative"]
    )


def test_every_way_of_asking_agrees_in_the_values_own_units(sqlite_client, job, name, tmp_path):
    path, question = f"/v1/models/{NAME}", {"row": "r7", "order": "lowest", "n": 5, "interval": 0.9}
    fastest = sqlite_client.post(f"{path}/recommend", json=question).json()["items"]
    values, column = [item["value"] for item in fastest], fastest[0]["id"]
    assert values == sorted(set(values)) and all(0 < i["lower"] < i["value"] < i["upper"] for i in fastest)

    (tmp_path / "export.npz").write_bytes(export := sqlite_client.get(f"{path}/export").content)
    sqlite_client.post(f"/v1/models/{name}/import", content=export).raise_for_status()
    manual = (Path(__file__).parents[2] / "docs/models.md").read_text()
    formula = re.search(r"python - ratings.npz .*?\n(.*?)\nEND", manual, re.DOTALL)[1]
    printed = subprocess.check_output([sys.executable, "-c", formula, tmp_path / "export.npz", "r7", column])
    table = pd.read_csv(io.BytesIO(sqlite_client.get(f"{path}/completed").content), index_col=0)
    answers = [predict(sqlite_client, model, "r7", column)["value"] for model in (NAME, name)]
    assert [*answers, table.loc["r7", column], float(printed.split()[-1])] == pytest.approx(
        [values[0]] * 4, rel=1e-4
    )

    known = {other: value for row, other, value in ENTRIES if row == "r7"}
    folded = sqlite_client.post(f"{path}/fold-in", json={"known": known, "columns": [column]}).json()
    assert folded["values"] == pytest.approx(values[:1], rel=0.3)


def test_a_comparison_gives_every_recipe_the_relative_error(sqlite_client, job):
    recipes = [QUICK | {"name": "plain", "transform": "none"}, QUICK | {"name": "auto", "refine": RELATIVE}]
    report = succeed(sqlite_client, f"matrices/{NAME}/compare", recipes=recipes, seeds=1)
    plain, auto = report["recipes"]
    assert auto["relative"]["mean"] < plain["relative"]["mean"] / 2 and report["baseline"]["relative"]["mean"]
    assert auto["runs"][0]["transform"] == "log"


@pytest.mark.parametrize("transform", [0, 1.5, -1, "sqrt", True, None])
def test_an_unknown_transform_is_refused(sqlite_client, job, transform):
    refused(sqlite_client.post(f"/v1/matrices/{NAME}/train", json={"transform": transform}), 422, "transform")


def test_the_relative_error_is_refused_at_once_if_a_value_is_not_positive(sqlite_client, name):
    upload(sqlite_client, name, [*ENTRIES[:200], ["r1", "failed", 0]])
    response = sqlite_client.post(f"/v1/matrices/{name}/train", json={"refine": RELATIVE})
    assert refused(response, 422, "`missing=0`") == "needs_positive_values"
    train(sqlite_client, name, **QUICK, transform="log")
    refused(sqlite_client.post(f"/v1/models/{name}/refine", json=RELATIVE), 422, "positive")
