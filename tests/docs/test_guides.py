"""The guides, and the pages that go on from the ratings guide, as a reader would run them."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.docs.shell_blocks import run_blocks
from tests.support.in_process import running_app
from tests.support.jobs import ended

DOCS = Path(__file__).parents[2] / "docs"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("guides")


@pytest.fixture(scope="module")
def service(folder):
    """The pages choose their own names, so they do not use the shared server."""
    with running_app(f"sqlite:///{folder / 'a2bas.sqlite3'}") as service:
        yield service


@pytest.fixture(scope="module")
def follow(service, folder):
    return lambda page: run_blocks(DOCS / page, service.url, folder)


@pytest.fixture(scope="module")
def ratings(follow):
    return follow("ratings.md")


@pytest.fixture(scope="module")
def shop(follow):
    return follow("shop.md")


def live_version(service, model):
    versions = service.client.get(f"/v1/models/{model}/versions").json()["items"]
    return next(version for version in versions if version["live"])


def test_the_ratings_guide_gives_good_estimates_and_lists(ratings, service, folder):
    version = live_version(service, "ratings")
    assert version["metrics"]["test"]["rmse"] < version["baseline"]["test"]["rmse"] / 2
    assert version["ranking"]["test"]["ndcg"] > 1.5 * version["ranking"]["popular"]["test"]["ndcg"]
    value, lower, upper = map(float, re.search(r"^([\d.]+) ([\d.]+) ([\d.]+)$", ratings, re.M).groups())
    # The file's formula gives 2.27 for this pair.
    assert lower < value == pytest.approx(2.27, abs=0.5) and value < upper
    assert len(re.findall(r"^f\d+ .* Film \d+", ratings, re.MULTILINE)) == 6
    assert '"basis":"fold_in"' in ratings
    assert pd.read_csv(folder / "lists.csv")["row"].nunique() == 200


def test_every_way_of_asking_for_an_estimate_agrees(ratings, follow):
    printed = follow("models.md")
    ways = r'"value":([\d.]+)', r'"values":\[([\d.]+)', r'"data":\[([\d.]+)', r"predicted: (\S+)"
    single, *others = (float(re.search(way, printed)[1]) for way in ways)
    assert others == pytest.approx([single] * 3, abs=1e-5)
    assert '"model":"ratings-copy"' in printed


def test_every_job_that_the_training_page_starts_succeeds(ratings, follow, service):
    follow("jobs.md")
    jobs = [ended(service.client, job) for job in service.client.get("/v1/jobs?limit=5").json()["items"]]
    assert [job["kind"] for job in jobs] == ["compare", "evaluate", "update", "refine", "train"]
    assert {job["state"] for job in jobs} == {"succeeded"}


def test_the_examples_on_the_command_line_page_run(ratings, follow):
    printed = follow("command-line.md")
    assert "user,film,prediction,basis" in printed and "Stored 2 events" in printed


def test_live_data_ends_with_the_newcomer_known_and_the_erased_person_gone(ratings, follow, service, folder):
    printed = follow("live.md")
    bases = re.findall(r'"row":"(\w+)","column":"\w+","value":[^,]+,"basis":"(\w+)"', printed)
    assert bases == [("zoe", "fold_in"), ("u137", "column_bias")]
    assert service.client.get("/v1/matrices/ratings").json()["values"]["max"] <= 5
    (folder / "erased.npz").write_bytes(service.client.get("/v1/models/ratings/export").content)
    people = np.load(folder / "erased.npz")["rows/ids/text"].tobytes()
    assert b"u136" in people and b"u137" not in people


def test_the_shop_guide_lists_products_of_each_customers_own_kind(shop, service):
    ranking = live_version(service, "shop")["ranking"]
    assert ranking["test"]["ndcg"] > 2 * ranking["popular"]["test"]["ndcg"]
    # Each customer keeps to one run of 15 products.
    runs = [int(product) // 15 for product in re.findall(r"^p(\d+) ", shop, re.MULTILINE)]
    assert (runs[:6], runs[6], runs[-3:]) == ([3] * 6, 0, [1] * 3)


def test_the_examples_of_lists_keep_to_their_filters(shop, follow, folder):
    explained, filtered, *_ = re.findall(r'"items":\[(.*?)\]}(?={"model"|$)', follow("lists.md"))
    assert explained.count('"because"') == 3
    # A product's brand is its number modulo 5.
    assert sorted(int(product) % 5 for product in re.findall(r'"p(\d+)"', filtered)) == [1, 2, 3, 4]
    assert pd.read_csv(folder / "lists.csv")["row"].nunique() == 201


def test_the_measurements_guide_gives_one_estimate_for_both_directions(follow, folder):
    printed = follow("measurements.md")
    there, back = re.findall(r"^[\d.]+ [\d.]+ [\d.]+$", printed, re.MULTILINE)
    assert there == back and "Pairs are measured repeatedly" in printed
    grid = pd.read_csv(folder / "all-pairs.csv", index_col=0)
    places = np.sin([[int(host[1:]) for host in side] for side in grid.axes])
    truth = 20 + 30 * (places[0][:, None] - places[1]) ** 2
    assert np.abs(np.log(grid.to_numpy() / truth)).mean() < 0.15
    assert len(pd.read_csv(folder / "hosts.csv")["factor_1"]) == 40
