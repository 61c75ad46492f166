"""Small matrices and short cuts for tests of the engine."""

import numpy as np

from core.entries import concatenate
from core.ids import SHARDS
from core.matrix import Matrix
from core.pipeline import train
from core.recipe import TrainRecipe
from core.run import Run
from core.split import Data
from core.synthetic import synthetic_matrix
from core.version import pack

NOISE = 0.2


def planted(rows=200, columns=150, entries=12_000, seed=0):
    """Rank 3, with noise of standard deviation NOISE."""
    return synthetic_matrix(rows, columns, entries, seed, rank=3, noise=NOISE, skew=0.2, ratings=False)


def all_entries(source):
    blocks = [source.block(i, j) for i in range(SHARDS) for j in range(SHARDS)]
    return concatenate(blocks)


def rebuilt(matrix, chosen=slice(None), values=None):
    """The matrix with only some of its entries, or in another order, or with other values."""
    entries = all_entries(matrix)
    arrays = (entries.rows, entries.columns, entries.values if values is None else values)
    return Matrix.from_codes(matrix.rows.texts(), matrix.columns.texts(), *(a[chosen] for a in arrays))


def fit(matrix, refit=False, threads=1, **recipe):
    return train(Data(matrix), TrainRecipe(**recipe), refit, Run(threads=threads)).versions[-1]


def assert_identical(first, second):
    own, other = pack(first)[1], pack(second)[1]
    assert own.keys() == other.keys()
    for name in own:
        np.testing.assert_array_equal(own[name], other[name], err_msg=name)
    assert first.metrics == second.metrics


def tastes(rows=240, groups=4, size=15, seed=0):
    """Synthetic [row, column, rating]. Row k mostly picks from group k mod `groups`, and hates the rest."""
    random = np.random.default_rng(seed)
    return [
        [f"r{row}", f"g{group}-{item}", int(random.integers(4, 6) if group == row % groups else 1)]
        for row in range(rows)
        for group in range(groups)
        for item in range(size)
        if random.random() < (0.5 if group == row % groups else 0.04) * (1.3 - item / size)
    ]


def latencies(rows=120, columns=60, seed=0):
    """Synthetic [row, column, seconds]: of rank 2 in the logarithm, whose noise has deviation NOISE."""
    random = np.random.default_rng(seed)
    logs = 0.5 * random.normal(size=(rows, 2)) @ random.normal(size=(2, columns))
    logs += (
        random.normal(0, 0.5, (rows, 1)) + random.normal(0, 1, columns) + random.normal(0, NOISE, logs.shape)
    )
    return [
        [f"r{r}", f"c{c}", float(np.exp(logs[r, c]))] for r, c in np.argwhere(random.random(logs.shape) < 0.6)
    ]


def choosers(rows=1200, seed=0):
    """Synthetic [row, column, value]. A row's level is 1 if it is odd, and else 0.

    Its values in two of the columns c0 to c19 are too noisy to tell that, and its picks do: an odd row has
    four of odd0 to odd19, and an even row four of even0 to even19.
    """
    random = np.random.default_rng(seed)
    return [
        [f"r{row}", f"{kind}{k}", float(row % 2 + random.normal(0, 0.7))]
        for row in range(rows)
        for kind, count in (("c", 2), ("odd" if row % 2 else "even", 4))
        for k in random.choice(20, count, replace=False)
    ]


def matrix_of(entries):
    return Matrix.from_triples(*zip(*entries, strict=True))


def errors_on(model, entries):
    rows, columns, values = zip(*entries, strict=True)
    return model.predict(model.rows.ids.lookup(rows), model.columns.ids.lookup(columns)) - np.array(values)
