"""What an operator's tools ask for: health probes, limits, and Prometheus metrics."""

import os
from collections.abc import Iterator
from contextlib import suppress
from importlib.metadata import version
from typing import Literal

from fastapi import Request, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.multiprocess import MultiProcessCollector
from prometheus_client.registry import Collector
from pydantic import BaseModel, Field
from sqlalchemy.exc import SQLAlchemyError

from app.http.dependencies import SettingsDep
from app.http.gateway import request_durations
from app.http.routing import access, guarded_router
from app.jobs.queue import count_by_state
from app.matrices.events.log import count_pending
from app.storage.database import Database

router = guarded_router("Operations")


# Neither probe waits for the database, so both answer during an outage.
class Liveness(BaseModel):
    status: Literal["ok"]


class Readiness(BaseModel):
    status: Literal["ok", "degraded"] = Field(
        description="`degraded`: the database is down, and only cached models answer."
    )
    database: Literal["up", "down"]
    key_required: bool = Field(description="Whether the API asks for `Authorization: Bearer`.")


class Limits(BaseModel):
    """The limits that a client can check before it sends a request. Each is a setting of the same name."""

    max_upload_bytes: int
    max_completed_cells: int
    max_batch_pairs: int
    max_n: int
    max_factors: int


@router.get("/health/live", summary="Check that the process is running")
@access("open")
async def check_live() -> Liveness:
    return Liveness(status="ok")


@router.get("/health/ready", summary="Check that the server can answer")
@access("open")
async def check_ready(request: Request) -> Readiness:
    """Still 200 with the database down: taking every replica out would stop the predictions that work."""
    up = request.app.state.key_watch.database_up
    return Readiness(
        status="ok" if up else "degraded",
        database="up" if up else "down",
        key_required=request.app.state.keyring.required,
    )


@router.get("/v1/limits", summary="Read the limits on requests")
@access("read")
async def read_limits(settings: SettingsDep) -> Limits:
    return Limits.model_validate(settings, from_attributes=True)


class _Metrics(Collector):
    """With several server processes, whichever is asked reports them all."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def collect(self) -> Iterator[Metric]:
        yield from _request_metrics()
        build = GaugeMetricFamily("a2bas_build_info", "The running release.", labels=["version"])
        build.add_metric([version("a2bas")], 1)
        yield build
        counts = None
        with suppress(SQLAlchemyError), self._database.read() as connection:
            counts, pending = count_by_state(connection), count_pending(connection)
        yield GaugeMetricFamily("a2bas_database_up", "1 if the database answers.", int(counts is not None))
        if counts is not None:
            jobs = GaugeMetricFamily("a2bas_jobs", "Jobs in the database, of all replicas.", labels=["state"])
            for state, count in counts.items():
                jobs.add_metric([state], count)
            yield jobs
            yield GaugeMetricFamily("a2bas_pending_events", "Stored events that are in no revision.", pending)


def _request_metrics() -> Iterator[Metric]:
    shared = "PROMETHEUS_MULTIPROC_DIR" in os.environ
    # Read off the histogram, so that a request pays for one metric and not two.
    total = CounterMetricFamily("a2bas_http_requests", "Requests answered.")
    for family in (MultiProcessCollector(None) if shared else request_durations).collect():
        yield family
        for sample in family.samples:
            if sample.name == "a2bas_http_request_duration_seconds_count":
                total.add_sample("a2bas_http_requests_total", sample.labels, sample.value)
    yield total


@router.get("/metrics", summary="Read metrics in Prometheus's text format", response_class=PlainTextResponse)
@access("read")
def read_metrics(request: Request) -> Response:
    return Response(
        generate_latest(_Metrics(request.app.state.database)),
        media_type="text/plain; version=0.0.4; charset=utf-8",
    )
