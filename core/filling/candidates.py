"""The mixtures that a table is tried with, as many and on as many lines as a few seconds allow."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from core.filling.mixture import Mixture, Shape, divided, expect, improve, standard

# The mixtures of a family are averaged, and families are weighed against each other on hidden cells.
Family = tuple[Shape, ...]
MEANS: Family = (Shape(1, np.inf),)
SINGLES: list[Family] = [(Shape(1, ridge),) for ridge in (0.3, 4, 50)]
MIXED: list[Family] = [
    tuple(Shape(count, 1, 0.6, seed=count) for count in counts) for counts in ((2, 3, 4, 5), (7, 10, 14))
]
FIRST_ROUNDS, ROUNDS = 20, 8
# Rough nanoseconds for one fit of the single Gaussians, and for one of the mixtures.
BUDGET = 3e9
# A mixture is tried if each of its Gaussians can have this many lines.
LINES_A_GAUSSIAN = 8
MOST_FOLDS = 5


@dataclass(frozen=True)
class Candidates:
    """Time is estimated from the table's shape and never measured, so every machine gets the same result."""

    families: list[Family]
    # The most lines that single Gaussians, and mixtures, learn from.
    single_lines: int
    mixed_lines: int
    # How many fits of them all there is time for.
    folds: int

    @staticmethod
    def of(lines: np.ndarray) -> "Candidates":
        count, width = lines.shape
        # With the fifth of the known cells that a trial hides.
        blanks = width - 0.8 * np.count_nonzero(~np.isnan(lines), axis=1)
        line_cost, fixed_cost = 200 + 15 * width + 0.1 * width**2 + np.mean(blanks**3), 0.2 * width**3

        def affordable(passes: int) -> int:
            return int((BUDGET / passes - fixed_cost) / line_cost)

        single = affordable(FIRST_ROUNDS)
        mixed = affordable(ROUNDS * sum(shape.gaussians for family in MIXED for shape in family))
        if single < min(count, 2 * width):
            return Candidates([], 0, 0, 0)
        room = min(count, mixed) // LINES_A_GAUSSIAN if mixed >= min(count, 10 * width) else 0
        mixtures = [tuple(shape for shape in family if shape.gaussians <= room) for family in MIXED]
        folds = np.clip((mixed if any(mixtures) else single) // count, 1, MOST_FOLDS)
        return Candidates([MEANS, *SINGLES, *filter(None, mixtures)], single, mixed, int(folds))

    def fit(self, lines: np.ndarray, families: Sequence[Family], each: Callable) -> list[list[Mixture]]:
        """`each` maps a function over items, perhaps on several threads."""
        many, few = lines[: self.single_lines], lines[: max(self.mixed_lines, 0)]
        first = improve(standard(lines.shape[1]), many, Shape(1, 1), FIRST_ROUNDS)
        filled = expect(first, few)[0]

        def fit_one(shape: Shape) -> Mixture:
            if shape in MEANS:
                return standard(lines.shape[1])
            if shape.gaussians == 1:
                return improve(first, many, shape, ROUNDS)
            return improve(divided(filled, shape), few, shape, ROUNDS)

        fitted = iter(each(fit_one, [shape for family in families for shape in family]))
        return [[next(fitted) for _ in family] for family in families]
