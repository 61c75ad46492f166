"""What a kind of job must say (what it reads, the memory that it needs, what it does), and its sources."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from pydantic import BaseModel
from sqlalchemy import Connection, Row, func, select

from app.errors import Problem
from app.jobs.queue.attempt import Attempt, NewVersions
from app.jobs.queue.held_attributes import HeldAttributes
from app.jobs.queue.inputs import Inputs, held_inputs, parent_inputs, split_inputs
from app.jobs.queue.states import IS_OPEN
from app.jobs.tables import jobs
from app.matrices import store
from app.matrices.store import Revision
from app.models import catalog
from app.settings import Settings
from core.learning.memory import attribute_bytes

Manifest = Mapping[str, Any]


@dataclass(frozen=True)
class Sources:
    # With whatever it left open, such as the newest revision, filled in.
    request: dict[str, Any]
    inputs: Inputs
    model: Row[Any] | None = None
    # Only when the request names it. Otherwise the job takes the live one when it first starts.
    version: Row[Any] | None = None
    # The version whose revisions the inputs are, if it exists yet.
    parent: Row[Any] | None = None


def from_matrix(
    connection: Connection, name: str, request: dict[str, Any], model: Row[Any] | None = None
) -> Sources:
    entries = store.find_revision(connection, name, request["revision"], lock=True)
    inputs = split_inputs(connection, entries, request["split"])
    return Sources(request | {"revision": entries.number}, inputs, model)


def from_parent(connection: Connection, name: str, request: dict[str, Any], verb: str) -> Sources:
    """With the revisions that the version was trained on."""
    model, named = lock_version(connection, name, request["version"])
    if named is None and (training := _last_open_training(connection, model.id)) is not None:
        # That job's version is the likeliest to be live when this one starts.
        return Sources(request, held_inputs(connection, training), model)
    parent = named or catalog.find_version(connection, name)
    return Sources(request, parent_inputs(connection, parent, verb), model, named, parent)


def lock_version(connection: Connection, name: str, number: int | None) -> tuple[Row[Any], Row[Any] | None]:
    """The model and the numbered version. With no number, one must be live or on its way."""
    catalog.lock_model(connection, name)
    model = catalog.find_model(connection, name)
    if number is not None:
        return model, catalog.find_version(connection, name, number)
    if model.live_version is None and _last_open_training(connection, model.id) is None:
        detail = f"Model {name!r} has no live version. Name one, or promote one."
        raise Problem(409, "no_live_version", detail)
    return model, None


def _last_open_training(connection: Connection, model_id: int) -> int | None:
    return connection.scalar(
        select(func.max(jobs.c.id)).where(jobs.c.model_id == model_id, jobs.c.kind == "train", IS_OPEN)
    )


class Kind(ABC):
    """An instance is one job's request: the route's body with its defaults, as it is stored."""

    result: ClassVar[type[BaseModel]]
    # Only then does it read the attributes of its matrix.
    learns: ClassVar[bool] = True

    def __init__(self, request: dict[str, Any], settings: Settings) -> None:
        self.request = request
        self.settings = settings

    def check(self) -> None:  # noqa: B027
        """Refuse what no one field's bounds can."""

    @abstractmethod
    def find_sources(self, connection: Connection, name: str) -> Sources:
        """As the job is queued. `name` is the matrix or the model in the route's path."""

    def inputs_for(self, connection: Connection, live: Row[Any], queued: Inputs) -> Inputs:
        """As a job whose `version` is null starts, and takes the live one."""
        return queued

    @abstractmethod
    def needed_bytes(self, entries: Revision, parent: Manifest | None) -> int:
        """Above an idle process. `parent` is the version that the job starts from, once that is known."""

    def total_bytes(self, entries: Revision, parent: Manifest | None, attributes: HeldAttributes) -> int:
        """With the attributes, and with factors for the ids that have nothing else."""
        sizes = {side: own.summary for side, own in attributes.items()}
        wider = {side: getattr(entries, side) + own["unmatched"] for side, own in sizes.items()}
        extra = sum(attribute_bytes(own["bytes"], own["cells"]) for own in sizes.values())
        return self.needed_bytes(replace(entries, **wider), parent) + extra

    @abstractmethod
    def run(self, attempt: Attempt) -> NewVersions | dict[str, Any] | None:
        """Versions to publish, a report, or None if it has ended the job itself.

        Import the engine in here, since the server must not load it.
        """
