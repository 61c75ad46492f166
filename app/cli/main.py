"""The entry point, and the arguments of the commands that work straight on the database.

The other commands use the client, and their arguments are in `arguments.py`. A command imports what it needs
only when it runs, so `--help` is instant.
"""

import argparse
import logging
import os
import sys
from collections.abc import Callable, Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from app.cli.arguments import CommandParser, add_client_commands

INTERRUPTED = 130
# Training has its own threads, and a BLAS pool in each of them would overfill the cores.
BLAS_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="a2bas",
        description="Fill in the blanks of a large sparse matrix. `a2bas demo` shows how.",
        epilog="Settings are environment variables, such as A2BAS_DATABASE_URL and A2BAS_API_KEY.",
    )
    parser.add_argument("--version", action="version", version=f"a2bas {version('a2bas')}")
    commands = parser.add_subparsers(
        title="commands", metavar="COMMAND", dest="command", parser_class=CommandParser
    )
    add_client_commands(commands)
    _add_operator_commands(commands)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    # A spawned child starts as `python -c`, which would otherwise import from the working directory.
    os.environ["PYTHONSAFEPATH"] = "1"
    parser = build_parser()
    parsed = parser.parse_args(arguments)
    if parsed.command is None:
        parser.print_help(sys.stderr)
        return 2
    try:
        return parsed.run(parsed) or 0
    except KeyboardInterrupt:
        return INTERRUPTED


def _add_operator_commands(commands: Any) -> None:
    def add(group: Any, name: str, summary: str, target: str) -> argparse.ArgumentParser:
        parser = group.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        parser.set_defaults(run=partial(_run, target))
        return parser

    serve = add(commands, "serve", "migrate the database, then serve the API and run jobs", "serving:serve")
    serve.add_argument(
        "--host", default="127.0.0.1", help="any but loopback needs a key (default: %(default)s)"
    )
    serve.add_argument(
        "--port", type=_count(0, 65535), default=8000, help="0 picks one (default: %(default)s)"
    )
    serve.add_argument("--workers", type=_count(1), default=1, help="server processes (default: %(default)s)")
    serve.add_argument(
        "--job-workers", type=_count(0), default=1, help="jobs run at once; may be 0 (default: %(default)s)"
    )

    worker = add(commands, "worker", "run jobs, and serve nothing", "serving:work")
    worker.add_argument(
        "--job-workers", type=_count(1), default=1, help="jobs run at once (default: %(default)s)"
    )

    add(commands, "migrate", "bring the database to this release's schema", "administration:migrate")

    keys = commands.add_parser("keys", help="make, list and revoke API keys")
    actions = keys.add_subparsers(metavar="ACTION", required=True)
    create = add(actions, "create", "make a key and print it, once", "administration:create")
    create.add_argument("--role", choices=["read", "write"], required=True)
    create.add_argument("--name", default="", help="who or what holds it")
    listing = add(actions, "list", "list the keys, without their secrets", "administration:show")
    revoke = add(actions, "revoke", "stop a key working, on every replica", "administration:revoke")
    revoke.add_argument("id", help="from `a2bas keys list`; the key itself also works")
    for parser in (create, listing):
        parser.add_argument("--json", action="store_true", help="print JSON")

    backup = add(
        commands, "backup", "copy the database to a file, while it is in use", "administration:backup"
    )
    backup.add_argument("file", type=Path, nargs="?", help="must not exist yet (default: named by the time)")


def _count(least: int, most: int = 256) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isdecimal() or not least <= int(text) <= most:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {least} to {most}")
        return int(text)

    return parse


def _run(target: str, arguments: argparse.Namespace) -> int:
    """Load the settings and run an operator's command. A failure that has an explanation is one line."""
    for variable in BLAS_THREAD_VARIABLES:
        os.environ[variable] = "1"
    from app.errors import StartupError, as_problem
    from app.logs import configure_logging
    from app.settings import load_settings, misspelt_settings

    try:
        settings = load_settings()
        configure_logging(settings)
        for given, meant in misspelt_settings().items():
            logging.getLogger("app.settings").warning(f"{given} is not a setting. Did you mean {meant}?")
        resolve_name(f"app.cli.{target}")(arguments, settings)
    except Exception as error:
        explained = error if isinstance(error, StartupError) else as_problem(error)
        if explained is None:
            raise
        print(f"a2bas: {explained}", file=sys.stderr)
        return 1
    return 0
