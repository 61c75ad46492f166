"""One job's use of a cluster."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import TypeVar

from app.cluster.executor import ClusterExecutor
from app.cluster.team import Team
from core.run import Run

Result = TypeVar("Result")


def run_on_cluster(address: str, run: Run, work: Callable[[Run], Result]) -> Result:
    with closing(Team(address, run)) as team:
        return work(replace(run, executor=ClusterExecutor(team)))
