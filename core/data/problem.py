"""A matrix made ready to learn from: divided into parts, counted and standardised."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from core.data.hashing import MASK, row_keys
from core.data.layout import Factors, padded_width
from core.errors import EngineError
from core.executor.protocol import Division, Executor, Part, Tables
from core.ids import Ids
from core.kernels.splitting import add_moments, lowest_hashes
from core.model import Scale
from core.recipe import TrainRecipe
from core.split import Data, hash_limits

# With fewer validation entries than this, their errors say too little to steer by.
MIN_VALIDATION = 20
NO_HASHES = np.empty(0, np.uint64)


@dataclass(frozen=True)
class Score:
    """Errors in the values' own units, and in units of σ, which weigh every column alike."""

    rmse: float
    mae: float
    scaled_rmse: float
    scaled_mae: float
    entries: int

    def loss(self, metric: str = "rmse") -> float:
        return self.scaled_rmse if metric == "rmse" else self.scaled_mae


@dataclass(frozen=True, eq=False)
class Problem:
    executor: Executor
    ids: tuple[Ids, Ids]
    # Training entries of each row and of each column.
    counts: tuple[np.ndarray, np.ndarray]
    scale: Scale
    kept: np.ndarray
    validation_entries: int = 0
    # Entries of the matrix that the user's own validation or test matrix has too.
    withheld_entries: int = 0

    @property
    def steered(self) -> bool:
        return self.validation_entries >= MIN_VALIDATION

    @cached_property
    def training_entries(self) -> int:
        return int(self.counts[0].sum())

    @cached_property
    def limits(self) -> np.ndarray:
        """The standardised range and σ, as the scoring kernel wants them."""
        scale = self.scale
        low, high = (
            np.clip((edge - scale.mean) / scale.spread, -1e15, 1e15) for edge in (scale.low, scale.high)
        )
        return np.column_stack([low, high, scale.spread]).astype(np.float32)

    def score(self, tables: Tables, size: int, part: Part = "validation") -> Score:
        *sums, entries = self.executor.score(tables, part, padded_width(size), self.limits).tolist()
        means = [value / max(entries, 1) for value in sums]
        return Score(math.sqrt(means[0]), means[1], math.sqrt(means[2]), means[3], int(entries))

    def judge(self, tables: Tables, size: int) -> Score:
        """The validation errors or, where there are too few, the training errors."""
        return self.score(tables, size, "validation" if self.steered else "training")

    def hold(self, factors: Factors) -> Tables:
        return self.executor.hold(*factors.tables())

    def on_all_entries(self) -> "Problem":
        """The problem for a refit, on the same scale. This one cannot be used afterwards."""
        self.executor.train_on_all()
        rows, columns = _moments(self.executor, self.ids, "all")
        return replace(self, counts=_counts(rows, columns), validation_entries=0)


def prepare(
    executor: Executor,
    data: Data,
    recipe: TrainRecipe,
    kept: np.ndarray = NO_HASHES,
    scale: Scale | None = None,
) -> Problem:
    """Load and divide the data. `kept` and `scale` come from the version that the work builds on."""
    ids = (data.source.rows, data.source.columns)
    if not data.source.entry_count:
        raise EngineError("no_entries", "The matrix has no entries to train on.")
    limits = hash_limits(recipe.split)
    executor.load(data)
    kept = np.union1d(kept, _only_entries(executor, ids, recipe.split.seed, limits[0]))
    executor.divide(Division(recipe.split.seed, limits, kept, recipe.seed))
    rows, columns = _moments(executor, ids, "training")
    if not rows.any():
        raise EngineError(
            "no_entries", "Every entry is also in the validation or test matrix: none can train."
        )
    if scale is None:
        scale = _scale(columns, _moments(executor, ids, "all")[1], recipe.scale == "column")
    executor.standardise(scale)
    problem = Problem(executor, ids, _counts(rows, columns), scale, kept)
    p, q = (np.zeros((len(side), 0)) for side in ids)
    empty = problem.hold(Factors((p, q), (p.sum(axis=1), q.sum(axis=1))))
    validation, withheld = (problem.score(empty, 0, part).entries for part in ("validation", "withheld"))
    return replace(problem, validation_entries=validation, withheld_entries=withheld)


def _only_entries(executor: Executor, ids: tuple[Ids, Ids], seed: int, limit: np.uint64) -> np.ndarray:
    """The lowest pair hash of each id that would have no training entry."""
    keys = (row_keys(ids[0], seed), ids[1].hashes)
    tables = executor.hold(*(np.column_stack([key, np.full(len(key), MASK, np.uint64)]) for key in keys))
    executor.epoch(lowest_hashes, tables, part="all")
    lowest = np.concatenate([table[:, 1] for table in tables.arrays()])
    return lowest[lowest > limit]


def _moments(executor: Executor, ids: tuple[Ids, Ids], part: Part) -> tuple[np.ndarray, np.ndarray]:
    tables = executor.hold(np.zeros((len(ids[0]), 1)), np.zeros((len(ids[1]), 6)))
    executor.epoch(add_moments, tables, part=part)
    return tables.arrays()


def _counts(rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return rows[:, 0].astype(np.int32), columns[:, 0].astype(np.int32)


def _scale(training: np.ndarray, everything: np.ndarray, per_column: bool) -> Scale:
    """μ and σ come from training entries alone; the range is the whole matrix's."""
    counts, firsts, sums, squares = training[:, :4].T
    n = np.maximum(counts, 1)
    means, scatter = firsts + sums / n, np.maximum(squares - sums**2 / n, 0)
    mean = np.average(means, weights=counts)
    spread = np.sqrt((scatter + counts * (means - mean) ** 2).sum() / counts.sum())
    seen = everything[:, 0] > 0
    whole = [
        mean,
        spread if spread > 1e-9 * abs(mean) else 1.0,
        everything[seen, 4].min(),
        everything[seen, 5].max(),
    ]
    if not per_column:
        return Scale(*(np.array([value]) for value in whole))
    # A column whose training values are all equal has no spread of its own; its size stands in for one.
    spreads = np.where(scatter > 0, np.sqrt(scatter / n), np.where(firsts != 0, np.abs(firsts), 1.0))
    own = [np.where(counts > 0, means, everything[:, 1]), spreads, everything[:, 4], everything[:, 5]]
    return Scale(*(np.append(values, last) for values, last in zip(own, whole, strict=True)))
