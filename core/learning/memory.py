"""How much memory a job will need, known before it starts. Importing this loads no kernel."""

from collections.abc import Sequence
from dataclasses import replace

from core.algorithms import RANKERS, REFINERS, TRAINERS, find
from core.executor.protocol import MOST_KEPT_BY_ROW
from core.options import EaseOptions
from core.recipe import QUICK, RankingRecipe, RefineRecipe, TrainRecipe

# The bytes for each entry: in blocks, while a few are being read, and grouped by id for a refiner.
READING, GROUPED = 15, 8
# The bytes for each id, apart from its factors.
PER_ID = 200
# The learned prior multiplies the copies of the factors by this, as it may run beside the plain one.
LEARNED = 1.6
# The most floats in a ranker's factors: in the columns', which every list reads, and in both sides'.
LIST_FLOATS, RANKER_FLOATS = 26_000_000, 128_000_000
# The most factors that the quick ranker has.
QUICK_FACTORS = 64
# The most elements in the sparse solver's lines while it works, and the most weights that it keeps.
SOLVER_CELLS, SOLVER_WEIGHTS = 24_000_000, 12_000_000
# The bytes for each observation that the sparse solver reads.
CHOICE = 50
# Bytes for the scores and the cases that a ranker is judged on.
JUDGING = 100_000_000
# The numbers of factors that a preset chooses from, and the most floats that it gives to both sides' factors.
# With the biases, the last two numbers fill whole SIMD vectors.
PRESET_FACTORS, PRESET_FLOATS = (20, 62, 126), 12_000_000
# The most cells of a table that its filler learns from, and the bytes for each.
TABLE_CELLS, PER_CELL = 5_000_000, 60
# The most cells that its forests learn from, which bounds their size.
FOREST_CELLS = 25_000


def filler_bytes(rows: int, columns: int) -> int:
    """Count the table's lines, its trees, and each candidate mixture's estimates for a fifth of the cells."""
    own = PER_CELL * min(rows * columns, TABLE_CELLS) + 1000 * min(rows * columns, FOREST_CELLS)
    return own + 300 * min(rows * columns**2, TABLE_CELLS // 5)


def widest_factors(rows: int, columns: int, most: int) -> int:
    fitting = [size for size in PRESET_FACTORS if size * (rows + columns) <= PRESET_FLOATS]
    return max(1, min(max(fitting, default=PRESET_FACTORS[0]), most, rows, columns))


def ranker_factors(rows: int, columns: int) -> int:
    most = min(128, LIST_FLOATS // columns, RANKER_FLOATS // (rows + columns), min(rows, columns) + 7)
    return max(8, most // 8 * 8)


def quick_factors(rows: int, columns: int, entries: int) -> int:
    """Where ids have few entries, more factors would cost more than the rest of the job, and gain nothing."""
    return min(QUICK_FACTORS, ranker_factors(rows, columns), 8 * max(1, entries // (rows + columns)))


def solver_width(columns: int, most: int) -> int:
    """How many elements each of the sparse solver's lines has room for."""
    return max(1, min(most, columns, max(16, SOLVER_CELLS // max(columns, 1))))


def _ranker_bytes(rows: int, columns: int, entries: int, observations: int, recipe: RankingRecipe) -> int:
    """Count three copies of the factors, one shard, and what the weights between columns take."""
    factors = recipe.options.get("factors") or ranker_factors(max(rows, 1), max(columns, 1))
    side = min(columns, recipe.options.get("max_columns", EaseOptions.max_columns))
    if recipe.algorithm == QUICK.algorithm:
        factors, side = quick_factors(max(rows, 1), max(columns, 1), entries), 0
    judging = JUDGING * RANKERS[recipe.algorithm].judged_rows // RANKERS["auto"].judged_rows
    kept = min(side, recipe.options.get("neighbours", EaseOptions.neighbours))
    exact, sparse = 4 * side**2 + 32 * side * kept, 0
    if recipe.algorithm in ("auto", "ease", "sequence"):
        cells = columns * solver_width(columns, recipe.options.get("neighbours", EaseOptions.neighbours))
        sparse = CHOICE * observations + 16 * cells + 24 * min(cells, SOLVER_WEIGHTS)
    return (
        12 * factors * (rows + columns) + max(exact, sparse) + 6 * entries + min(judging, 20 * rows * columns)
    )


def attribute_bytes(stored_bytes: int, cells: int) -> int:
    """Count an index for each stored byte, and one or two features for each cell that is learned from."""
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
    observations: int = 0,
) -> int:
    """Estimate a job's peak memory above an idle process. On a cluster, this is the coordinator's."""
    if training.preset and "refiner" in training.preset.choose:
        refinements = [RefineRecipe("bayes")]
    if training.preset and "factors" in training.preset.choose:
        training = replace(training, factors=widest_factors(rows, columns, training.preset.most_factors))
    stages = [find(TRAINERS, training.algorithm).copies, *map(_refining_copies, refinements)]
    copies = 0 if interactions else max(stages)
    groupings = (1 if entries > MOST_KEPT_BY_ROW else 2) if refinements or training.ranking else 0
    per_entry = 0 if on_cluster else READING + groupings * GROUPED
    ranking = (RankingRecipe() if interactions else QUICK) if training.ranking == "auto" else training.ranking
    ranker = _ranker_bytes(rows, columns, entries, max(observations, entries), ranking) if ranking else 0
    return ranker + entries * per_entry + (rows + columns) * (PER_ID + copies * 4 * (training.factors + 8))
