"""How a client command ends when it cannot do what was asked."""

import argparse
import json
import os
import pkgutil
import signal
import sys
from enum import IntEnum

from app.cli.console import note
from app.client import Error, JobFailed, Unavailable, UsageError

ADVICE = {"unreachable": "start `a2bas serve`, or give --url", "unexpected_answer": "check --url"}


class ExitCode(IntEnum):
    OK = 0
    REFUSED = 1
    USAGE = 2
    UNAVAILABLE = 3
    JOB_FAILED = 4
    INTERRUPTED = 130
    PIPE_CLOSED = 141


class Failure(Exception):
    """Why a command failed: a sentence for the user, a stable code for `--json`, and an exit code."""

    def __init__(self, detail: str, code: str, exit_code: ExitCode = ExitCode.REFUSED) -> None:
        super().__init__(detail)
        self.detail = detail
        self.code = code
        self.exit_code = exit_code


def misuse(detail: str) -> Failure:
    return Failure(detail, "usage", ExitCode.USAGE)


def failure_of(error: Error) -> Failure:
    """Convert the client's error, adding advice in the command line's own terms."""
    detail, exit_code = error.sentence, ExitCode.REFUSED
    if isinstance(error, UsageError):
        exit_code = ExitCode.USAGE
    elif isinstance(error, JobFailed):
        exit_code = ExitCode.JOB_FAILED
        if error.job and error.job["state"] == "failed":
            detail = f"Job {error.job['id']} failed: {detail}"
    elif isinstance(error, Unavailable):
        exit_code = ExitCode.UNAVAILABLE
        advice = (
            f"follow it with `a2bas jobs {error.job['id']} --wait`" if error.job else ADVICE.get(error.code)
        )
        detail = f"{detail.removesuffix('.')}; {advice}." if advice else detail
    elif error.status == 401:
        detail = "The service needs a valid key; put one in A2BAS_API_KEY."
    return Failure(detail, error.code, exit_code)


def dispatch(target: str, args: argparse.Namespace) -> int:
    """Run the command `module:function`, report any failure, and return the exit code."""
    # SIGTERM then unwinds as Ctrl-C does, so temporary servers and files are removed.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        pkgutil.resolve_name(target)(args)
        sys.stdout.flush()
        return ExitCode.OK
    except Failure as error:
        failure = error
    except Error as error:
        failure = failure_of(error)
    except KeyboardInterrupt as error:
        failure = Failure(str(error) or "Interrupted.", "interrupted", ExitCode.INTERRUPTED)
    except BrokenPipeError:
        # As in `a2bas jobs | head -1`. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return ExitCode.PIPE_CLOSED
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}." if error.filename else f"{error}."
        failure = Failure(cause, "file_error")
    except UnicodeEncodeError as error:
        detail = f"{error.object[error.start : error.end]!a} cannot be written as {error.encoding}."
        failure = Failure(detail, "usage", ExitCode.USAGE)
    finally:
        signal.signal(signal.SIGTERM, previous)
    if args.json:
        print(json.dumps({"error": {"code": failure.code, "detail": failure.detail}}))
    note(f"a2bas: {failure.detail}")
    return failure.exit_code
