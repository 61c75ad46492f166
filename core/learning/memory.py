"""How much memory a job will need, known before it starts. Importing this loads no kernel."""

from collections.abc import Sequence
from dataclasses import replace

from core.algorithms import REFINERS, TRAINERS, find
from core.data.bands import MOST_KEPT_BY_ROW
from core.options import EaseOptions
from core.recipe import RankingRecipe, RefineRecipe, TrainRecipe

# Bytes an entry: in blocks, a few of which are being read; and grouped by one side's ids, for a refiner.
READING, GROUPED = 15, 8
# Bytes an id, apart from its factors.
PER_ID = 200
# Times as many copies of the factors with the learned prior, which may race the plain one.
LEARNED = 1.6
# Floats in a ranker's factors at most: the columns', which every list reads through, and both sides'.
LIST_FLOATS, RANKER_FLOATS = 26_000_000, 128_000_000
# Bytes for the scores and the cases that a ranker is judged on.
JUDGING = 100_000_000
# The factors that a preset chooses from; with the biases, the last two fill whole vectors. And the most
# floats that it gives to both sides' factors.
PRESET_FACTORS, PRESET_FLOATS = (20, 62, 126), 12_000_000
# The most cells of a table that its filler learns from, and the bytes for each.
TABLE_CELLS, PER_CELL = 5_000_000, 60


def filler_bytes(rows: int, columns: int) -> int:
    """The lines and, for a fifth as many cells, each candidate's estimates of hidden ones."""
    return PER_CELL * min(rows * columns, TABLE_CELLS) + 300 * min(rows * columns**2, TABLE_CELLS // 5)


def widest_factors(rows: int, columns: int, most: int) -> int:
    fitting = [size for size in PRESET_FACTORS if size * (rows + columns) <= PRESET_FLOATS]
    return max(1, min(max(fitting, default=PRESET_FACTORS[0]), most, rows, columns))


def ranker_factors(rows: int, columns: int) -> int:
    most = min(128, LIST_FLOATS // columns, RANKER_FLOATS // (rows + columns), min(rows, columns) + 7)
    return max(8, most // 8 * 8)


def _ranker_bytes(rows: int, columns: int, entries: int, recipe: RankingRecipe) -> int:
    """Held-out and served factors and a copy, EASE's square and its pruned weights, and one shard."""
    factors = recipe.options.get("factors") or ranker_factors(max(rows, 1), max(columns, 1))
    side = min(columns, recipe.options.get("max_columns", EaseOptions.max_columns))
    kept = min(side, recipe.options.get("neighbours", EaseOptions.neighbours))
    return (
        12 * factors * (rows + columns)
        + 4 * side**2
        + 24 * side * kept
        + 6 * entries
        + min(JUDGING, 20 * rows * columns)
    )


def attribute_bytes(stored_bytes: int, cells: int) -> int:
    """Taking some of their lines indexes every byte. A cell that is learned from is one or two features."""
    regression = min(2000 * cells, 150_000_000)
    return 6 * stored_bytes + 100 * cells + regression


def _refining_copies(recipe: RefineRecipe) -> int:
    return round(find(REFINERS, recipe.algorithm).copies * (1 if recipe.prior == "plain" else LEARNED))


def estimate_bytes(
    rows: int,
    columns: int,
    entries: int,
    training: TrainRecipe,
    refinements: Sequence[RefineRecipe] = (),
    on_cluster: bool = False,
    interactions: bool = False,
) -> int:
    """Above an idle process. On a cluster, whose workers hold the entries, this is the coordinator's."""
    if training.preset and "refiner" in training.preset.choose:
        refinements = [RefineRecipe("bayes")]
    if training.preset and "factors" in training.preset.choose:
        training = replace(training, factors=widest_factors(rows, columns, training.preset.most_factors))
    stages = [find(TRAINERS, training.algorithm).copies, *map(_refining_copies, refinements)]
    copies = 0 if interactions else max(stages)
    groupings = (1 if entries > MOST_KEPT_BY_ROW else 2) if refinements or training.ranking else 0
    per_entry = 0 if on_cluster else READING + groupings * GROUPED
    ranker = _ranker_bytes(rows, columns, entries, training.ranking) if training.ranking else 0
    return ranker + entries * per_entry + (rows + columns) * (PER_ID + copies * 4 * (training.factors + 8))
