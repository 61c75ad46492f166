"""One attempt at a job, inside the job's process: what it reads, how it reports, and how it ends."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import orjson
from sqlalchemy import Connection, Row
from sqlalchemy.exc import SQLAlchemyError

from app.background import repeating
from app.errors import Problem, as_problem
from app.jobs import queue
from app.jobs.inputs import (
    HeldAttributes,
    Inputs,
    held_attributes,
    held_inputs,
    hold_attributes,
    hold_inputs,
)
from app.jobs.queue import Claim, ClaimLost
from app.matrices.revisions.stored import StoredMatrix, table_fields
from app.models import catalog
from app.processes.child import Parent
from app.settings import Settings
from app.storage.database import Database, open_database
from core.run import Progress, Run
from core.split import Data
from core.version import Version

if TYPE_CHECKING:
    from core.pipeline import Outcome

REPORT_SECONDS = 0.2
RETRY_SECONDS = 0.25
# How long finished work waits for the database to come back, rather than be done again.
OUTAGE_SECONDS = 300

Result = TypeVar("Result")
InputsFor = Callable[[Connection, Row[Any], Inputs], Inputs]


@dataclass(frozen=True)
class NewVersions:
    """What a job that learns has made, before it is published."""

    data: Data
    outcome: "Outcome"
    parent: Version | None = None
    # Whether the last version is known to be better than the parent, on the same validation entries.
    beats_parent: bool = False


def plain(value: Any) -> Any:
    """Return the value as JSON can hold it, with Python's numbers, and null for NaN and infinity."""
    return orjson.loads(orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY))


def open_data(database: Database, inputs: Inputs, attributes: HeldAttributes) -> Data:
    sources = {role: StoredMatrix.open(database, each.id) for role, each in inputs.items()}
    loaded = {side: own.load(database) for side, own in attributes.items()}
    both = loaded.get("rows"), loaded.get("columns")
    interactions = inputs["entries"].kind == "interactions"
    held_out = sources.get("validation"), sources.get("test")
    table, read_as = table_fields(sources["entries"]), inputs["entries"].summary["read_as"]
    return Data(sources["entries"], *held_out, interactions, both, table, read_as)


class Attempt:
    """What a running job uses to load its inputs, run the engine, report progress and finish."""

    model_id: int
    inputs: Inputs
    attributes: HeldAttributes
    # The version that the job starts from, or scores.
    version: Row[Any] | None = None

    def __init__(self, parent: Parent, claim: Claim) -> None:
        self.settings: Settings = parent.settings
        self.database = open_database(self.settings.database_url)
        self.claim = claim
        self.run = Run(parent.threads, self.report, parent.cancelled.is_set)
        self._parent = parent
        self._started = time.perf_counter()
        self._progress: dict[str, Any] = {"stage": "prepare", "step": 0, "fraction": 0.0, "validation": None}
        self._written = self._progress
        self._unwritten: list[dict[str, Any]] = []
        self._writing = threading.Lock()

    @property
    def seconds(self) -> float:
        return round(time.perf_counter() - self._started, 3)

    def data(self) -> Data:
        return self.patiently(partial(open_data, self.database, self.inputs, self.attributes))

    def load(self, loader: Callable[[Database, Row[Any]], Result]) -> Result:
        """Call `loader` on the version that the job starts from."""
        version = self.version
        assert version is not None, "an open job keeps its version from being deleted"
        return self.patiently(lambda: loader(self.database, version))

    def compute(self, work: Callable[[Run], Result]) -> Result:
        """Run the engine, here or on the cluster."""
        if self.settings.dask_scheduler is None:
            return work(self.run)
        from app.cluster.executor import run_on_cluster

        return run_on_cluster(self.settings.dask_scheduler, self.run, work)

    def patiently(self, action: Callable[[], Result]) -> Result:
        """Run `action`, retrying while the database is down. Writes check the claim, so repeats are safe."""
        deadline = time.monotonic() + OUTAGE_SECONDS
        while True:
            try:
                return action()
            except (SQLAlchemyError, Problem) as error:
                problem = as_problem(error)
                if problem is None or problem.status != 503 or time.monotonic() > deadline:
                    raise
            self._parent.note_progress()  # Waiting for the database is not being stuck.
            if self._parent.cancelled.wait(RETRY_SECONDS):
                raise ClaimLost

    def report(self, progress: Progress) -> None:
        """Note the engine's progress. `reporting` stores it in the background, so the engine never waits."""
        self._parent.note_progress()
        fraction = round(min(1.0, max(progress.fraction, self._progress["fraction"])), 4)
        point = plain(vars(progress) | {"fraction": fraction})
        self._unwritten.append(point | {"attempt": self.claim.attempt})
        del point["details"]
        self._progress = point | {"validation": point["validation"] or self._progress["validation"]}

    def announce(self, stage: str) -> None:
        """Record the start of a stage that adds no point to the learning curve."""
        self._parent.note_progress()
        self._progress = self._progress | {"stage": stage, "step": 0}

    @contextmanager
    def reporting(self) -> Iterator[None]:
        with repeating("writing of a job's progress", REPORT_SECONDS, self._write_progress):
            try:
                yield
            except Exception:
                self._write_progress()  # The curve up to a failure is what explains it.
                raise

    @contextmanager
    def finishing(self) -> Iterator[Connection]:
        """Open the transaction that ends the job. It locks the model and stores the remaining history."""
        with self._writing, self.database.write() as connection:
            if self.claim.model is not None:
                catalog.lock_model(connection, self.claim.model)
            queue.record_progress(connection, self.claim, self._progress | {"fraction": 1.0}, self._unwritten)
            yield connection

    @contextmanager
    def changing_inputs(self) -> Iterator[tuple[Connection, Inputs]]:
        """Yield a transaction and the inputs to change in it. This and any later attempt then read those."""
        inputs = self.inputs.copy()
        with self.database.write() as connection:
            queue.amend(connection, self.claim, progress=self._progress)
            yield connection, inputs
            hold_inputs(connection, self.claim.job_id, inputs)
        self.inputs = inputs

    def _write_progress(self) -> None:
        with self._writing, suppress(SQLAlchemyError, ClaimLost):
            progress, points = self._progress, self._unwritten.copy()
            if points or progress is not self._written:
                with self.database.write() as connection:
                    queue.record_progress(connection, self.claim, progress, points)
                del self._unwritten[: len(points)]
                self._written = progress

    def begin(self, inputs_for: InputsFor) -> None:
        """Find the job's inputs, and the version that it starts from."""
        with self.database.write() as connection:
            if self.claim.model is not None:
                catalog.lock_model(connection, self.claim.model)
            job = queue.amend(connection, self.claim, progress=self._progress)
            self.model_id, self.inputs = job.model_id, held_inputs(connection, job.id)
            self.attributes = held_attributes(connection, job.id)
            if job.version_id is not None:
                self.version = catalog.version_by_id(connection, job.version_id)
            elif "version" in job.request:
                self._take_live(connection, job, inputs_for)

    def _take_live(self, connection: Connection, job: Row[Any], inputs_for: InputsFor) -> None:
        """Start from the live version, and store that choice so that a later attempt uses the same one."""
        self.version = live = catalog.find_version(connection, job.model)
        queued, self.inputs = self.inputs["entries"], inputs_for(connection, live, self.inputs)
        hold_inputs(connection, job.id, self.inputs)
        if self.inputs["entries"].id != queued.id:
            # The attributes held so far may be another matrix's, or have an id that has been erased.
            self.attributes = hold_attributes(connection, job.id, self.inputs["entries"])
        request, matrix = job.request | {"version": live.number}, self.inputs["entries"].name
        queue.amend(connection, self.claim, version_id=live.id, request=request, matrix=matrix)
