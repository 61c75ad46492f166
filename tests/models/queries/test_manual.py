"""The commands in docs/models.md and docs/week.md, as a reader would run them."""

import re
from pathlib import Path

import numpy as np
import pytest

from tests.docs.shell_blocks import run_blocks

DOCS = Path(__file__).parents[3] / "docs"


def test_every_way_of_asking_in_the_manual_agrees_on_one_value(sqlite_server, tmp_path):
    printed = run_blocks(DOCS / "models.md", sqlite_server.url, tmp_path)
    client, pair = sqlite_server.client, {"row": "u7", "column": "f3"}
    single = client.get("/v1/models/films/predict", params=pair).json()["value"]
    from_numpy, from_triton = map(float, re.findall(r"predicted: (\S+)", printed))
    batch = client.post("/v1/models/films-copy/predict", json={"rows": ["u7"], "columns": ["f3"]}).json()
    question = {"row": "u7", "candidates": ["f3"], "exclude_known": False}
    [item] = client.post("/v1/models/films/recommend", json=question).json()["items"]
    assert [from_numpy, from_triton, *batch["values"], item["value"]] == pytest.approx([single] * 4, abs=1e-5)
    assert '"basis":"attributes"' in printed and '"title":"Film 52"' in printed


def test_the_week_ends_with_the_new_people_known_and_the_erased_one_gone(sqlite_server, tmp_path):
    printed = run_blocks(DOCS / "week.md", sqlite_server.url, tmp_path)
    bases = re.findall(r'"row":"(zoe|user-137)","column":"[^"]+","value":[^,]+,"basis":"(\w+)"', printed)
    assert bases == [("zoe", "fold_in"), ("user-137", "column_bias")]
    client = sqlite_server.client
    [revision] = client.get("/v1/matrices/shop/revisions").json()["items"]
    assert (revision["change"], revision["rows"]) == ("remove", 220) and revision["values"]["max"] <= 5
    versions = client.get("/v1/models/shop/versions").json()["items"]
    assert {version["revision"] for version in versions} == {revision["revision"]}
    exported = np.load(tmp_path / "shop.npz")["rows/ids/text"].tobytes()
    assert b"user-210" in exported and b"user-137" not in exported
