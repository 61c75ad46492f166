"""Which version is live after a job."""

import pytest

from tests.support.api import finish, synthetic_entries, train, upload
from tests.support.jobs import QUICK, predict, refused

pytestmark = pytest.mark.release_on_postgres

POOR = QUICK | {"max_epochs": 1}


@pytest.fixture
def good(client, name):
    upload(client, name, synthetic_entries(60, 40))
    return train(client, name, **QUICK)


@pytest.mark.parametrize("appended", [False, True])
def test_a_clearly_worse_version_is_kept_but_goes_live_only_when_told_to(client, name, good, appended):
    if appended:
        client.post(f"/v1/matrices/{name}/entries", json={"entries": [["new", "c1", 3]]}).raise_for_status()
    result = train(client, name, **POOR)["result"]
    assert (result["version"], result["promoted"], predict(client, name)["version"]) == (2, False, 1)
    assert "0.5% better" in result["promotion_reason"]
    assert predict(client, name, version=2)["version"] == 2
    assert train(client, name, **POOR, promote=True)["result"]["promoted"]
    assert predict(client, name)["version"] == 3


def test_an_equal_version_goes_live_unless_told_not_to(client, name, good):
    assert not train(client, name, **QUICK, promote=False)["result"]["promoted"]
    assert predict(client, name)["version"] == 1
    assert train(client, name, **QUICK)["result"]["promoted"]
    assert predict(client, name)["version"] == 3


def test_the_live_version_is_not_judged_on_entries_that_it_trained_on(client, name):
    upload(client, name)
    train(client, name, **QUICK, split={"validation": 0, "test": 0})
    result = train(client, name, **POOR)["result"]
    assert result["promoted"]
    assert "no validation entries" in result["promotion_reason"]


def test_after_a_rollback_the_nightly_retrain_leaves_the_pinned_version_live(client, name, good):
    train(client, name, **QUICK)
    model = client.put(f"/v1/models/{name}/live", json={"version": 1}).json()
    assert (model["live_version"], model["pinned"]) == (1, True)
    for promote in "auto", True:
        result = train(client, name, **QUICK, promote=promote)["result"]
        assert (result["promoted"], result["promotion_reason"]) == (False, "Version 1 is live and pinned.")
    assert predict(client, name)["version"] == 1
    client.put(f"/v1/models/{name}/live", json={"version": 1, "pinned": False}).raise_for_status()
    assert train(client, name, **QUICK)["result"]["promoted"]


def test_a_model_whose_only_version_was_not_promoted_says_that_none_is_live(client, name):
    upload(client, name)
    train(client, name, **QUICK, promote=False)
    assert refused(client.get(f"/v1/models/{name}/predict?row=r1&column=c1"), 404) == "no_live_version"
    assert refused(client.post(f"/v1/models/{name}/refine"), 409) == "no_live_version"


@pytest.mark.parametrize("wild", [9999, 1_700_000_000])
def test_kept_outliers_in_validation_do_not_let_a_ruined_version_go_live(sqlite_client, name, wild):
    client = sqlite_client
    upload(client, name, synthetic_entries(200, 130))
    train(client, name)
    entries = [[f"r{7 * k}", f"c{5 * k}", wild] for k in range(20)]
    client.post(f"/v1/matrices/{name}/entries", json={"entries": entries}).raise_for_status()
    result = train(client, name, outliers="keep", refit=False)["result"]
    assert result["metrics"]["validation"]["rmse"] > 100, "some outliers must fall in validation"
    assert (result["promoted"], predict(client, name)["version"]) == (False, 1)
    assert "Outlying values" in result["promotion_reason"]

    client.post(f"/v1/matrices/{name}/revert", json={"revision": 1}).raise_for_status()
    assert train(client, name)["result"]["promoted"]


# With so large a penalty, a round can only make things worse.
HARMFUL = {"algorithm": "als", "options": {"constant_penalty": 1e6}}


def test_a_refinement_that_measured_worse_on_a_few_entries_does_not_go_live(sqlite_client, name):
    client = sqlite_client
    upload(client, name, [[r, c, value + int(r[1:])] for r, c, value in synthetic_entries(16, 12)])
    assert 0 < train(client, name)["result"]["metrics"]["validation"]["entries"] < 20
    result = finish(client, client.post(f"/v1/models/{name}/refine", json=HARMFUL))["result"]
    assert (result["versions"], result["improved_on_parent"], result["promoted"]) == ([2], False, False)
    assert "no better than its parent" in result["promotion_reason"]

    result = train(client, name, refine=HARMFUL)["result"]
    assert (result["versions"], result["version"], predict(client, name)["version"]) == ([3, 4], 3, 3)
    assert train(client, name, refine=HARMFUL, promote=True)["result"]["version"] == 6


def test_with_no_validation_entry_a_refinement_claims_nothing(sqlite_client, name):
    upload(sqlite_client, name)
    train(sqlite_client, name, **QUICK, split={"validation": 0, "test": 0})
    result = finish(sqlite_client, sqlite_client.post(f"/v1/models/{name}/refine"))["result"]
    assert result["improved_on_parent"] is None
    assert "no validation entries" in result["promotion_reason"]


def test_an_unrelated_version_goes_live_only_when_told_to(client, name, good):
    client.delete(f"/v1/matrices/{name}").raise_for_status()
    upload(client, name, [[f"x{r}", f"y{c}", value] for r, c, value in synthetic_entries(60, 40)])
    result = train(client, name, **QUICK)["result"]
    assert not result["promoted"] and "shares almost no ids" in result["promotion_reason"]
    assert predict(client, name)["basis"] == "factors"
    assert train(client, name, **QUICK, promote=True)["result"]["promoted"]
