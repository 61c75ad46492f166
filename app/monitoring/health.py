"""Probes for an orchestrator. Neither waits for the database, so both answer during an outage."""

from typing import Literal

from fastapi import Request
from pydantic import BaseModel, Field

from app.http.routing import access, guarded_router

router = guarded_router("Operations")


class Liveness(BaseModel):
    status: Literal["ok"]


class Readiness(BaseModel):
    status: Literal["ok", "degraded"] = Field(
        description="`degraded`: the database is down, and only cached models answer."
    )
    database: Literal["up", "down"]
    key_required: bool = Field(description="Whether the API asks for `Authorization: Bearer`.")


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
