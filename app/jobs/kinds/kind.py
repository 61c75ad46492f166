"""What a kind of job must say: what it reads, how much memory it needs, and what it does."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

from pydantic import BaseModel
from sqlalchemy import Connection, Row

from app.jobs.kinds.sources import Sources
from app.jobs.queue.attempt import Attempt, NewVersions
from app.jobs.queue.inputs import Inputs
from app.matrices.store import Revision
from app.settings import Settings

Manifest = Mapping[str, Any]


class Kind(ABC):
    """An instance is one job's request: the route's body with its defaults, as it is stored."""

    result: ClassVar[type[BaseModel]]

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

    @abstractmethod
    def run(self, attempt: Attempt) -> NewVersions | dict[str, Any]:
        """Versions to publish, or a report. Import the engine in here, since the server must not load it."""
