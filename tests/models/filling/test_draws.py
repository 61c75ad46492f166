"""Copies for multiple imputation. The tables are synthetic."""

import io
from dataclasses import replace
from functools import partial

import numpy as np
import openpyxl
import pandas as pd
import pytest

from app.errors import Problem
from app.models.filling.options import FillOptions
from app.models.filling.task import fill_file
from app.settings import Settings
from core.errors import EngineError
from tests.models.filling.tables import FILLABLE, KINDS, filled, synthetic_table, trained, with_blanks

READERS = {
    "csv": partial(pd.read_csv, usecols=lambda name: name in ("draw", "name", "seen", *FILLABLE)),
    "xlsx": pd.read_excel,
    "parquet": pd.read_parquet,
    "json": pd.read_json,
}


def drawn(version, folder, frame, draws, **options):
    answer = filled(version, folder, frame.to_csv(index=False).encode(), draws=draws, to="parquet", **options)
    return pd.read_parquet(io.BytesIO(answer[0]))


@pytest.mark.parametrize("to", READERS)
def test_copies_are_numbered_keep_known_cells_and_hold_possible_values(version, folder, to):
    truth = synthetic_table(40, 5).replace(KINDS[0], KINDS[1])
    frame, hidden = with_blanks(truth)
    frame, hidden = frame.assign(kind=truth["kind"]), hidden.assign(kind=False)
    answer, report = filled(version, folder, frame.to_csv(index=False).encode(), draws=3, to=to)
    whole = READERS[to](io.BytesIO(answer))
    assert list(whole) == ["draw", *truth] and whole["draw"].tolist() == [1] * 40 + [2] * 40 + [3] * 40
    assert report.filled == hidden.sum().sum() and not whole.isna().any(axis=None)
    for _, own in whole.groupby("draw"):
        assert (own[list(truth)].reset_index(drop=True).eq(truth) | hidden).all(axis=None)
    assert set(whole["score"]) <= {1, 2, 3, 4, 5} and whole["length"].equals(whole["length"].round(1))
    if to == "xlsx":
        rows = openpyxl.load_workbook(io.BytesIO(answer)).active.iter_rows(min_row=2, min_col=2)
        assert [
            [cell.fill.patternType == "solid" for cell in row] for row in rows
        ] == 3 * hidden.values.tolist()


@pytest.mark.parametrize(
    ("write", "read"),
    [
        (lambda frame, file: frame.to_csv(file, sep=";", decimal=",", index=False), pd.read_csv),
        (pd.DataFrame.to_feather, pd.read_feather),
        (partial(pd.DataFrame.to_json, orient="records", lines=True), partial(pd.read_json, lines=True)),
    ],
)
def test_draws_come_in_the_files_format_with_one_spelling_of_numbers(version, folder, write, read):
    write(pd.DataFrame({"length": [41.5, None, 50.5], "mass": [4000, 3100, None]}), sent := io.BytesIO())
    whole = read(io.BytesIO(filled(version, folder, sent.getvalue(), draws=2)[0]))
    assert whole.shape == (6, 3) and whole["length"][3] == 41.5 and whole["length"].between(30, 60).all()


def test_the_seed_alone_decides_a_copy(version, folder):
    frame = with_blanks(synthetic_table(20))[0]
    three = drawn(version, folder, frame, 3, seed=4)
    assert drawn(version, folder, frame, 2, seed=4).equals(three[:40])
    assert not drawn(version, folder, frame, 3, seed=5).equals(three)


def test_a_few_new_lines_draw_on_what_the_version_knows_and_their_blanks_agree(version, folder):
    frame = pd.DataFrame(
        {"kind": None, "length": [None] * 5 + [46.0], "mass": None, "score": [None] * 5 + [3]}
    )
    whole, truth = drawn(version, folder, frame.assign(name=list("abcdef")), 40), synthetic_table()
    free, told = whole[whole["name"] != "f"], whole[whole["name"] == "f"]
    assert set(free["kind"]) == set(KINDS) and free["mass"].std() == pytest.approx(
        truth["mass"].std(), rel=0.2
    )
    by_kind = (own.groupby("kind")["length"].mean() for own in (free, truth))
    assert np.allclose(*by_kind, atol=1.5)
    assert told["mass"].median() == pytest.approx(3100, abs=150)


@pytest.fixture(scope="module")
def sparse(folder):
    """A table whose `y` is mostly blank, and its version."""
    random = np.random.default_rng(0)
    x, are_rare = random.normal(size=400), random.random((2, 400)) < 0.06
    frame = pd.DataFrame({"x": x, "y": x + random.normal(size=400)}).round(2)
    frame = frame.assign(flag=1.0 * are_rare[0], kind=np.where(are_rare[1], "rare", "usual"))
    frame.loc[80:, "y"], frame.loc[:199, ["flag", "kind"]] = None, None
    frame = frame.sample(frac=1, random_state=0)
    frame.to_csv(folder / "sparse.csv", index=False)
    return frame, trained(folder / "sparse.csv", layout="table")


@pytest.mark.parametrize("has_mixtures", [True, False])
def test_copies_differ_as_much_as_the_known_cells_leave_in_doubt(sparse, folder, has_mixtures):
    frame, version = sparse
    if not has_mixtures:
        version = replace(version, filler=replace(version.filler, mixtures=None, forests=None))
    whole = drawn(version, folder, frame, 50)
    # With 80 known cells, the filled mean is in doubt by √(1/80 − 1/400) = 0.1, and by more if the relation
    # may bend. With no refit, the copies would differ by 0.045.
    assert 0.075 < whole.groupby("draw")["y"].mean().std() < 0.17
    assert (whole["y"] - whole["x"]).std() == pytest.approx((frame["y"] - frame["x"]).std(), rel=0.1)
    assert whole["flag"].mean() == pytest.approx(frame["flag"].mean(), rel=0.15)
    assert whole["kind"].eq("rare").mean() == pytest.approx(
        frame["kind"].dropna().eq("rare").mean(), rel=0.15
    )


def test_with_no_mixtures_a_few_lines_are_too_few(sparse, folder):
    frame, version = sparse
    with pytest.raises(EngineError) as refusal:
        drawn(replace(version, filler=replace(version.filler, mixtures=None)), folder, frame[:4], 2)
    assert refusal.value.code == "cannot_draw"


def test_the_answer_is_bounded(version, folder):
    synthetic_table(10).to_csv(folder / "given", index=False)
    ask = partial(fill_file, version, folder / "given", settings=Settings(max_completed_cells=160))
    ask(FillOptions(draws=2), target=folder / "filled")
    with pytest.raises(Problem) as refusal:
        ask(FillOptions(draws=3), target=folder / "filled")
    assert (refusal.value.status, refusal.value.code) == (413, "limit_exceeded")
