"""DataFrames, arrays and SciPy matrices, in and out."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from tests.support.api import synthetic_entries

TRIPLES = pd.DataFrame({"user": [7, 7, 8, 9], "item": [0, 1, 1, 2], "rating": [4.5, 0, 3, 1]})
GRID = TRIPLES.pivot(index="user", columns="item", values="rating")
CELLS = GRID.reindex(range(10)).to_numpy()
FORMS = {
    "filtered": TRIPLES.set_axis([5, 3, 3, 11]),
    "float ids": TRIPLES.astype("float32"),
    "categories": TRIPLES.astype({"user": "category", "item": "Int64"})[["rating", "item", "user"]],
    "one index": TRIPLES.set_index("user"),
    "series": TRIPLES.set_index(["user", "item"])["rating"],
    "pivot": GRID,
    "unnamed pivot": GRID.rename_axis(index=None),
    "array": CELLS,
    "repeats in scipy": sparse.coo_array(([4, 0.5, 0, 3, 1], ([7, 7, 7, 8, 9], [0, 0, 1, 1, 2]))),
    "tuples": list(
        zip(TRIPLES.user.to_numpy(), TRIPLES.item * 1.0, TRIPLES.rating.to_numpy("f4"), strict=True)
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_matrix_gives_the_same_entries(api, name, form):
    api.upload(name, FORMS[form])
    expected = [["7", "0", 4.5], ["7", "1", 0], ["8", "1", 3], ["9", "2", 1]]
    assert sorted(api.entries(name).to_numpy().tolist()) == expected


def test_ids_and_times_come_back_as_they_went(api, name):
    ids = ["007", "7", "NA", "#1", 'a,"b"', "=1+1", "'=x", "Zoë", str(2**63 + 1)]
    times = pd.date_range("2024-03-30 01:00", periods=len(ids), freq="36000500ms", tz="Europe/Oslo")
    frame = pd.DataFrame({"user": ids, "item": ids[::-1], "rating": np.arange(9.0), "when": times})
    api.upload(name, frame[:-1])
    api.add_events(name, frame[-1:])
    back = api.entries(name, times=True).sort_values("value")
    assert back.to_numpy().tolist() == frame.to_numpy().tolist()


def test_answers_take_numpy_ids_and_become_frames(api, name, monkeypatch):
    frame = pd.DataFrame(synthetic_entries(), columns=["user", "item", "rating"])
    frame["user"] = frame["user"].str[1:].astype(int)
    frame["item"] = frame["item"].replace({"c0": "-c0", "c1": "NA"})
    api.upload(name, frame)
    items = pd.DataFrame({"title": ["Up", None], "genres": [["A", "B"], ["B"]]}, index=["NA", "c2"])
    api.set_attributes(name, "columns", items)
    assert api.attributes(name, "columns").loc["NA"].tolist() == ["Up", ["A", "B"]]
    api.train(name, regularization=np.float32(0.05), max_epochs=np.int64(3))

    whole = api.predict(name, frame["user"], frame["item"], interval=0.9)
    monkeypatch.setattr("app.client.models.PAIRS_PER_REQUEST", 100)
    parts = api.predict(name, frame["user"].to_numpy(float), frame["item"], interval=0.9)
    assert (parts, parts.upper, set(parts.basis)) == (whole, whole.upper, {"factors"})
    assert whole.to_frame()["row"].equals(frame["user"])
    assert api.predict(name, np.int64(0), frame["item"][:2]) == whole[:2]

    lists = api.recommend(name, rows=np.arange(2), candidates={"NA"}, exclude_known=False, include="title")
    assert lists.to_frame()[["row", "id", "title"]].to_numpy().tolist() == [[r, "NA", "Up"] for r in "01"]
    assert set(api.recommendations(name, n=20)["column"]) == set(frame["item"])
    known = frame[frame["user"] == 0].set_index("item")["rating"]
    assert api.completed(name).loc["0", known.index].tolist() == known.tolist()
    assert api.fold_in(name, known, columns=known.index).basis[0] == "fold_in"
