"""Ids that are held out whole: what attributes add to their values and their lists."""

from argparse import Namespace
from dataclasses import replace

import numpy as np
from scipy import sparse

from benchmarks.datasets import entries_of, load, load_both_sides, located, subset
from benchmarks.report import rmse, table
from core.attributes import BothSides
from core.data.features import Encoding
from core.data.ridge import as_matrix
from core.entries import take
from core.evaluation import evaluate_lists
from core.matrix import Matrix
from core.metrics import Lists
from core.model import Axis, Model
from core.pipeline import train
from core.queries.scorers import FactorScorer, Query
from core.recipe import Preset, RankingRecipe, RefineRecipe, TrainRecipe
from core.run import Run
from core.split import Data

RECIPE = TrainRecipe(preset=Preset())
PLAIN = TrainRecipe(refine=RefineRecipe(prior="plain"))
AXES: tuple[Axis, Axis] = ("row", "column")
HELD_OUT, LEVEL, K = 0.1, 0.9, 10
# Entries that a new id is folded in from, and the most that a rare one has in all.
FIRST, RARE = 3, 20
# An unknown id is guessed to be below average. With that bias removed, the gain is that of attributes alone.
ERRORS = ["RMSE without", "without, unbiased", "with", "gain, %", "over the unbiased, %"]
VALUES = ["RMSE without, plain prior", *ERRORS, "bias without", "with", "with, on rare ids", "covered, %"]
FOLDED = [f"RMSE from {FIRST} entries without", "with"]
LISTS = {"row": ["popular", "a2bas"], "column": ["at random", "by likeness", "a2bas"]}


def value_figures(models: list[Model], new: Matrix, side: int) -> list[float]:
    rows, columns, values = located(models[1], new)
    without, own = (model.predict(*located(model, new)[:2]) - values for model in models)
    lower, upper = models[1].bounds(rows, columns, LEVEL, True)
    ids = entries_of(new)[side]
    rare = np.bincount(ids)[ids] <= RARE
    biases = [without.mean(), own.mean(), own[rare].mean() if rare.any() else np.nan]
    covered = np.mean((lower <= values) & (values <= upper))
    baselines = [rmse(without), rmse(without - without.mean())]
    gains = [100 * (1 - rmse(own) / baseline) for baseline in baselines]
    return [*baselines, rmse(own), *gains, *biases, 100 * covered]


def folded_error(model: Model, new: Matrix, side: int) -> float:
    """Each new id is folded in from a few entries, taken at random, and scored on its others."""
    entries, ids, errors = located(model, new), entries_of(new)[side], []
    order = np.lexsort((np.random.default_rng(0).random(len(ids)), ids))
    for own in np.split(order, np.flatnonzero(np.diff(ids[order])) + 1):
        first, rest = take(entries, own[:FIRST]), take(entries, own[FIRST:])
        query = Query.from_entries(AXES[side], first[1 - side], first.values, int(first[side][0]))
        errors.append(FactorScorer(model, query).estimates(rest[1 - side]) - rest.values)
    return rmse(np.concatenate(errors))


def new_row_lists(model: Model, new: Matrix) -> list[float]:
    found = evaluate_lists(model, new, lambda shard: None, K)
    return [found["popular"]["all"]["ndcg"], found["all"]["ndcg"]]


def new_column_lists(model: Model, old: Matrix, new: Matrix, liked: float) -> list[float]:
    """Only the new columns are ranked. None has a hit yet, so the popular list would be one at random."""
    ranker, attributes = model.ranker, model.columns.attributes
    assert ranker is not None and attributes is not None

    def hits(matrix: Matrix) -> sparse.csr_array:
        entries = located(model, matrix)
        rows, columns, _ = take(entries, (entries.values >= liked) & (np.minimum(*entries[:2]) >= 0))
        shape = len(model.rows.ids), len(model.columns.ids)
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)

    fresh = model.columns.ids.find_hashes(new.columns.hashes)
    fresh = fresh[fresh >= 0]
    wanted = hits(new)[:, fresh].toarray() > 0
    rows = np.flatnonzero(wanted.any(axis=1))
    features = as_matrix(Encoding(attributes).features(attributes), len(attributes.ids)).toarray()
    features -= features.mean(axis=0)
    units = np.zeros((len(model.columns.ids), features.shape[1]), np.float32)
    units[model.columns.ids.find_hashes(attributes.ids.hashes)] = features / np.linalg.norm(
        features, axis=1, keepdims=True
    )
    contestants = (
        np.random.default_rng(0).random((len(rows), len(fresh))),
        hits(old)[rows] @ units @ units[fresh].T,
        ranker.embedding.rows[rows] @ ranker.embedding.columns[fresh].T,
    )
    bests = (np.argsort(-scores, kind="stable")[:, :K] for scores in contestants)
    counts = wanted[rows].sum(axis=1)
    return [float(Lists(wanted[rows[:, None], best], counts).ndcg(K).mean()) for best in bests]


def measure(matrix: Matrix, attributes: BothSides, side: int, seed: int, arguments: Namespace) -> list[float]:
    count = len((matrix.rows, matrix.columns)[side])
    chosen = np.random.default_rng(seed).choice(count, round(HELD_OUT * count), replace=False)
    is_new = np.isin(entries_of(matrix)[side], chosen)
    old, new = subset(matrix, ~is_new), subset(matrix, is_new)
    jobs = [
        (Data(old), RECIPE),
        (Data(old, attributes=attributes), replace(RECIPE, ranking=RankingRecipe(liked=arguments.liked))),
    ]
    models = [train(*job, True, Run(arguments.threads)).versions[-1].served for job in jobs]
    lists = new_column_lists(models[1], old, new, arguments.liked) if side else new_row_lists(models[1], new)
    plain = train(Data(old), PLAIN, True, Run(arguments.threads)).versions[-1].served
    rows, columns, values = located(plain, new)
    figures = [rmse(plain.predict(rows, columns) - values), *value_figures(models, new, side)]
    return [*figures, *(folded_error(model, new, side) for model in models), *lists]


def run(arguments: Namespace) -> None:
    if not (arguments.row_attributes or arguments.column_attributes):
        raise SystemExit("Give --row-attributes, --column-attributes or both.")
    matrix = load(arguments)
    attributes = load_both_sides(arguments)
    for side, axis in enumerate(AXES):
        if attributes[side]:
            lines = [measure(matrix, attributes, side, seed, arguments) for seed in range(arguments.repeats)]
            header = ["split", *VALUES, *FOLDED, *(f"NDCG@{K}, {name}" for name in LISTS[axis])]
            named = [[name, *line] for name, line in [*enumerate(lines), ("mean", np.mean(lines, axis=0))]]
            table(f"New {axis}s, without attributes and with them", header, named)
