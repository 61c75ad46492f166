"""Several recipes on the same splits and seeds, with their spread, wins and Friedman ranks."""

import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtrc

from core.errors import EngineError, NeedsValues
from core.executor.protocol import Executor
from core.learning.carrying import factors_of
from core.learning.loop import Stage
from core.learning.prepared import NO_HASHES, Prepared
from core.learning.preparing import measuring, prepare
from core.learning.preset import gains_nothing, with_choices
from core.learning.rankers.stage import rank_stage
from core.learning.stages import StageResult, refine_stage, train_stage
from core.learning.timeline.cutting import cut
from core.learning.timeline.refitting import tested
from core.learning.widening import widened
from core.metrics import LIST_METRICS, METRICS, find_metric
from core.pipeline import engine
from core.recipe import RankingRecipe, Split, TrainRecipe
from core.run import Progress, Run
from core.split import Data, without_outliers
from core.version import Version

LIST_FIGURES = (*LIST_METRICS, "coverage")


def compare(
    data: Data, recipes: Mapping[str, TrainRecipe], split: Split, seeds: Sequence[int], run: Run | None = None
) -> dict[str, Any]:
    """A seed keys the recipes and, added to the split's own, the split.

    Recipes that train alike share one training; its iterations and seconds count for each of them.
    """
    run = run or Run()
    part = "test" if split.test or data.test else "validation"
    if data.interactions:
        if any(recipe.refine for recipe in recipes.values()):
            raise NeedsValues("Refining")
        recipes = {
            name: replace(one, ranking=one.ranking or RankingRecipe()) for name, one in recipes.items()
        }
    # All recipes are scored on the same entries, so outliers stay if any keeps them.
    data = without_outliers(
        data, min(recipes.values(), key=lambda one: (one.outliers != "keep", one.scale != "column"))
    )
    runs: dict[str, list[dict[str, Any]]] = {name: [] for name in recipes}
    baselines = []
    # If one recipe reports the relative error, the others must too.
    all_metrics = any(
        one.transform != "none" or (one.refine and find_metric(one.refine.metric).positive_only)
        for one in recipes.values()
    )
    edges = iter(np.repeat(np.linspace(0, 1, 3 * len(seeds) * len(recipes) + 1), 2)[1:].tolist())
    with engine(run) as executor:
        for seed in seeds:
            own = replace(split, seed=split.seed + seed)
            contest = _Contest(executor, cut(data, own, run), part, all_metrics)
            for name, given in recipes.items():
                recipe = replace(given, seed=seed, split=own)
                stages = [Stage(_labelled(run, name, seed), "", next(edges), next(edges)) for _ in range(3)]
                runs[name].append({"seed": seed} | contest.run(recipe, *stages))
            baselines.append(contest.baseline)
    report = {"seeds": list(seeds), "part": part, "left_out": data.left_out}
    return report | {"baseline": _spreads(baselines, METRICS)} | summarise(runs)


class _Contest:
    """One seed's runs, and what they share."""

    def __init__(self, executor: Executor, data: Data, part: str, all_metrics: bool) -> None:
        self.executor, self.data, self.part = executor, data, part
        self.all_metrics = all_metrics
        self.prepared: dict[tuple, Prepared] = {}
        self.trained: dict[str, StageResult] = {}
        self.versions: dict[str, Version] = {}
        self.baseline: dict[str, float] = {}

    def run(self, recipe: TrainRecipe, training: Stage, refining: Stage, ranking: Stage) -> dict[str, Any]:
        found: dict[str, Any] = {}
        work: list[dict[str, float]] = []
        if not self.data.interactions:
            found |= self._values(recipe, training, refining, work)
        if recipe.ranking:
            if (key := repr(recipe.ranking)) not in self.versions:
                # A ranker reads the entries afresh.
                self.prepared.clear()
                stage = replace(ranking, name="ranking")
                self.versions[key] = rank_stage(
                    self.executor, self.data, recipe, NO_HASHES, False, stage
                ).version
            report = self.versions[key].ranking or {}
            if not report[self.part]:
                raise EngineError(
                    "nothing_held_out", f"The {self.part} part has no liked entries to compare on."
                )
            found |= report[self.part] | {"popular": report["popular"][self.part]}
            work.append(self.versions[key].trace["ranking"])
        return found | {
            "iterations": sum(w["steps"] for w in work),
            "seconds": sum(w["seconds"] for w in work),
        }

    def _values(
        self, given: TrainRecipe, training: Stage, refining: Stage, work: list[dict[str, float]]
    ) -> dict[str, Any]:
        found: dict[str, Any] = {}
        if (preset := given.preset) or given.transform == "auto":
            began = time.perf_counter()
            self.prepared.clear()
            trials = replace(training, name="preset" if preset else "transform", end=training.start)
            given = with_choices(self.executor, self.data, given, trials)
            found["transform"] = given.transform
            if preset:
                refiner = given.refine and given.refine.algorithm
                found |= {"scale": given.scale, "factors": given.factors, "refiner": refiner}
            work.append({"steps": 0, "seconds": time.perf_counter() - began})
        recipe = replace(given, refine=None, ranking=None)
        if (key := (recipe.scale, recipe.transform)) not in self.prepared:
            self.prepared = {key: prepare(self.executor, self.data, recipe)}
        prepared = self.prepared[key]
        if repr(recipe) not in self.trained:
            self.trained[repr(recipe)] = train_stage(
                prepared, recipe, replace(training, name=recipe.algorithm)
            )
        made = [self.trained[repr(recipe)]]
        version = made[0].version
        if self.part not in version.metrics:
            raise EngineError("nothing_held_out", f"The {self.part} part has no entries to compare on.")
        work.append(version.trace["training"])
        if given.refine:
            work.append({"steps": 0, "seconds": 0.0})
            stage = replace(refining, name=given.refine.algorithm, run=_counting(refining.run, work[-1]))
            made += filter(
                None, [refine_stage(prepared, version, replace(given.refine, seed=recipe.seed), stage)]
            )
            version = made[-1].version
        idle = preset and prepared.validated and gains_nothing(version, given)
        if by_time := self.data.timeline is not None:
            self.prepared.clear()
            version = tested(self.executor, self.data, made, refining.quiet(), self.all_metrics)[-1]
        errors = dict(widened(version, self.data).metrics[self.part])
        if self.all_metrics and not version.held_out.likelihood.transform and not by_time:
            errors = measuring(prepared, None).measure(factors_of(version.held_out))[self.part] | errors
        if idle:
            errors |= version.baseline[self.part]
        self.baseline |= version.baseline[self.part]
        return found | {metric: errors[metric] for metric in METRICS if metric in errors}


def summarise(runs: Mapping[str, Sequence[Mapping[str, Any]]]) -> dict[str, Any]:
    """For each seed, each metric that all recipes have is a contest between every two; the better wins."""
    shared = {
        name: m
        for name, m in (METRICS | LIST_METRICS).items()
        if all(name in one for own in runs.values() for one in own)
    }
    errors = np.array(
        [[m.loss(one[name]) for one in own for name, m in shared.items()] for own in runs.values()]
    )
    wins = (errors[:, None] < errors[None]).sum(axis=1)
    losses = (errors[:, None] > errors[None]).sum(axis=1)
    ranks = (len(runs) + 1 + losses - wins) / 2
    recipes = []
    for k, (name, own) in enumerate(runs.items()):
        report = {"name": name, "runs": list(own)} | _spreads(own, [*METRICS, "iterations", "seconds"])
        if "popular" in own[0]:
            popular = _spreads([one["popular"] for one in own], LIST_FIGURES)
            report["ranking"] = _spreads(own, LIST_FIGURES) | {"popular": popular}
        record = {"wins": int(wins[k].sum()), "losses": int(losses[k].sum())}
        recipes.append(report | record | {"friedman_rank": float(ranks[k].mean())})
    # The metrics of one run are not independent, so the test uses the first alone.
    return {"recipes": recipes, "friedman_p": _friedman_p(ranks[:, :: len(shared)])}


def _friedman_p(ranks: np.ndarray) -> float | None:
    recipes, contests = ranks.shape
    offsets = ranks - (recipes + 1) / 2
    if contests < 2 or not offsets.any():
        return None
    return float(chdtrc(recipes - 1, (recipes - 1) * (offsets.sum(axis=1) ** 2).sum() / (offsets**2).sum()))


def _spreads(runs: Sequence[Mapping[str, Any]], names: Iterable[str]) -> dict[str, Any]:
    """Of each figure that all the runs have."""
    columns = {name: [one[name] for one in runs] for name in names if all(name in one for one in runs)}
    return {
        name: {"mean": float(np.mean(own)), "std": float(np.std(own, ddof=int(len(own) > 1)))}
        for name, own in columns.items()
    }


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
