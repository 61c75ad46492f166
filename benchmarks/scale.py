"""What many cores would do, estimated from the time of each task on one. Memory is taken to keep up."""

import heapq
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from benchmarks.datasets import load
from benchmarks.report import seconds, table
from benchmarks.speed import PLFA, sgd_trainer
from core.executor.blocks import task_order
from core.executor.local import LocalExecutor
from core.kernels.descent import USUAL_CAPS, sgd_epoch
from core.kernels.turns import NO_TASK
from core.kernels.vector import line_type
from core.learning.refiners.beetles import A2bas
from core.learning.trainers import Trainer
from core.options import A2basOptions
from core.pipeline import engine
from core.recipe import RefineRecipe
from core.run import Run
from core.warmup import load_kernels

CORES = (64, 256)
WORKERS = 16


class Stopwatch(LocalExecutor):
    """Divides work as if it had `threads` threads, and times each task on this one."""

    batches: list[list[float]]

    def each(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        results: list[Any] = []
        times = [seconds(partial(lambda item: results.append(function(item)), item)) for item in items]
        vars(self).setdefault("batches", []).append(times)
        return results


def finish(times: list[float], cores: int, after: np.ndarray | None = None) -> float:
    """When the last task ends, if each core that is free takes the next and waits for those it follows."""
    free, ends = [0.0] * cores, {NO_TASK: 0.0}
    for task, time in enumerate(times):
        ready = 0.0 if after is None else max(ends[before] for before in after[task])
        ends[task] = max(heapq.heappop(free), ready) + time
        heapq.heappush(free, ends[task])
    return max(free)


def run(arguments: Namespace) -> None:
    load_kernels()
    executor = Stopwatch(1)
    with engine(Run(1)):
        trainer = sgd_trainer(executor, load(arguments), PLFA.factors)
        header = [
            "",
            "cores",
            "tasks",
            "median task, ms",
            "longest",
            "one core, s",
            "serial, s",
            "estimate, s",
        ]
        table(f"{executor.subshards.count} subshards", header, _steps(executor, trainer))
    table("Bytes moved", ["", "MB"], _bytes(executor, trainer))


def _steps(executor: Stopwatch, trainer: Trainer) -> Iterator[list[Any]]:
    def line(name: str, cores: int, times: list[float], serial: float, shared: float) -> list[Any]:
        tasks = (f"{1000 * pick(times):.3g}" for pick in (np.median, max))
        return [name, cores, len(times), *tasks, sum(times) + serial, serial, shared + serial]

    def timed(name: str, action: Callable[[], Any]) -> Iterator[list[Any]]:
        for cores in CORES:
            executor.threads, executor.batches = min(cores, executor.subshards.count), []
            took, times = seconds(action), [time for batch in executor.batches for time in batch]
            shared = sum(finish(batch, cores) for batch in executor.batches)
            yield line(name, cores, times, took - sum(times), shared)

    def without_kernel() -> None:
        trainer.prepared.executor.epoch(
            sgd_epoch, trainer.buffers, width, 0.0, 0.0, (1.0, 1.0), USUAL_CAPS, part="withheld"
        )

    def between_epochs() -> None:
        trainer.prepared.judge(trainer.buffers, trainer.size)
        trainer.sound()
        trainer.keep()

    width = line_type(trainer.buffers.columns.shape[1])
    for _ in range(5):
        trainer.advance(0.01)
    for cores in CORES:
        executor.threads = threads = min(cores, executor.subshards.count)
        plan, args = (
            task_order(executor.subshards.count, threads),
            (*trainer.buffers.arrays(), width, 0.01, 0.03, (1.0, 1.0), USUAL_CAPS),
        )
        tasks = executor.own.spans(plan.subshards, plan.subshards ^ plan.steps, 0, 1)
        sgd_epoch(executor.own.entries, tasks[0], *args)
        times = [seconds(partial(sgd_epoch, executor.own.entries, spans, *args)) for spans in tasks]
        yield line("an SGD epoch", cores, times, seconds(without_kernel), finish(times, cores, plan.after))
    yield from timed("validating and keeping it", between_epochs)
    factors = trainer.snapshot().factors
    for prior in ("plain", "learned"):
        refiner = A2bas(trainer.prepared, factors, trainer.size, RefineRecipe(prior=prior), A2basOptions())
        refiner.step()
        yield from timed(f"a round of A²BAS, {prior}", refiner.step)


def _bytes(executor: Stopwatch, trainer: Trainer) -> Iterator[list[Any]]:
    (rows, columns), subshards = (
        (buffer.nbytes / 1e6 for buffer in trainer.buffers.arrays()),
        executor.subshards.count,
    )
    entries = 12 * executor.count("training") / 1e6
    yield [
        "a subblock of SGD: its entries and two subshards' lines",
        entries / subshards**2 + (rows + columns) / subshards,
    ]
    yield ["a subshard of A²BAS: its entries", 2 / 3 * entries / subshards]
    yield [f"an epoch on {WORKERS} Dask workers: columns both ways, rows back", 2 * WORKERS * columns + rows]
    yield [f"a round on {WORKERS} Dask workers", (WORKERS + 2) * (rows + columns)]
