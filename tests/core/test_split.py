import numpy as np
import pytest

from core.data.hashing import fingerprint, mix, row_keys
from core.errors import DuplicateEntry, EngineError
from core.evaluation import challenge
from core.executor.local import LocalExecutor
from core.ids import Ids, hash_id
from core.learning.prepared import prepare
from core.matrix import Matrix
from core.pipeline import train
from core.recipe import RefineRecipe, Split, TrainRecipe
from core.split import Data, hash_limits
from core.synthetic import synthetic_matrix
from core.version import pack
from tests.support.engine import all_entries, fit, planted, rebuilt


def divided(matrix, split=TrainRecipe.split, **given):
    prepared = prepare(LocalExecutor(1), Data(matrix, **given), TrainRecipe(split=split))
    rows, columns = matrix.rows.texts(), matrix.columns.texts()
    parts = {part: prepared.executor.sample(part, 1) for part in ("training", "validation", "test")}
    return prepared, {
        part: {(rows[e], columns[u]) for e, u in zip(*entries[:2], strict=True)}
        for part, entries in parts.items()
    }


def test_the_hashes_that_stored_data_depends_on_are_frozen():
    assert hash_id("196") == 0x431CD221F6B2BB04
    matrix = Matrix.from_triples(["a", "b"], ["x", "a"], [1.5, -2])
    assert fingerprint(matrix.rows, matrix.columns, all_entries(matrix)) == 0xA19E2F16C0393F9E
    assert int(row_keys(Ids.of(["196"])[0], 3)[0]) == 0xAF7B808A0FB92B99


def test_a_pairs_part_is_its_hash():
    matrix = planted()
    _, parts = divided(matrix, Split(0.1, 0.2, seed=5))
    entries = all_entries(matrix)
    shares = mix(row_keys(matrix.rows, 5)[entries.rows] + matrix.columns.hashes[entries.columns]) / 2.0**64
    pairs = list(zip(matrix.rows.texts(entries.rows), matrix.columns.texts(entries.columns), strict=True))
    for part, low, high in (("training", 0, 0.7), ("validation", 0.7, 0.8), ("test", 0.8, 1)):
        assert parts[part] == {pair for pair, share in zip(pairs, shares, strict=True) if low < share <= high}
        assert len(parts[part]) / len(pairs) == pytest.approx(high - low, abs=0.015)


def test_appending_moves_no_entry_to_another_part():
    matrix = planted()
    _, before = divided(rebuilt(matrix, slice(0, None, 2)))
    _, after = divided(matrix)
    assert all(before[part] < after[part] for part in after)


def test_an_ids_only_entry_stays_in_training():
    prepared, parts = divided(synthetic_matrix(400, 300, 600), Split(0.4, 0.4))
    assert min(counts.min() for counts in prepared.counts) == 1
    assert len(prepared.forced) > 100 and parts["test"]


@pytest.mark.parametrize("scale", ["global", "column"])
def test_counts_mean_and_spread_come_from_training_entries_alone(scale):
    matrix = planted(40, 6, 150)
    prepared = prepare(LocalExecutor(1), Data(matrix), TrainRecipe(scale=scale, split=Split(0.2, 0.2)))
    training, entries = prepared.executor.sample("training", 1), all_entries(matrix)
    given = dict(zip(zip(*entries[:2], strict=True), entries.values, strict=True))
    values = np.array([given[pair] for pair in zip(*training[:2], strict=True)], float)
    np.testing.assert_array_equal(prepared.counts[0], np.bincount(training.rows))
    np.testing.assert_allclose(
        prepared.likelihood.values_of(training.values, training.columns), values, rtol=1e-6
    )
    own, everything = (values[training.columns == 2], entries.values[entries.columns == 2])
    if scale == "global":
        own, everything = values, entries.values
    np.testing.assert_allclose(
        prepared.likelihood.at(2), [own.mean(), own.std(), everything.min(), everything.max()]
    )


def test_a_users_own_matrices_are_scored_whole_and_never_trained_on():
    matrix = planted()
    validation = rebuilt(matrix, slice(0, None, 10))
    test = Matrix.from_triples(["u1", "stranger"], ["unseen", "i1"], [3, 4])
    outcome = train(Data(matrix, validation, test), TrainRecipe(split=Split(0, 0), regularization=0.01))
    (version,) = outcome.versions
    assert version.metrics["validation"]["entries"] == validation.entry_count
    assert version.trained_entries == matrix.entry_count - validation.entry_count
    assert [warning["code"] for warning in outcome.warnings] == ["split_overlap"]
    model = version.served
    errors = model.predict(model.rows.ids.lookup(["u1", "?"]), model.columns.ids.lookup(["?", "i1"])) - [3, 4]
    assert version.metrics["test"]["mae"] == pytest.approx(np.abs(errors).mean(), rel=1e-5)


def test_a_split_that_leaves_nothing_to_train_on_is_refused():
    matrix = planted(10, 10, 50)
    with pytest.raises(EngineError, match="less than 1"):
        divided(matrix, Split(0.5, 0.5))
    with pytest.raises(EngineError, match="none can train"):
        divided(matrix, Split(0, 0), validation=matrix)


@pytest.mark.parametrize(("rule", "value"), [("last", 5), ("first", 1), ("mean", 3), ("sum", 9)])
def test_a_repeated_pair_is_merged_by_the_rule(rule, value):
    matrix = Matrix.from_triples("abaa", "xxxx", [1, 7, 3, 5], rule)
    entries = all_entries(matrix)
    assert dict(zip(matrix.rows.texts(entries.rows), entries.values, strict=True)) == {"a": value, "b": 7}
    assert matrix.duplicates == 2


def test_a_repeated_pair_is_named_when_it_is_an_error():
    with pytest.raises(DuplicateEntry, match="'a' and column 'x'"):
        Matrix.from_triples("aba", "xxx", [1, 2, 3], "error")


def test_blocks_hold_every_entry_in_order():
    random = np.random.default_rng(0)
    rows, columns = np.divmod(random.permutation(90_000)[:5000], 300)
    matrix = Matrix.from_triples(rows, columns, rows * 1000 + columns)
    for k, block in enumerate(matrix.blocks):
        assert (np.diff(block.rows.astype("i8") * 1000 + block.columns) > 0).all()
        assert (matrix.rows.hashes[block.rows] >> 60 == k // 16).all()
        assert (matrix.columns.hashes[block.columns] >> 60 == k % 16).all()
    e, u, values = all_entries(matrix)
    named = [
        int(a) * 1000 + int(b) for a, b in zip(matrix.rows.texts(e), matrix.columns.texts(u), strict=True)
    ]
    assert named == values.tolist() and len(named) == 5000


@pytest.mark.parametrize("size", [1, 3, 5000])
def test_many_ids_are_found_as_one_is(size):
    ids, asked = Ids.of([str(k) for k in range(size)])[0], [str(k) for k in range(-2000, 6000)]
    assert ids.lookup(asked).tolist() == [ids.find(text) for text in asked]
    assert (ids.lookup(asked) >= 0).sum() == size


@pytest.mark.parametrize("scale", ["global", "column"])
def test_no_test_value_affects_any_choice(scale):
    matrix = synthetic_matrix(150, 60, 5000)
    e, u, values = all_entries(matrix)
    pairs = mix(row_keys(matrix.rows, 0)[e] + matrix.columns.hashes[u])
    recipe = {"factors": 4, "scale": scale, "refine": RefineRecipe("bayes"), "outliers": "keep"}
    honest, live = fit(matrix, **recipe), fit(matrix, factors=2, scale=scale)
    in_test = (pairs > hash_limits(Split())[1]) & ~np.isin(pairs, honest.forced)
    changed = rebuilt(matrix, values=np.where(in_test, np.where(pairs % 2, 999, -999), values))
    other = fit(changed, **recipe)

    assert other.metrics["test"]["rmse"] > 900 and other.served.likelihood.high.max() == 999
    assert (other.training, other.refinements) == (honest.training, honest.refinements)
    assert other.metrics["validation"] == honest.metrics["validation"]
    own, theirs = pack(honest)[1], pack(other)[1]
    differing = {name for name in own if not np.array_equal(own[name], theirs[name])}
    assert differing == {"served/scale/low", "served/scale/high"}
    verdict = challenge(Data(changed), other, fit(changed, factors=2, scale=scale, outliers="keep"), changed)
    assert verdict == challenge(Data(matrix), honest, live, matrix)
