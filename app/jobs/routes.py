"""The routes that start, poll and cancel jobs."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Annotated, Any

from anyio import to_thread
from fastapi import Body, Depends, FastAPI, Path, Query, Request, Response
from pydantic import TypeAdapter
from sqlalchemy import Row, select
from sqlalchemy.exc import SQLAlchemyError
from starlette.types import Receive

from app.http.conventions import INT32_MAX, Name, NamePath
from app.http.dependencies import DatabaseDep, IdempotencyDep, Page, PagingDep, SettingsDep
from app.http.problems import JOB_ID_PATTERN, problems
from app.http.routing import access, guarded_router
from app.jobs import queue
from app.jobs.kinds.erase import EraseBody
from app.jobs.kinds.scoring import PAPER_RECIPES, CompareBody, EvaluateBody
from app.jobs.kinds.training import RefineBody, TrainBody, UpdateBody
from app.jobs.queue import IS_OPEN, job_ended
from app.jobs.schemas import HistoryPoint, Job, KindName, State
from app.jobs.submission import submit
from app.jobs.tables import OPEN_STATES, job_history, jobs
from app.matrices.store import matrix_changed
from app.models.parameters import VersionQuery, agree
from app.processes.pool import disconnected
from app.settings import Settings
from app.storage.database import Database

MOST_WAIT_SECONDS = 60
POLL_SECONDS = 0.1

router = guarded_router("jobs")
JobId = Annotated[str, Path(pattern=JOB_ID_PATTERN, description="As the route that started it gave it.")]
_LOCATION = {"Location": {"description": "Where to poll the job.", "schema": {"type": "string"}}}
_STARTS: dict[str, Any] = {
    "status_code": 202,
    "responses": problems(404, 409, 429) | {202: {"headers": _LOCATION}},
}


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[None]:
    app.state.waiting_polls = WaitingPolls(app.state.database, app.state.settings)
    async with app.state.waiting_polls.watching():
        yield


async def _starter(
    request: Request,
    response: Response,
    database: DatabaseDep,
    settings: SettingsDep,
    idempotency: IdempotencyDep,
) -> Callable[[str, str, dict[str, Any]], Job]:
    def start(kind: str, name: str, body: dict[str, Any]) -> Job:
        job = submit(
            database, settings, idempotency, kind, name, body, request.app.state.compactor.catch_up_blocking
        )
        response.headers["Location"] = f"/v1/jobs/{job.public_id}"
        return _to_jobs(request, [job])[0]

    return start


Start = Annotated[Callable[[str, str, dict[str, Any]], Job], Depends(_starter)]


def _to_jobs(request: Request, rows: Any) -> list[Job]:
    """Return the jobs as the API shows them.

    Caches are refreshed first, so that a client which hears of a promotion or an erasure gets answers that
    reflect it.
    """
    changed = {row.model for row in rows if row.result and row.result.get("promoted")}
    for erased in (row for row in rows if row.kind == "erase" and row.result):
        changed |= {version["model"] for version in erased.result["versions"]}
        matrix_changed.send(erased.matrix)
    for name in changed:
        request.app.state.cache.refresh(name)
    return list(map(Job.of, rows))


def _with_version(body: Any, version: int | None) -> dict[str, Any]:
    return {**body.model_dump(), "version": agree("version", version, body.version, None)}


def _examples(**examples: dict[str, Any]) -> Any:
    return Body(
        openapi_examples={name.replace("_", " "): {"value": value} for name, value in examples.items()}
    )


_DEFAULT_TRAINING: Any = TypeAdapter(TrainBody).validate_python({})
_DEFAULT_REFINING: Any = TypeAdapter(RefineBody).validate_python({})
TrainRequest = Annotated[
    TrainBody | None,
    _examples(
        defaults={},
        the_best={"preset": "best"},
        then_refine={"refine": {"algorithm": "a2bas"}},
        with_a_tuned_ranker={"ranking": {}},
        for_the_relative_error={"refine": {"algorithm": "bayes", "metric": "relative"}},
        as_in_the_paper={
            "regularization": 0.03,
            "split": {"validation": 0.1, "test": 0.2},
            "refine": {"prior": "plain"},
        },
    ),
]
RefineRequest = Annotated[
    RefineBody | None, _examples(defaults={}, for_MAE={"metric": "mae"}, most_accurate={"algorithm": "bayes"})
]
UpdateRequest = Annotated[UpdateBody | None, _examples(defaults={})]  # type: ignore[valid-type]
EvaluateRequest = Annotated[EvaluateBody, _examples(live_version={"matrix": "ratings"})]  # type: ignore[valid-type]
CompareRequest = Annotated[
    CompareBody | None,  # type: ignore[valid-type]
    _examples(
        two_recipes={"recipes": [{"algorithm": "plfa"}, {"refine": {}}], "seeds": [0, 1]}, the_paper={}
    ),
]


@router.post("/v1/matrices/{name}/train", summary="Train a new version", **_STARTS)
def train(name: NamePath, start: Start, body: TrainRequest = None) -> Job:
    """Every field is optional. With `refine`, each stage makes a version, and the last is promoted."""
    given = body or _DEFAULT_TRAINING
    # The split that is not given depends on the matrix.
    unsplit = {} if "split" in given.model_fields_set else {"split": None}
    return start("train", name, given.model_dump() | unsplit)


@router.post("/v1/models/{name}/refine", summary="Refine a version into a new one", **_STARTS)
def refine(name: NamePath, start: Start, body: RefineRequest = None, version: VersionQuery = None) -> Job:
    """It keeps its parent's revision and split. If no round improves on the parent, it makes no version."""
    return start("refine", name, _with_version(body or _DEFAULT_REFINING, version))


@router.post(
    "/v1/models/{name}/update", summary="Bring a version up to its matrix's newest revision", **_STARTS
)
def update(name: NamePath, start: Start, body: UpdateRequest = None, version: VersionQuery = None) -> Job:
    """Repeats the version's training, refinements and ranker. A small change starts from its factors."""
    return start("update", name, _with_version(body or UpdateBody(), version))


@router.post("/v1/models/{name}/evaluate", summary="Score a version on a matrix", **_STARTS)
def evaluate(name: NamePath, start: Start, body: EvaluateRequest, version: VersionQuery = None) -> Job:
    """Scores the factors that answer requests, on the entries that they have not learned from."""
    return start("evaluate", name, _with_version(body, version))


@router.post("/v1/matrices/{name}/compare", summary="Compare recipes on the same splits", **_STARTS)
def compare(name: NamePath, start: Start, body: CompareRequest = None) -> Job:
    """Makes a report, and no version."""
    given: Any = body or CompareBody()
    recipes = [own.model_dump() for own in given.recipes or ()] or PAPER_RECIPES
    return start("compare", name, given.model_dump() | {"recipes": recipes})


@router.post("/v1/matrices/{name}/erase", summary="Erase ids from a matrix and its models", **_STARTS)
def erase(name: NamePath, start: Start, body: EraseBody) -> Job:
    """Deletes every revision and version that has the ids. Live versions are trained again without them."""
    return start("erase", name, body.model_dump())


@router.get("/v1/jobs", summary="List jobs")
@access("read")
def list_jobs(
    request: Request,
    database: DatabaseDep,
    paging: PagingDep,
    state: State | None = None,
    kind: KindName | None = None,
    model: Name | None = None,
    matrix: Name | None = None,
) -> Page[Job]:
    """Newest first."""
    wanted = {"state": state, "kind": kind, "model": model, "matrix": matrix}
    query = select(jobs).filter_by(**{name: value for name, value in wanted.items() if value})
    with database.read() as connection:
        rows, cursor = paging.fetch(connection, query, jobs.c.id, descending=True)
    return Page(items=_to_jobs(request, rows), next=cursor)


@router.get("/v1/jobs/{id}", summary="Poll a job", responses=problems(404, 429))
@access("read")
async def poll_job(
    id: JobId,
    request: Request,
    database: DatabaseDep,
    wait: Annotated[
        float,
        Query(
            ge=0, le=MOST_WAIT_SECONDS, description="Answer when the job ends, or after this many seconds."
        ),
    ] = 0,
) -> Job:
    if wait:
        job = await to_thread.run_sync(_read, database, id)
        if job.state in OPEN_STATES:
            await request.app.state.waiting_polls.wait(job.id, wait, request.receive)
    return await to_thread.run_sync(lambda: _to_jobs(request, [_read(database, id)])[0])


@router.get("/v1/jobs/{id}/history", summary="Read a job's learning curve so far", responses=problems(404))
@access("read")
def read_history(
    id: JobId,
    database: DatabaseDep,
    paging: PagingDep,
    after: Annotated[int, Query(ge=0, le=INT32_MAX, description="Only points whose `index` is higher.")] = 0,
) -> Page[HistoryPoint]:
    with database.read() as connection:
        job = queue.find_job(connection, id)
        query = select(job_history).where(job_history.c.job_id == job.id, job_history.c.number > after)
        rows, cursor = paging.fetch(connection, query, job_history.c.number)
    return Page(items=[HistoryPoint(index=row.number, **row.point) for row in rows], next=cursor)


@router.post("/v1/jobs/{id}/cancel", summary="Cancel a job", responses=problems(404))
def cancel_job(id: JobId, request: Request, database: DatabaseDep) -> Job:
    """The answer holds the job's final state. A job that has already ended stays as it is."""
    with database.write() as connection:
        job = queue.cancel(connection, id)
    job_ended.send()
    return _to_jobs(request, [job])[0]


def _read(database: Database, public_id: str) -> Row[Any]:
    with database.read() as connection:
        return queue.find_job(connection, public_id)


class WaitingPolls:
    """The polls that wait for a job to end. However many there are, one query at a time watches them all."""

    def __init__(self, database: Database, settings: Settings) -> None:
        self._database = database
        self._settings = settings
        self._waiting: dict[asyncio.Event, int] = {}
        self._look = asyncio.Event()

    async def wait(self, job_id: int, seconds: float, receive: Receive) -> None:
        """Return when the job has ended, the time is up, or the client has gone."""
        if len(self._waiting) >= self._settings.max_waiting_polls:
            raise self._settings.over_limit("max_waiting_polls", "Too many polls are waiting", status=429)
        ended = asyncio.Event()
        self._waiting[ended] = job_id
        self._look.set()
        hang_up = asyncio.create_task(disconnected(receive))
        hang_up.add_done_callback(lambda _: ended.set())
        try:
            await _at_most(seconds, ended)
        finally:
            del self._waiting[ended]
            hang_up.cancel()

    @asynccontextmanager
    async def watching(self) -> AsyncIterator[None]:
        loop = asyncio.get_running_loop()
        task = asyncio.create_task(self._watch())
        try:
            with job_ended.calling(lambda: loop.call_soon_threadsafe(self._look.set)):
                yield
        finally:
            task.cancel()

    async def _watch(self) -> None:
        while True:
            await _at_most(POLL_SECONDS if self._waiting else None, self._look)
            self._look.clear()
            waiting = self._waiting.copy()
            if not waiting:
                continue
            # While the database is down, polls keep waiting. One that times out then reports it.
            with suppress(SQLAlchemyError):
                still_open = await to_thread.run_sync(self._open_among, set(waiting.values()))
                for ended, job_id in waiting.items():
                    if job_id not in still_open:
                        ended.set()

    def _open_among(self, job_ids: set[int]) -> set[int]:
        with self._database.read() as connection:
            return set(connection.scalars(select(jobs.c.id).where(jobs.c.id.in_(job_ids), IS_OPEN)))


async def _at_most(seconds: float | None, event: asyncio.Event) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
