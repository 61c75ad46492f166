"""What a caller gives to a job: its threads, a callback for progress, and a way to cancel it."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from core.errors import Cancelled

if TYPE_CHECKING:
    from core.executor.protocol import Executor


@dataclass(frozen=True)
class Progress:
    """One step of a stage.

    `stage` is an algorithm's name, `prepare`, `regularization` (the search for λ), `refit` or `ranking`.
    `fraction` estimates how much of the whole job is done. `details` may hold `learning_rate`, `swarm` (every
    particle's rate), `regularization`, `accepted`, `recipe`, `seed`, `seconds`, `ranker` and `ndcg`.
    """

    stage: str
    step: int
    fraction: float
    validation: dict[str, float] | None = None
    details: dict[str, Any] = field(default_factory=dict)


def _available_threads() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Run:
    threads: int = field(default_factory=_available_threads)
    report: Callable[[Progress], None] = lambda progress: None
    cancelled: Callable[[], bool] = lambda: False
    # With no executor, the job runs in this process on `threads` threads.
    executor: "Executor | None" = None

    def check(self) -> None:
        if self.cancelled():
            raise Cancelled
