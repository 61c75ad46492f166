"""The paper's Tables II and III and its antenna-length figures, with our other algorithms and the peers."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

from matplotlib.figure import Figure

from benchmarks.datasets import PAPER_REGULARIZATION, PAPER_SPLIT, load
from benchmarks.report import table
from benchmarks.tuning import PER_ENTRY, Grid, descend, tuned_peers
from core.algorithms import REFINERS
from core.comparison import compare, summarise
from core.pipeline import refine, train
from core.recipe import RefineRecipe, TrainRecipe
from core.run import Progress, Run
from core.split import Data
from core.version import Version
from core.warmup import load_kernels

ANTENNA_LENGTHS = (0.5, 1, 2, 3, 4, 5, 6, 7)
PLFA = TrainRecipe(regularization=PAPER_REGULARIZATION, split=PAPER_SPLIT, ranking=None)
ADAM_GRID: Grid = {"rate": ((0.0005, 0.001, 0.002, 0.004), 0.001), "penalty": (PER_ENTRY, 0.02)}
HPL_GRID: Grid = {"spread": ((0.04, 0.08, 0.15, 0.3), 0.15), "particles": ((5, 10), 5)}


def run(arguments: Namespace) -> None:
    matrix = load(arguments)
    data, work = Data(matrix), Run(arguments.threads)
    load_kernels(everything=True)
    history: list[Progress] = []
    parent = train(data, PLFA, run=replace(work, report=history.append)).versions[0]
    _plot_swarm(history, arguments)
    _tables(data, parent, work, arguments)
    _antennae(data, parent, work, arguments)
    if arguments.no_peers:
        return
    peers = tuned_peers(matrix, arguments)
    table(
        "Peers, tuned on the first split",
        ["", "RMSE", "MAE", "seconds", "settings", "fits tried"],
        (
            [name, p["rmse"], p["mae"], f"{p['seconds']:.1f}", p["settings"], p["fits"]]
            for name, p in peers.items()
        ),
    )


def _tables(data: Data, parent: Version, work: Run, arguments: Namespace) -> None:
    def adam(rate: float, penalty: float) -> TrainRecipe:
        return replace(PLFA, algorithm="adam", regularization=penalty, options={"learning_rate": rate})

    def refined(algorithm: str, metric: Any = "rmse", prior: Any = "plain", **options: Any) -> TrainRecipe:
        return replace(PLFA, refine=RefineRecipe(algorithm, metric, options=options, prior=prior))

    def validation(versions: list[Version]) -> float:
        return (versions or [parent])[-1].metrics["validation"]["rmse"]

    budget = arguments.tuning_seconds
    for_adam = descend(ADAM_GRID, lambda s: validation(train(data, adam(**s), run=work).versions), budget)
    for_hpl = descend(
        HPL_GRID,
        lambda s: validation(
            refine(data, parent, RefineRecipe("hpl", options=s, prior="plain"), run=work).versions
        ),
        budget,
    )
    print(f"Tuned on validation: adam {for_adam}, hpl {for_hpl}\n")
    recipes = {"adam": adam(**for_adam), "plfa": PLFA} | {name: refined(name) for name in REFINERS}
    recipes |= {"hpl": refined("hpl", **for_hpl), "a2bas, mae": refined("a2bas", "mae")}
    recipes |= {f"{name}, prior auto": refined(name, prior="auto") for name in ("a2bas", "als", "bayes")}
    report = compare(data, recipes, PAPER_SPLIT, range(arguments.repeats), work)
    table(
        f"Test errors and cost, mean of {arguments.repeats} seeds; a refiner's cost includes PLFA's",
        ["", "RMSE", "MAE", "iterations", "seconds", "RMSE, first split"],
        (
            [
                r["name"],
                *(f"{r[m]['mean']:.4f} ± {r[m]['std']:.4f}" for m in ("rmse", "mae")),
                f"{r['iterations']['mean']:.0f}",
                f"{r['seconds']['mean']:.1f}",
                r["runs"][0]["rmse"],
            ]
            for r in report["recipes"]
        ),
    )
    print(f"Mean plus biases: {report['baseline']}\n")
    runs = {recipe["name"]: recipe["runs"] for recipe in report["recipes"]}
    ranked = summarise({name: runs[name] for name in ("adam", "plfa", "hpl", "a2bas")})["recipes"]
    lines = ([r["name"], f"{r['wins']}/{r['losses']}", f"{r['friedman_rank']:.2f}"] for r in ranked)
    table("The paper's four", ["", "wins/losses", "Friedman rank"], lines)
    means = {recipe["name"]: recipe["rmse"]["mean"] for recipe in report["recipes"]}
    if gain := means["plfa"] - means["als"]:
        table(
            "Share of the exact gain",
            ["", "share"],
            ([n, f"{(means['plfa'] - means[n]) / gain:.0%}"] for n in REFINERS),
        )


def _antennae(data: Data, parent: Version, work: Run, arguments: Namespace) -> None:
    lines = []
    for length in ANTENNA_LENGTHS:
        history: list[Progress] = []
        recipe = RefineRecipe(options={"antenna_length": length}, prior="plain")
        outcome = refine(data, parent, recipe, run=replace(work, report=history.append))
        test = (outcome.versions or [parent])[-1].metrics["test"]
        lines.append([length, test["rmse"], test["mae"], history[-1].step, history[-1].details["seconds"]])
    titles = ["test RMSE", "test MAE", "rounds", "seconds"]
    table("A²BAS by antenna length, first split", ["length", *titles], ([f"{a:g}", *b] for a, *b in lines))
    figure = Figure(figsize=(11, 2.6), layout="constrained")
    for k, (axes, title) in enumerate(zip(figure.subplots(1, 4), titles, strict=True), 1):
        axes.plot(ANTENNA_LENGTHS, [line[k] for line in lines], marker="o")
        axes.set(title=title, xlabel="initial antenna length")
        axes.ticklabel_format(useOffset=False)
        if k > 2:
            axes.set_ylim(0, 1.2 * max(line[k] for line in lines))
    figure.savefig(arguments.out / "antenna-length.png", dpi=90)


def _plot_swarm(history: list[Progress], arguments: Namespace) -> None:
    epochs = [progress for progress in history if progress.validation]
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    rates, errors = figure.subplots(1, 2)
    steps = [progress.step for progress in epochs]
    rates.semilogy(steps, [progress.details["learning_rate"] for progress in epochs], ".")
    rates.set(title="the rate of each epoch's particle", xlabel="epoch")
    errors.plot(steps, [(progress.validation or {})["rmse"] for progress in epochs])
    errors.set(title="validation RMSE", xlabel="epoch")
    figure.savefig(arguments.out / "swarm-rates.png", dpi=90)
