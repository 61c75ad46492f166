"""A search over each peer's settings, on validation entries. Results are kept, as they take minutes."""

import json
import math
import time
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from benchmarks import peers
from benchmarks.datasets import PAPER_SPLIT, Parts, divide, entries_of
from core.data.hashing import fingerprint
from core.matrix import Matrix
from core.recipe import TrainRecipe

# Each setting's values in order, and the one that the search starts from.
Grid = Mapping[str, tuple[Sequence[Any], Any]]
PER_ENTRY = (0.002, 0.005, 0.01, 0.02, 0.035, 0.05, 0.07, 0.1, 0.15, 0.2, 0.3, 0.5, 1, 2)
FINER = sorted({*PER_ENTRY, 0.045, 0.055, 0.06})
SEARCHES: list[tuple[str, Callable[..., peers.Fit], Grid]] = [
    (
        "LIBMF",
        peers.libmf,
        {
            "penalty": (PER_ENTRY, 0.05),
            "epochs": ((10, 20, 40, 80, 160), 40),
            "rate": ((0.02, 0.05, 0.1, 0.2), 0.1),
        },
    ),
    (
        "cmfrec",
        partial(peers.cmfrec, per_entry=True),
        {"penalty": (PER_ENTRY, 0.05), "epochs": ((8, 15, 30), 15)},
    ),
    (
        "cmfrec",
        partial(peers.cmfrec, per_entry=False),
        {"penalty": ((1, 2, 3, 5, 10, 15, 25, 40, 70, 120, 200, 400), 15), "epochs": ((8, 15, 30), 15)},
    ),
    # LIBMF's very best lies at a slightly larger λ and many more epochs, which no single move reaches.
    (
        "LIBMF",
        peers.libmf,
        {"rate": ((0.05, 0.1, 0.2, 0.4), 0.1), "penalty": (FINER, 0.055), "epochs": ((80, 160), 160)},
    ),
    (
        "Surprise",
        peers.surprise,
        {
            "penalty": (PER_ENTRY, 0.035),
            "epochs": ((10, 20, 40, 80, 160), 40),
            "rate": ((0.0005, 0.001, 0.002, 0.005, 0.01, 0.02), 0.005),
            "start": ((0.001, 0.01, 0.1), 0.01),
        },
    ),
]


def descend(grid: Grid, loss: Callable[[dict[str, Any]], float], budget: float = math.inf) -> dict[str, Any]:
    """Move one setting at a time to a neighbouring value, for as long as that helps and there is time."""
    deadline = time.monotonic() + budget
    seen: dict[tuple, float] = {}

    def cost(settings: dict[str, Any]) -> float:
        key = tuple(settings.values())
        if key not in seen:
            seen[key] = loss(settings) if not seen or time.monotonic() < deadline else math.inf
        return seen[key]

    best = {name: start for name, (_, start) in grid.items()}
    while True:
        before = best
        for name, (values, _) in grid.items():
            for step in (1, -1):
                while 0 <= (k := values.index(best[name]) + step) < len(values):
                    if cost(best) <= cost(best | {name: values[k]}):
                        break
                    best = best | {name: values[k]}
        if best == before:
            return best


def tuned_peers(matrix: Matrix, arguments: Namespace, names: Sequence[str] = ()) -> dict[str, dict[str, Any]]:
    """Each peer's best settings on the first split, with their errors and seconds."""
    stamp = fingerprint(matrix.rows, matrix.columns, entries_of(matrix))
    parts = None
    results: dict[str, dict[str, Any]] = {}
    for number, (name, fit, grid) in enumerate(SEARCHES):
        if names and name not in names:
            continue
        path = arguments.out / f"peer-{stamp:016x}-{number}-{arguments.threads}.json"
        if not path.exists():
            parts = parts or divide(matrix, PAPER_SPLIT)
            path.write_text(json.dumps(_tune(parts, fit, grid, arguments)))
        found = json.loads(path.read_text())
        results[name] = min(results.get(name, found), found, key=lambda result: result["validation"])
    peers.surprise_trainset.cache_clear()
    return results


def _tune(parts: Parts, fit: Callable[..., peers.Fit], grid: Grid, arguments: Namespace) -> dict[str, Any]:
    fits: list[tuple[float, dict[str, Any], peers.Fit]] = []

    def loss(settings: dict[str, Any]) -> float:
        found = fit(parts, TrainRecipe.factors, arguments.threads, **settings)
        fits.append((found.errors(parts.validation, parts.bounds)[0], settings, found))
        return fits[-1][0]

    descend(grid, loss, arguments.tuning_seconds)
    validation, settings, best = min(fits, key=lambda tried: tried[0])
    rmse, mae = best.errors(parts.test, parts.bounds)
    facts = {"validation": validation, "rmse": rmse, "mae": mae, "seconds": best.seconds}
    return facts | {"settings": settings, "fits": len(fits)}
