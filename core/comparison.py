"""Comparing recipes on the same splits and seeds, by their errors, wins and Friedman ranks."""

import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtrc

from core.errors import EngineError
from core.executor.protocol import Executor
from core.learning.fitting import fit, fit_all, with_trained_levels
from core.learning.loop import Stage
from core.learning.prepared import Prepared, measuring, prepare
from core.learning.preset import gains_nothing, with_preset_start
from core.learning.rankers.stage import rank_stage
from core.learning.refitting import with_period_errors
from core.learning.reindexing import factors_of, with_attribute_ids
from core.learning.scaling import screened
from core.metrics import LIST_METRICS, METRICS, find_metric
from core.pipeline import checked, chosen_by_trials, engine, needs_trials
from core.recipe import RankingRecipe, Split, TrainRecipe
from core.run import Progress, Run
from core.split import Data, resolved_split, without_outliers
from core.split import split as split_data
from core.version import Version

LIST_FIGURES = (*LIST_METRICS, "coverage")
# From the scale that is likeliest to take a far value for one in another unit, to the least likely.
SCALES = ("column", "auto", "global")


def compare(
    data: Data, recipes: Mapping[str, TrainRecipe], split: Split, seeds: Sequence[int], run: Run | None = None
) -> dict[str, Any]:
    """Run every recipe with every seed. Each seed is also added to the split's own.

    Recipes that train alike share one training; its iterations and seconds count for each of them.
    """
    run = run or Run()
    part = "test" if split.test or data.test else "validation"
    split = resolved_split(split, data)
    recipes = {name: checked(replace(recipe, split=split), data) for name, recipe in recipes.items()}
    recipes = {name: screened(data, with_preset_start(data, recipe)) for name, recipe in recipes.items()}
    # All recipes are scored on the same entries, so outliers stay if any keeps them.
    mildest = min(recipes.values(), key=lambda one: (one.outliers != "keep", SCALES.index(one.scale)))
    data = without_outliers(data, mildest)
    runs: dict[str, list[dict[str, Any]]] = {name: [] for name in recipes}
    baselines = []
    # If one recipe reports the relative error, the others must too.
    all_metrics = any(
        one.transform != "none" or (one.refine and find_metric(one.refine.metric).positive_only)
        for one in recipes.values()
    )
    stages = iter(Stage(run, "", 0, 1).divided(len(seeds) * len(recipes)))
    with engine(run) as executor:
        for seed in seeds:
            own = replace(split, seed=split.seed + seed)
            parts = split_data(data, TrainRecipe(split=own, outliers="keep"), run.check)
            contest = _Contest(executor, parts, part, all_metrics)
            for name, given in recipes.items():
                stage = _labelled(next(stages), name, seed)
                runs[name].append({"seed": seed} | contest.run(replace(given, seed=seed, split=own), stage))
            baselines.append(contest.baseline)
    report = {"seeds": list(seeds), "part": part, "left_out": data.left_out}
    return report | {"baseline": _spreads(baselines, METRICS)} | summarise(runs)


class _Contest:
    """The runs of all recipes with one seed, and the prepared entries and versions that they share."""

    def __init__(self, executor: Executor, data: Data, part: str, all_metrics: bool) -> None:
        self.executor, self.data, self.part = executor, data, part
        self.all_metrics = all_metrics
        self.prepared: dict[tuple, Prepared] = {}
        self.trained: dict[str, Version] = {}
        self.ranked: dict[str, Version] = {}
        self.baseline: dict[str, float] = {}

    def run(self, recipe: TrainRecipe, stage: Stage) -> dict[str, Any]:
        """Return one recipe's metrics, with the iterations and seconds that it took."""
        training, refining, ranking = stage.divided(3)
        found: dict[str, Any] = {}
        work: list[dict[str, float]] = []
        if not self.data.interactions:
            found |= self._values(recipe, training, refining, work)
        # The default ranker would be the same for every recipe, so only one that is asked for is compared.
        if isinstance(recipe.ranking, RankingRecipe):
            if (key := repr(recipe.ranking)) not in self.ranked:
                # A ranker reads the entries afresh.
                self.prepared.clear()
                stage = replace(ranking, name="ranking")
                ranked, _ = rank_stage(self.executor, self.data, recipe, False, stage)
                assert ranked is not None
                self.ranked[key] = ranked
            report = self.ranked[key].ranking or {}
            if not report[self.part]:
                raise EngineError(
                    "nothing_held_out", f"The {self.part} part has no liked entries to compare on."
                )
            found |= report[self.part] | {"popular": report["popular"][self.part]}
            work.append(self.ranked[key].trace["ranking"])
        return found | {
            "iterations": sum(w["steps"] for w in work),
            "seconds": sum(w["seconds"] for w in work),
        }

    def _values(
        self, given: TrainRecipe, training: Stage, refining: Stage, work: list[dict[str, float]]
    ) -> dict[str, Any]:
        """Fit and score the recipe's model of values. The steps and seconds of each stage go into `work`."""
        found: dict[str, Any] = {}
        preset = given.preset
        if needs_trials(given):
            began = time.perf_counter()
            self.prepared.clear()
            trials = replace(training, end=training.start)
            given = chosen_by_trials(self.executor, self.data, given, trials)
            found |= {"scale": given.scale, "transform": given.transform}
            if preset:
                refiner = given.refine and given.refine.algorithm
                found |= {"factors": given.factors, "refiner": refiner}
            work.append({"steps": 0, "seconds": time.perf_counter() - began})
        recipe = replace(given, refine=None, ranking=None)
        if (key := (recipe.scale, recipe.transform)) not in self.prepared:
            self.prepared = {key: prepare(self.executor, self.data, recipe)}
        prepared = self.prepared[key]
        if repr(recipe) not in self.trained:
            self.trained[repr(recipe)] = fit(prepared, recipe, training)
        versions = [version := self.trained[repr(recipe)]]
        if self.part not in version.metrics:
            raise EngineError("nothing_held_out", f"The {self.part} part has no entries to compare on.")
        work.append(version.trace["training"])
        if given.refine:
            work.append({"steps": 0, "seconds": 0.0})
            refinement = replace(given.refine, seed=recipe.seed)
            versions += fit_all(prepared, [refinement], [_counting(refining, work[-1])], start=version)
            version = versions[-1]
        only_biases = preset and prepared.validated and gains_nothing(version, given)
        if by_time := self.data.timeline is not None:
            versions = [with_trained_levels(prepared, own) for own in versions]
            self.prepared.clear()
            version = with_period_errors(
                self.executor, self.data, versions, refining.quiet(), self.all_metrics
            )[-1]
        errors = dict(with_attribute_ids(version, self.data).metrics[self.part])
        if self.all_metrics and not version.held_out.likelihood.transform and not by_time:
            factors, curve = factors_of(version.held_out), version.held_out.likelihood.curve
            errors = measuring(prepared, None).measure(factors, curve)[self.part] | errors
        if only_biases:
            errors |= version.baseline[self.part]
        self.baseline |= version.baseline[self.part]
        return found | {metric: errors[metric] for metric in METRICS if metric in errors}


def summarise(runs: Mapping[str, Sequence[Mapping[str, Any]]]) -> dict[str, Any]:
    """Rank the recipes. Every two are compared for each seed, on each metric that all of them have."""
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
    """Return the mean and standard deviation of each named figure that all the runs have."""
    columns = {name: [one[name] for one in runs] for name in names if all(name in one for one in runs)}
    return {
        name: {"mean": float(np.mean(own)), "std": float(np.std(own, ddof=int(len(own) > 1)))}
        for name, own in columns.items()
    }


def _labelled(stage: Stage, name: str, seed: int) -> Stage:
    """Add the recipe's name and the seed to everything that the stage reports."""
    label = {"recipe": name, "seed": seed}
    return stage.reporting_to(lambda step: stage.run.report(replace(step, details=step.details | label)))


def _counting(stage: Stage, work: dict[str, float]) -> Stage:
    """Record a refinement's steps and seconds in `work`, since they count even if it makes no version."""

    def report(progress: Progress) -> None:
        work.update(steps=progress.step, seconds=progress.details["seconds"])
        stage.run.report(progress)

    return stage.reporting_to(report)
