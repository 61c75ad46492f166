"""What the client raises, and what it warns of."""

import sys
import warnings
from typing import Any


class Error(Exception):
    """The base of the client's errors. `code` is stable, for programs to test, and `detail` gives the cause.

    `status` and `problem` are those of the service's answer, if it gave one. `job` is the job as last seen,
    if one was being waited for.
    """

    def __init__(
        self,
        code: str,
        detail: str,
        status: int | None = None,
        problem: dict[str, Any] | None = None,
        job: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(code, detail)
        self.code = code
        self.detail = detail
        self.status = status
        self.problem = problem or {}
        self.job = job

    @property
    def line(self) -> int | None:
        """The number of the line at which a file is at fault."""
        return self.problem.get("line")

    @property
    def sentence(self) -> str:
        if self.line and f"line {self.line}" not in self.detail.lower():
            return f"Line {self.line}: {self.detail}"
        return self.detail

    def __str__(self) -> str:
        return f"{self.sentence} [{self.code}]"


class Refused(Error):
    """The service refused the request."""


class Unavailable(Error):
    """The service is unreachable, busy or without its database. Trying later may help."""


class JobFailed(Error):
    """The job failed, or was cancelled."""


class UsageError(Error, ValueError):
    """The client cannot make a request of what it was given."""


def misuse(detail: str) -> UsageError:
    return UsageError("usage", detail)


class Interrupted(KeyboardInterrupt):
    """Raised on Ctrl-C, once the client has tried to cancel the job that it was waiting for."""


class ServiceWarning(UserWarning):
    """A warning from the service, with a stable `code`."""

    def __init__(self, code: str, detail: str) -> None:
        super().__init__(code, detail)
        self.code = code
        self.detail = detail

    def __str__(self) -> str:
        return f"{self.detail} [{self.code}]"


def warn_caller(warning: ServiceWarning) -> None:
    """Issue a warning that points at the line which called the client."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__package__") == __package__:
        level, frame = level + 1, frame.f_back
    warnings.warn(warning, stacklevel=level)
