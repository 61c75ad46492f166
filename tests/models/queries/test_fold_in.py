"""Rows and columns that a model never saw."""

import numpy as np
import pytest

COLUMNS = [f"c{k}" for k in range(40)]


@pytest.mark.parametrize("axis", ["row", "column"])
def test_half_of_an_ids_entries_predict_the_other_half(trained, axis):
    own = axis == "column"
    errors, blind = [], []
    for k in range(10):
        entries = [
            (pair[not own], value) for pair, value in trained.entries.items() if pair[own] == f"{axis[0]}{k}"
        ]
        wanted, truth = zip(*entries[1::2], strict=True)
        side = "rows" if own else "columns"
        answer = trained.ask("fold-in", {"known": dict(entries[::2]), side: wanted})
        assert set(answer["basis"]) == {"fold_in"} and answer["entries_used"] == len(entries[::2])
        errors += list(np.subtract(answer["values"], truth))
        blind += list(np.subtract(trained.ask("fold-in", {side: wanted})["values"], truth))
    assert np.sqrt(np.mean(np.square(errors))) < 0.45 * np.sqrt(np.mean(np.square(blind)))


@pytest.mark.parametrize("known", [{}, {"nothing": 4}])
def test_with_no_usable_entry_it_falls_back_and_says_so(trained, known):
    answer = trained.ask("fold-in", {"known": known, "columns": ["c1", "other"]})
    assert (answer["basis"], answer["entries_used"]) == (["column_bias", "global_mean"], 0)
    assert answer["values"] == trained.predict(["nobody"] * 2, ["c1", "other"])["values"]
    assert "nothing_to_fold_in" in [each["code"] for each in answer["warnings"]]


def test_an_unknown_column_gets_the_folded_rows_bias_or_a_404(trained):
    body = {"known": {"c1": 5}, "columns": ["c2", "other"]}
    assert trained.ask("fold-in", body)["basis"] == ["fold_in", "row_bias"]
    assert "other" in trained.ask("fold-in", body | {"unknown": "error"}, 404)["detail"]


def test_values_stay_in_the_matrixs_range_unless_asked_not_to(trained):
    body = {"known": dict.fromkeys(COLUMNS, 15), "columns": COLUMNS, "interval": 0.9}
    clipped, free = trained.ask("fold-in", body), trained.ask("fold-in", body, clip=False)
    highest = max(trained.entries.values())
    assert max(clipped["values"]) == pytest.approx(highest) == max(clipped["upper"])
    assert np.isfinite(free["values"]).all() and max(free["values"]) > highest
    assert np.all(np.diff([free["lower"], free["values"], free["upper"]], axis=0) >= 0)
