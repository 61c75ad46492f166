"""Synthetic ratings whose rows and columns have attributes, some of them with no entries."""

import io
import json
from dataclasses import replace
from functools import cache

import numpy as np

from core.attributes import Attributes, Field
from core.matrix import Matrix
from core.pipeline import train
from core.recipe import RankingRecipe, TrainRecipe
from core.split import Data
from core.version import pack

GENRES = ("Comedy", "Drama", "Horror")
ROWS, COLUMNS = 150, 120
# The ids from these numbers on have no entries in the training matrix.
NEW_ROW, NEW_COLUMN = 135, 96


def year(column):
    return 1960 + column * 37 % 50


def ratings():
    """[row, column, value]. Row k picks and likes genre k mod 3, and everyone likes newer films more."""
    random = np.random.default_rng(0)
    levels = random.normal(0, 0.3, COLUMNS)
    return [
        [
            f"r{r}",
            f"c{c}",
            2 + 1.5 * (r % 3 == c % 3) + (year(c) - 1985) / 30 + levels[c] + random.normal(0, 0.3),
        ]
        for r in range(ROWS)
        for c in range(COLUMNS)
        if random.random() < (0.6 if r % 3 == c % 3 else 0.12)
    ]


def is_old(entry):
    return int(entry[0][1:]) < NEW_ROW and int(entry[1][1:]) < NEW_COLUMN


def matrix_of(entries):
    return Matrix.from_triples(*map(list, zip(*entries, strict=True)))


def people(groups=None):
    groups = range(ROWS) if groups is None else groups
    club = Field.of("club", "category", [[GENRES[k % 3]] for k in groups])
    return Attributes.of([f"r{k}" for k in range(ROWS)], [club])


def films(numbers=range(1, COLUMNS)):
    """c0 has no line, and c1 no year."""
    years = [[str(year(k))] * (k != 1) for k in numbers]
    fields = [
        Field.of("title", "label", [[f"Film № {k}"] for k in numbers]),
        Field.of("genres", "tags", [[GENRES[k % 3], *["Short"] * (k % 4 == 0)] for k in numbers]),
        Field.of("year", "number", years, {text: float(text) for cell in years for text in cell}),
    ]
    return Attributes.of([f"c{k}" for k in numbers], fields)


OLD, NEW = ([entry for entry in ratings() if is_old(entry) == old] for old in (True, False))
PLAIN = Data(matrix_of(OLD), test=matrix_of(NEW))
DATA = replace(PLAIN, attributes=(people(), films()))
RANKING = RankingRecipe("ials", options={"regularization": 0.5, "confidence": 4, "discount": 0, "factors": 8})
RECIPE = TrainRecipe(factors=4, regularization=0.03, ranking=RANKING)


@cache
def trained():
    return train(DATA, RECIPE, refit=True).versions[-1]


def exported():
    manifest, arrays = pack(trained())
    text, file = json.dumps(manifest | {"kind": "a2bas-version"}).encode(), io.BytesIO()
    np.savez(file, **arrays, manifest=np.frombuffer(text, np.uint8))
    return file.getvalue()
