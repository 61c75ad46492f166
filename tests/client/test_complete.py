"""A DataFrame comes back as it was, with its blanks filled."""

import numpy as np
import pandas as pd
import pytest

from app.client import UsageError

RANDOM = np.random.default_rng(0)
KIND = RANDOM.integers(0, 2, 120)
SIZE = 4 + 5 * KIND + RANDOM.normal(0, 0.3, 120)
TRUTH = pd.DataFrame(
    {
        "kind": pd.array(np.array(["NA", "None"])[KIND], "string"),
        0: SIZE,
        "narrow": SIZE.astype("float32"),
        "grams": pd.array((20 * SIZE).round(), "Int16"),
        "grade": pd.Categorical(1 + 8 * KIND, [9, 5, 1], ordered=True),
        "ripe": pd.array(KIND == 1, "boolean"),
        "loose": pd.Series(SIZE, dtype=object),
        "when": pd.date_range("2024-01-01", periods=120, tz="Asia/Tokyo"),
        "note": [f'line, "{n}"\n' for n in range(120)],
    }
).set_axis(pd.Index(np.arange(120) // 2, name="twice"))
BLANK = RANDOM.random(TRUTH.shape) < 0.1


def test_complete_changes_only_blanks_and_leaves_nothing_behind(api, warned):
    frame = TRUTH.mask(BLANK)
    before = frame.copy()
    filled = api.complete(frame)
    pd.testing.assert_frame_equal(frame, before)
    pd.testing.assert_frame_equal(filled.mask(BLANK), frame, check_exact=True)
    levels, numbers = ["kind", "grade", "ripe"], [0, "narrow", "grams", "loose"]
    pd.testing.assert_frame_equal(filled[levels], TRUTH[levels])
    assert np.allclose(filled[numbers].astype(float), TRUTH[numbers].astype(float), rtol=0.3)

    report = filled.attrs["a2bas"]
    assert (report["filled"], report["left_blank"]) == (BLANK[:, :7].sum(), BLANK[:, 7:].sum())
    assert [each.code for each in warned] == ["unfilled_fields"] and "'when', 'note'" in warned[0].detail
    assert not [each for each in api.matrices() + api.models() if each["name"].startswith("complete-")]


def test_a_kept_model_fills_new_lines_with_levels_that_they_lack(api, name):
    table = pd.DataFrame({"kind": np.array(["plum", "pear"])[KIND], "ripe": KIND == 1, "size": SIZE})
    assert api.upload(name, table, layout="table")["read_as"]["categories"] == ["kind", "ripe"]
    appended = api.append(name, table[:3])
    assert (appended["rows"], appended["columns"]) == (123, 5)
    api.train(name)
    lines = pd.DataFrame({"size": [4.1, 9.2], "kind": pd.Categorical(["plum", None])}, index=["a", "b"])
    filled = api.fill(name, lines.assign(ripe=pd.array([None, None], "boolean")), interval=0.9)
    assert filled.loc["b", :"ripe"].tolist() == [9.2, "pear", True] and not filled.loc["a", "ripe"]
    assert filled["kind"].dtype == "category" and filled.loc["b", "kind_probability"] > 0.9


def test_an_ignored_column_is_named_as_the_frame_names_it(api):
    array = np.where(BLANK[:, :3], np.nan, SIZE[:, None])
    assert api.complete(array, ignore_fields=1).isna().sum().tolist() == [0, BLANK[:, 1].sum(), 0]
    with pytest.raises(UsageError, match="missing"):
        api.complete(array, missing=99)


def test_a_files_known_text_comes_back_as_it_was(api, tmp_path):
    lines = [
        f"{['007', '008'][kind]};{['None', 'some'][kind]};{size:.1f}"
        for kind, size in zip(KIND, SIZE, strict=True)
    ]
    (tmp_path / "birds.csv").write_text("\n".join(["Our birds", "ring;marks;size", *lines, "007;None;"]))
    frame = api.complete(tmp_path / "birds.csv")
    assert (set(frame["ring"]), set(frame["marks"])) == ({"007", "008"}, {"None", "some"})
    assert frame["size"].tolist() == pytest.approx([*SIZE.round(1), 4], abs=0.2)


def test_draws_are_a_list_of_frames_that_differ_only_in_their_blanks(api, warned):
    frame = TRUTH.mask(BLANK).rename(columns={"loose": "draw"})
    copies = api.complete(frame, draws=3, seed=1)
    assert len(copies) == 3 and not copies[0].equals(copies[1])
    for own in copies:
        pd.testing.assert_frame_equal(own.mask(BLANK), frame, check_exact=True)
        assert own.iloc[:, :7].notna().all(axis=None) and own.attrs["a2bas"]["filled"] == BLANK[:, :7].sum()
        assert own["draw"].astype(float).corr(TRUTH[0]) > 0.9
    assert len(api.complete(TRUTH, draws=2)) == 2
    with pytest.raises(UsageError, match="draws"):
        api.complete(frame, draws=0)
