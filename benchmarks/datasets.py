"""The matrix under test, and its parts as plain arrays for the peers."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from app.matrices.attributes.read import load_attributes
from app.matrices.readers.options import ReadLimits, ReadOptions
from app.matrices.readers.read import read_file
from core.attributes import BothSides
from core.entries import Entries, concatenate
from core.executor.local import LocalExecutor
from core.executor.protocol import Part
from core.ids import Ids
from core.learning.prepared import prepare
from core.matrix import Matrix
from core.model import Model
from core.recipe import Split, TrainRecipe
from core.split import Data
from core.synthetic import synthetic_matrix

PAPER_SPLIT = Split(validation=0.1, test=0.2)
PAPER_REGULARIZATION = 0.03
UNLIMITED = ReadLimits(unpacked_bytes=2**50, line_bytes=2**24, id_bytes=256, entries=2**40)


@dataclass(frozen=True, eq=False)
class Parts:
    shape: tuple[int, int]
    bounds: tuple[float, float]
    training: Entries
    validation: Entries
    test: Entries


def synthetic_like_movielens(entries: int, seed: int = 0) -> Matrix:
    """MovieLens 10M's entries for each row, and its number of columns at ten million entries."""
    return synthetic_matrix(
        entries // 143, round(10_677 * (entries / 1e7) ** 0.5), entries, seed, rank=12, noise=0.75
    )


def read_matrix(path: Path) -> Matrix:
    read = read_file(path, ReadOptions.model_validate({}), UNLIMITED)
    return Matrix.from_codes(
        read.row_ids,
        read.column_ids,
        read.rows,
        read.columns,
        read.values,
        times=read.times,
        symmetric=read.symmetric,
    )


def load(arguments: Namespace) -> Matrix:
    matrix = read_matrix(arguments.file) if arguments.file else synthetic_like_movielens(arguments.entries)
    name = arguments.file.name if arguments.file else "synthetic"
    print(f"{name}: {matrix.entry_count:,} entries, {len(matrix.rows):,} × {len(matrix.columns):,}\n")
    return matrix


def load_both_sides(arguments: Namespace) -> BothSides:
    return (
        arguments.row_attributes and load_attributes(arguments.row_attributes, "rows"),
        arguments.column_attributes and load_attributes(arguments.column_attributes, "columns"),
    )


def entries_of(matrix: Matrix) -> Entries:
    return concatenate(matrix.blocks)


def placed(matrix: Matrix, rows: Ids, columns: Ids) -> Entries:
    """The matrix's entries by their positions among these ids, where one that is missing is -1."""
    own = entries_of(matrix)
    return Entries(
        rows.find_hashes(matrix.rows.hashes)[own.rows],
        columns.find_hashes(matrix.columns.hashes)[own.columns],
        own.values,
    )


def located(model: Model, matrix: Matrix) -> Entries:
    return placed(matrix, model.rows.ids, model.columns.ids)


def subset(matrix: Matrix, chosen: np.ndarray) -> Matrix:
    """`chosen` indexes `entries_of(matrix)`."""
    rows, columns, values = (array[chosen] for array in entries_of(matrix))
    times = np.concatenate(matrix.times)[chosen] if matrix.times else None
    return Matrix.from_codes(matrix.rows.texts(), matrix.columns.texts(), rows, columns, values, times=times)


def hold_back(matrix: Matrix, share: float, seed: int) -> tuple[Matrix, Matrix]:
    """The entries to upload, and a random share that a2bas never sees, so that it may have new ids."""
    held = np.random.default_rng(seed).random(matrix.entry_count) < share
    return subset(matrix, ~held), subset(matrix, held)


def divide(matrix: Matrix, split: Split) -> Parts:
    """The very parts that a2bas uses for this split."""
    prepared = prepare(LocalExecutor(1), Data(matrix), TrainRecipe(split=split))

    def part(name: Part) -> Entries:
        rows, columns, scaled = prepared.executor.sample(name, 1)
        order = np.random.default_rng(0).permutation(len(rows))
        return Entries(
            rows[order],
            columns[order],
            prepared.likelihood.estimates(scaled, columns)[order].astype(np.float32),
        )

    bounds = (prepared.likelihood.low.item(), prepared.likelihood.high.item())
    return Parts(
        (len(matrix.rows), len(matrix.columns)), bounds, part("training"), part("validation"), part("test")
    )


@contextmanager
def as_csv(matrix: Matrix, spelling: str = "{}") -> Iterator[Path]:
    """The matrix as a CSV file with a header, sorted by row as the MovieLens files are."""
    row_ids, column_ids = (list(map(spelling.format, ids.texts())) for ids in (matrix.rows, matrix.columns))
    rows, columns, values = entries_of(matrix)
    order = np.argsort(rows, kind="stable")
    frame = {
        "user": pd.Categorical.from_codes(rows[order], row_ids),
        "item": pd.Categorical.from_codes(columns[order], column_ids),
        "rating": values[order],
    }
    with TemporaryDirectory() as folder:
        path = Path(folder, "entries.csv")
        pd.DataFrame(frame).to_csv(path, index=False)
        del frame, order, rows, columns, values
        yield path
