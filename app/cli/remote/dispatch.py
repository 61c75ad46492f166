"""Run a client command, and turn whatever stops it into one sentence and an exit code."""

import argparse
import importlib
import json
import os
import signal
import sys

from app.cli.remote.display import note
from app.cli.remote.failure import ExitCode, Failure


def dispatch(module: str, function: str, args: argparse.Namespace) -> int:
    # Being terminated then unwinds as Ctrl-C does, so temporary servers and files go too.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        getattr(importlib.import_module(module), function)(args)
        sys.stdout.flush()
        return ExitCode.OK
    except Failure as error:
        failure = error
    except KeyboardInterrupt:
        failure = Failure("Interrupted.", "interrupted", ExitCode.INTERRUPTED)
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
