"""How a client command ends when it cannot do what was asked."""

from enum import IntEnum


class ExitCode(IntEnum):
    OK = 0
    REFUSED = 1
    USAGE = 2
    UNAVAILABLE = 3
    JOB_FAILED = 4
    INTERRUPTED = 130
    PIPE_CLOSED = 141


class Failure(Exception):
    """One sentence for the user, a stable code for `--json`, and an exit code for the shell."""

    def __init__(self, detail: str, code: str, exit_code: ExitCode = ExitCode.REFUSED) -> None:
        super().__init__(detail)
        self.detail = detail
        self.code = code
        self.exit_code = exit_code


def misuse(detail: str) -> Failure:
    return Failure(detail, "usage", ExitCode.USAGE)
