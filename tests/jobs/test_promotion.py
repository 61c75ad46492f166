"""Which version is live after a job."""

import pytest

from tests.support.api import synthetic_entries, train, upload
from tests.support.jobs import QUICK, predict, refused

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
