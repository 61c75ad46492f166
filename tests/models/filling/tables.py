"""A synthetic table of mixed fields, and a version that was trained on it with no server."""

import numpy as np
import pandas as pd

from app.matrices.readers.options import ReadOptions
from app.matrices.readers.read import read_file
from app.matrices.revisions.uploads import read_limits
from app.models.filling.options import FillOptions
from app.models.filling.task import fill_file
from app.settings import Settings
from core.matrix import Matrix
from core.pipeline import train
from core.recipe import TrainRecipe
from core.run import Run
from core.split import Data
from core.table import fields_of

KINDS = ["=1+1", 'plain, "tall"', "étroit; bas"]
FILLABLE = ["kind", "length", "mass", "score", "day"]


def synthetic_table(lines=150, seed=0):
    random = np.random.default_rng(seed)
    kind, size = random.integers(3, size=lines), random.normal(size=lines)
    return pd.DataFrame(
        {
            "name": [f"bird {n}" for n in range(lines)],
            "kind": np.array(KINDS)[kind],
            "length": (40 + 6 * kind + 2 * size + random.normal(0, 0.3, lines)).round(1),
            "mass": (4000 - 900 * (kind == 1) + 300 * size + random.normal(0, 40, lines)).round().astype(int),
            "seen": pd.date_range("2020-01-01", periods=lines).strftime("%Y-%m-%d"),
            "score": np.clip((3 + size).round(), 1, 5).astype(int),
            "day": 19730501 + 2 * random.integers(12, size=lines),
        }
    )


def with_blanks(frame, share=0.15, seed=1):
    hidden = pd.DataFrame(np.random.default_rng(seed).random(frame.shape) < share, columns=frame.columns)
    hidden[["name", "seen"]] = False
    return frame.convert_dtypes().mask(hidden), hidden


def read(path, **options):
    return read_file(path, ReadOptions(**options), read_limits(Settings()))


def trained(path, **options):
    reading = read(path, **options)
    matrix = Matrix.from_codes(
        reading.row_ids, reading.column_ids, reading.rows, reading.columns, reading.values
    )
    fields = fields_of(reading.column_ids, reading.read_as["categories"]) if reading.kind == "table" else None
    return train(
        Data(matrix, table=fields, reading=reading.read_as), TrainRecipe(scale="column"), True, Run(1)
    ).versions[-1]


def filled(version, folder, content, **options):
    (folder / "given").write_bytes(content)
    report = fill_file(
        version, folder / "given", FillOptions(**options), Settings(threads=1), folder / "filled"
    )
    return (folder / "filled").read_bytes(), report
