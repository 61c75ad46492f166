"""Tables whose relations bend more sharply than mixtures follow. They are synthetic."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from core.errors import EngineError
from core.filling.trees import grow, walk
from core.version import pack, unpack
from tests.models.filling.tables import filled, trained


def tariffs(lines, seed):
    """A rate that jumps about from band to band, and a zone that alternates."""
    random = np.random.default_rng(seed)
    weight = random.uniform(0, 12, lines).round(2)
    rate = np.array([9, 2, 7, 1, 8, 3, 10, 0, 6, 2, 9, 4, 4])[weight.astype(int)] + random.normal(
        0, 0.1, lines
    )
    zone = np.array(["near", "far"])[(weight // 1.5).astype(int) % 2]
    noise = random.normal(size=(lines, 2)).round(2)
    return pd.DataFrame(
        {"weight": weight, "rate": rate.round(2), "zone": zone, "a": noise[:, 0], "b": noise[:, 1]}
    )


@pytest.fixture(scope="module")
def bent(folder):
    tariffs(400, 0).to_csv(folder / "tariffs.csv", index=False)
    return trained(folder / "tariffs.csv", layout="table")


def fills(version, folder, frame, **options):
    return pd.read_csv(io.BytesIO(filled(version, folder, frame.to_csv(index=False).encode(), **options)[0]))


def test_trees_follow_steps_as_well_as_is_reported_and_their_intervals_hold(bent, folder):
    truth, alone = tariffs(500, 1), replace(bent, filler=replace(bent.filler, forests=None))
    found, without = (fills(own, folder, truth.assign(rate=None), interval=0.9) for own in (bent, alone))
    error, error_without = (np.sqrt(np.mean((own["rate"] - truth["rate"]) ** 2)) for own in (found, without))
    assert error < 0.75 * error_without
    assert error == pytest.approx(bent.filler.report["fields"][1]["error"], rel=0.4)
    assert truth["rate"].between(found["rate_lower"], found["rate_upper"]).mean() > 0.85
    assert fills(bent, folder, truth.assign(zone=None))["zone"].eq(truth["zone"]).mean() > 0.9


def test_a_tree_gives_each_line_the_mean_of_those_in_its_leaf():
    random = np.random.default_rng(0)
    lines, amounts = np.float32(random.normal(size=(200, 3))), random.normal(size=200)
    nodes = grow(lines.T.copy(), np.array([0, 2]), np.zeros(200, np.int32), amounts, 3, 4, np.uint64(1))
    found = walk(lines, lines > 9, np.zeros(1, np.int32), *nodes, 1)[:, 0]
    leaves = pd.Series(amounts).groupby(found)
    assert np.allclose(leaves.transform("mean"), found, atol=1e-6)
    assert leaves.size().min() >= 4 and len(leaves) > 15 and set(nodes[0][nodes[1] > 0]) == {0, 2}


def test_stored_trees_fill_alike(bent, folder):
    frame = tariffs(30, 2).assign(rate=None)
    assert fills(unpack(*pack(bent)), folder, frame).equals(fills(bent, folder, frame))


@pytest.mark.parametrize(
    ("name", "at", "value"),
    [
        *(("children", 0, -1), ("children", 0, 10**6), ("children", -1, 1)),
        *(("columns", 0, 6), ("columns", 0, -1), ("columns", -1, 2)),
        *(("roots", 0, 1), ("roots", -1, 10**8), ("owners", 0, 5), ("values", 0, np.nan)),
    ],
)
def test_trees_that_would_be_walked_out_of_bounds_are_refused(bent, name, at, value):
    manifest, arrays = pack(bent)
    changed = arrays[f"filler/forests/{name}"].copy()
    changed[at] = value
    with pytest.raises(EngineError) as refusal:
        unpack(manifest, arrays | {f"filler/forests/{name}": changed})
    assert refusal.value.code == "damaged_version"
