"""Training speed against LIBMF: the same entries, factors and threads, run in turn."""

import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from statistics import median
from typing import Any

import numpy as np

from benchmarks import peers
from benchmarks.datasets import PAPER_REGULARIZATION, PAPER_SPLIT, Parts, as_csv, divide, load
from benchmarks.report import in_turn, ratio, seconds, spread, table
from benchmarks.service import service
from benchmarks.tuning import tuned_peers
from core.errors import Cancelled
from core.executor.local import LocalExecutor
from core.learning.prepared import fit_baseline, prepare
from core.learning.trainers import Sgd, Start, small_start
from core.matrix import Matrix
from core.options import SgdOptions
from core.pipeline import train
from core.recipe import TrainRecipe
from core.run import Progress, Run
from core.split import Data
from core.warmup import load_kernels

PLFA = TrainRecipe(regularization=PAPER_REGULARIZATION, split=PAPER_SPLIT, ranking=None)
PLAIN = {"prior": "plain"}
JOB = {
    "regularization": PAPER_REGULARIZATION,
    "split": {"validation": 0.1, "test": 0.2},
    "refine": PLAIN,
    "ranking": None,
}
# Jobs to set beside that one. On MovieLens 10M, one round takes `bayes` below a validation RMSE of 0.7800.
OTHER_JOBS: dict[str, dict[str, Any]] = {
    "λ auto": {"regularization": "auto"},
    "λ auto and a refit": {"regularization": "auto", "refit": True},
    "one round of `bayes` with the learned prior": {
        "refine": {"algorithm": "bayes", "prior": "learned", "max_rounds": 1}
    },
}


def run(arguments: Namespace) -> None:
    matrix = load(arguments)
    parts = divide(matrix, PAPER_SPLIT)
    load_kernels()
    header = ["factors", "a2bas, ms", "LIBMF, ms", "times as fast"]
    table(f"One epoch of {len(parts.training.values):,} entries", header, _epochs(matrix, parts, arguments))
    table("What bounds an epoch at 20 factors", ["", "ms", "ratio"], _bounds(matrix, arguments))
    table(
        "To LIBMF's best",
        ["", "seconds", "LIBMF's time over it", "test RMSE"],
        _races(matrix, parts, arguments),
    )


def sgd_trainer(executor: LocalExecutor, matrix: Matrix, factors: int) -> Sgd:
    prepared = prepare(executor, Data(matrix), PLFA)
    baseline = fit_baseline(prepared)
    start = Start(
        small_start(prepared, baseline, factors, 0.1, 0), PAPER_REGULARIZATION, baseline.penalties, 0
    )
    return Sgd(prepared, start, SgdOptions())


def epoch_timer(matrix: Matrix, factors: int, threads: int) -> Callable[[], float]:
    """Gives the median seconds of a few epochs."""
    trainer = sgd_trainer(LocalExecutor(threads), matrix, factors)
    return lambda: median(seconds(lambda: trainer.advance(0.01)) for _ in range(9))


def _epochs(matrix: Matrix, parts: Parts, arguments: Namespace) -> Iterator[list[Any]]:
    def libmf_epoch(factors: int) -> float:
        """The difference between a long and a short run leaves its set-up out."""
        short, long = (peers.libmf(parts, factors, arguments.threads, 0.05, n, 0.1).seconds for n in (2, 22))
        return (long - short) / 20

    for factors in (20, 64, 128):
        timers = epoch_timer(matrix, factors, arguments.threads), partial(libmf_epoch, factors)
        ours, theirs = in_turn(arguments.repeats, *timers)
        yield [factors, spread(ours, 1000), spread(theirs, 1000), ratio(theirs, ours)]


def _bounds(matrix: Matrix, arguments: Namespace) -> Iterator[list[Any]]:
    timers = [epoch_timer(matrix, 20, threads) for threads in (1, arguments.threads)]
    one, several = in_turn(3 * arguments.repeats, *timers)
    yield ["one thread", spread(one, 1000), ""]
    yield [f"{arguments.threads} threads", spread(several, 1000), f"{ratio(one, several)} times as fast"]
    # A matrix whose vectors all stay in the first cache level shows what the arithmetic alone costs.
    rows, columns = np.divmod(np.arange(1024 * 1024), 1024)
    names = [str(k) for k in range(1024)]
    dense = Matrix.from_codes(names, names, rows, columns, np.random.default_rng(0).random(len(rows)))
    timer = epoch_timer(dense, 20, 1)
    cached = [timer() * matrix.entry_count / dense.entry_count for _ in range(arguments.repeats)]
    yield [
        "one thread, were every vector in L1",
        spread(cached, 1000),
        f"{ratio(cached, one)} of the real time",
    ]
    stream = np.ones(round(0.7 * matrix.entry_count) * 3, np.int32)
    read = [seconds(stream.max) for _ in range(arguments.repeats)]
    yield ["one thread, only reading the entries", spread(read, 1000), f"{ratio(read, one)} of the real time"]


def _races(matrix: Matrix, parts: Parts, arguments: Namespace) -> Iterator[list[Any]]:
    best, results = tuned_peers(matrix, arguments, ["LIBMF"])["LIBMF"], {}

    def plfa_to_target() -> float:
        """From entries in memory, as LIBMF starts, until validation is as low as LIBMF's."""
        reached: list[Progress] = []

        def note(progress: Progress) -> None:
            if progress.validation and progress.validation["rmse"] <= best["validation"]:
                reached.append(progress)

        began = time.perf_counter()
        with suppress(Cancelled):
            train(Data(matrix), PLFA, run=Run(arguments.threads, note, lambda: bool(reached)))
        results["epochs"] = reached[0].step if reached else PLFA.max_epochs
        return time.perf_counter() - began if reached else np.inf

    with as_csv(matrix) as path, service(arguments.threads) as server:
        server.upload(path, name="m")
        server.settle()

        def job(name: str, body: dict[str, Any]) -> float:
            began = time.perf_counter()
            result = server.train("m", body | {"model": f"m{time.time_ns()}"})
            server.client.get(f"/v1/models/{result['model']}/predict?row=1&column=1").raise_for_status()
            results[name] = result["metrics"]["test"]["rmse"]
            return time.perf_counter() - began

        libmf, plfa, fixed, *others = in_turn(
            arguments.repeats,
            lambda: peers.libmf(parts, 20, arguments.threads, **best["settings"]).seconds,
            plfa_to_target,
            partial(job, "fixed", JOB),
            *(partial(job, name, JOB | changes) for name, changes in OTHER_JOBS.items()),
        )
    stopped = (
        train(Data(matrix), replace(PLFA, max_epochs=results["epochs"])).versions[0].metrics["test"]["rmse"]
    )
    yield [f"LIBMF {best['settings']}", spread(libmf), "", best["rmse"]]
    yield [f"PLFA, set-up included ({results['epochs']} epochs)", spread(plfa), ratio(libmf, plfa), stopped]
    yield ["a whole job, request to live version", spread(fixed), ratio(libmf, fixed), results["fixed"]]
    for name, own in zip(OTHER_JOBS, others, strict=True):
        yield [
            f"with {name} ({ratio(own, fixed)} times as long)",
            spread(own),
            ratio(libmf, own),
            results[name],
        ]
