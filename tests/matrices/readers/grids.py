"""Synthetic answers to a survey, and their text as a grid or as triples."""

import numpy as np

AGES = np.arange(40) * 1.5 + 20


def answers(*markers, top=5, shape=(40, 8)):
    draw = np.random.default_rng(0)
    grid = draw.integers(1, top + 1, shape).astype(float)
    return np.where(draw.random(shape) < 0.2, draw.choice(markers, shape), grid) if markers else grid


def beside(*parts):
    return np.column_stack(parts)


def as_grid(grid, labels=None):
    pairs = zip(labels or [f"p{k}" for k in range(len(grid))], grid, strict=True)
    lines = [["name", *(f"q{k}" for k in range(grid.shape[1]))]]
    lines += [[label, *("" if np.isnan(v) else f"{v:.10g}" for v in row)] for label, row in pairs]
    return "".join(",".join(line) + "\n" for line in lines)


def as_triples(grid):
    cells = ((i, j, v) for (i, j), v in np.ndenumerate(grid) if not np.isnan(v))
    return "user,item,rating\n" + "".join(f"p{i},q{j},{v:.10g}\n" for i, j, v in cells)
