"""Several recipes on the same splits and seeds, with their spread, wins and Friedman ranks."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtrc

from core.errors import EngineError
from core.learning.loop import Stage
from core.learning.prepared import prepare
from core.learning.stages import refine_stage, train_stage
from core.objectives.metrics import METRICS
from core.pipeline import engine
from core.recipe import Split, TrainRecipe
from core.run import Progress, Run
from core.split import Data
from core.version import Version


def compare(
    data: Data, recipes: Mapping[str, TrainRecipe], split: Split, seeds: Sequence[int], run: Run | None = None
) -> dict[str, Any]:
    """A seed keys the recipes and, added to the split's own, the split.

    Recipes that train alike share one training; its iterations and seconds count for each of them.
    """
    run = run or Run()
    part = "test" if split.test or data.test else "validation"
    runs: dict[str, list[dict[str, float]]] = {name: [] for name in recipes}
    baselines = []
    edges = iter(np.repeat(np.linspace(0, 1, 2 * len(seeds) * len(recipes) + 1), 2)[1:].tolist())
    with engine(run) as executor:
        for seed in seeds:
            prepared, prepared_for = None, None
            trained: dict[str, Version] = {}
            for name, given in recipes.items():
                recipe = replace(given, seed=seed, split=replace(split, seed=split.seed + seed), refine=None)
                labelled = _labelled(run, name, seed)
                training = Stage(labelled, recipe.algorithm, next(edges), next(edges))
                refining = replace(training, start=next(edges), end=next(edges))
                if prepared is None or prepared_for != recipe.scale:
                    prepared, prepared_for = prepare(executor, data, recipe), recipe.scale
                if repr(recipe) not in trained:
                    trained[repr(recipe)] = train_stage(prepared, recipe, training).version
                version = trained[repr(recipe)]
                if part not in version.metrics:
                    raise EngineError("nothing_held_out", f"The {part} part has no entries to compare on.")
                work = [version.trace["training"]]
                if given.refine:
                    refinement = replace(given.refine, seed=seed)
                    work.append({"steps": 0, "seconds": 0.0})
                    stage = replace(refining, name=refinement.algorithm, run=_counting(labelled, work[-1]))
                    made = refine_stage(prepared, version, refinement, stage)
                    version = made.version if made else version
                runs[name].append(
                    {"seed": seed}
                    | {metric: version.metrics[part][metric] for metric in METRICS}
                    | {
                        "iterations": sum(w["steps"] for w in work),
                        "seconds": sum(w["seconds"] for w in work),
                    }
                )
            baselines.append(version.baseline[part])
    baseline = {metric: _spread([one[metric] for one in baselines]) for metric in METRICS}
    return {"seeds": list(seeds), "part": part, "baseline": baseline} | summarise(runs)


def summarise(runs: Mapping[str, Sequence[Mapping[str, float]]]) -> dict[str, Any]:
    """Each seed's RMSE and its MAE are a contest between every two recipes; the better wins."""
    errors = np.array(
        [[m.loss(one[name]) for one in own for name, m in METRICS.items()] for own in runs.values()]
    )
    wins = (errors[:, None] < errors[None]).sum(axis=1)
    losses = (errors[:, None] > errors[None]).sum(axis=1)
    ranks = (len(runs) + 1 + losses - wins) / 2
    recipes = [
        {"name": name, "runs": list(own)}
        | {key: _spread([one[key] for one in own]) for key in (*METRICS, "iterations", "seconds")}
        | {
            "wins": int(wins[k].sum()),
            "losses": int(losses[k].sum()),
            "friedman_rank": float(ranks[k].mean()),
        }
        for k, (name, own) in enumerate(runs.items())
    ]
    # The two errors of one run are not independent, so the test uses RMSE alone.
    return {"recipes": recipes, "friedman_p": _friedman_p(ranks[:, :: len(METRICS)])}


def _friedman_p(ranks: np.ndarray) -> float | None:
    recipes, contests = ranks.shape
    offsets = ranks - (recipes + 1) / 2
    if contests < 2 or not offsets.any():
        return None
    return float(chdtrc(recipes - 1, (recipes - 1) * (offsets.sum(axis=1) ** 2).sum() / (offsets**2).sum()))


def _spread(values: Sequence[float]) -> dict[str, float]:
    return {"mean": float(np.mean(values)), "std": float(np.std(values, ddof=1)) if len(values) > 1 else 0.0}


def _labelled(run: Run, name: str, seed: int) -> Run:
    label = {"recipe": name, "seed": seed}
    return replace(
        run, report=lambda progress: run.report(replace(progress, details=progress.details | label))
    )


def _counting(run: Run, work: dict[str, float]) -> Run:
    """Notes a refinement's work, which counts even if it makes no version."""

    def report(progress: Progress) -> None:
        work.update(steps=progress.step, seconds=progress.details["seconds"])
        run.report(progress)

    return replace(run, report=report)
