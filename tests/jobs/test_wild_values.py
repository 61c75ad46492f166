"""Wild values move no answer, wherever they come in."""

import io

import numpy as np
import pytest

from tests.support.api import synthetic_entries, train, upload
from tests.support.jobs import QUICK, succeed

ENTRIES = synthetic_entries(60, 40)
KNOWN = {(row, column) for row, column, _ in ENTRIES}
BLANKS = [(f"r{r}", f"c{c}") for r in range(60) for c in range(40) if (f"r{r}", f"c{c}") not in KNOWN]
# So many fall into every part of the split. The last has a row that nothing else has.
WILD = [*([*pair, 1000.0 ** (1 + k % 2)] for k, pair in enumerate(BLANKS[::50])), ["typo", "c1", -1e9]]
IALS = {"algorithm": "ials", "options": {"regularization": 0.5, "confidence": 4, "discount": 0, "factors": 4}}
RECIPE = QUICK | {"refine": {"max_rounds": 2}, "ranking": IALS}


def answers(client, model):
    def ask(route, **body):
        answer = client.post(f"/v1/models/{model}/{route}", json=body).raise_for_status().json()
        return answer.get("values") or answer["lists"]

    rows, columns = zip(*BLANKS, ("typo", "c2"), strict=True)
    everyone = sorted(set(rows))
    lists = [ask("recommend", rows=everyone, explain=True, by=by) for by in ("value", "relevance")]
    return ask("predict", rows=rows, columns=columns, clip=False), *lists


def change(client, name, route, **body):
    return client.post(f"/v1/matrices/{name}/{route}", json=body).raise_for_status().json()


@pytest.mark.parametrize("scale", ["global", "column"])
def test_a_model_is_the_same_as_if_they_had_never_been_uploaded(sqlite_client, name, scale):
    client, clean = sqlite_client, f"{name}-clean"
    assert upload(client, name, ENTRIES + WILD)["entries"] == len(ENTRIES) + len(WILD)
    upload(client, clean, ENTRIES)
    result, expected = (train(client, own, **RECIPE, scale=scale)["result"] for own in (name, clean))
    assert result["left_out"]["count"] == len(WILD) and result["left_out"]["entries"][0] == WILD[-1]
    assert expected["left_out"] == {"count": 0, "entries": []}
    assert result["metrics"] == expected["metrics"] and answers(client, name) == answers(client, clean)
    refined, expected = (succeed(client, f"models/{own}/refine", algorithm="als") for own in (name, clean))
    assert refined["metrics"] == expected["metrics"] and answers(client, name) == answers(client, clean)


def test_following_updating_removing_and_reverting_them_moves_nothing(client, name):
    upload(client, name, ENTRIES)
    train(client, name, **RECIPE)
    client.put(f"/v1/models/{name}/follow", json={"entries": True}).raise_for_status()
    before = answers(client, name)
    change(client, name, "events", entries=[*WILD, [*ENTRIES[0][:2], 1000]])
    assert answers(client, name) == before

    change(client, name, "events", entries=[ENTRIES[0]])
    updated = succeed(client, f"models/{name}/update")
    assert updated["promoted"] and updated["left_out"]["count"] == len(WILD)
    after = answers(client, name)
    assert after[0] == pytest.approx(before[0], abs=0.2)
    change(client, name, "remove", pairs=[entry[:2] for entry in WILD[:5]])
    assert answers(client, name) == after
    change(client, name, "revert", revision=1)
    assert answers(client, name) == after


def test_fold_in_fills_and_scores_ignore_them_too(sqlite_client, name):
    client, model = sqlite_client, f"/v1/models/{name}"
    upload(client, name, ENTRIES)
    train(client, name, **QUICK)
    plain, wild = (
        client.post(f"{model}/fold-in", json={"known": {"c1": 4, "c2": 2} | more, "columns": ["c9"]}).json()
        for more in ({}, {"c3": 1000})
    )
    assert wild["values"] == plain["values"] and wild["warnings"][0]["code"] == "left_out"
    plain, wild = (
        client.post(f"{model}/fill", content=f"id,c1,c2,c3,c9\nnew,4.01,2.01,{cell},\n").text.split(",")[-1]
        for cell in ("", "1000")
    )
    assert float(wild) == float(plain)
    upload(client, f"{name}-later", [*([*pair, 3] for pair in BLANKS[:30]), [*BLANKS[30], 1000]])
    scored = succeed(client, f"models/{name}/evaluate", matrix=f"{name}-later")
    assert scored["metrics"]["all"]["rmse"] < 1 and scored["left_out"]["entries"] == [[*BLANKS[30], 1000]]


def test_an_export_keeps_its_fences(sqlite_client, name):
    upload(sqlite_client, name, ENTRIES + WILD)
    train(sqlite_client, name, **QUICK)
    export = sqlite_client.get(f"/v1/models/{name}/export").content
    low, high = np.load(io.BytesIO(export))["fences/limits"]
    assert -1000 < low.item() < 0 and 6 < high.item() < 1000


def test_a_refit_that_the_test_part_has_spoiled_does_not_go_live(sqlite_client, name):
    """The newest entries are in the test part, which only the refit learns from."""
    client, lines = sqlite_client, "row,column,value,time\n"
    order = np.random.default_rng(0).permutation(len(ENTRIES))
    lines += "".join(
        f"{r},{c},{v},{1_600_000_000 + k}\n" for k, (r, c, v) in zip(order, ENTRIES, strict=True)
    )
    client.post("/v1/matrices", params={"name": name}, content=lines).raise_for_status()
    train(client, name, **QUICK, split={"by": "time"})
    # They are too many to be outliers.
    change(client, name, "events", entries=[[*pair, 100] for pair in BLANKS[::10]])
    result = succeed(client, f"models/{name}/update")
    assert result["left_out"]["count"] == 0 and result["metrics"]["validation"]["rmse"] < 0.3
    assert not result["promoted"] and "spoiled the refit" in result["promotion_reason"]
