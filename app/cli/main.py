"""The entry point. A command imports what it needs only when it runs, so `--help` is instant."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version

from app.cli.operator import arguments as operator_commands
from app.cli.remote import arguments as client_commands

INTERRUPTED = 130


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="a2bas",
        description="Fill in the blanks of a large sparse matrix. `a2bas demo` shows how.",
        epilog="Settings are environment variables, such as A2BAS_DATABASE_URL and A2BAS_API_KEY.",
    )
    parser.add_argument("--version", action="version", version=f"a2bas {version('a2bas')}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", dest="command")
    client_commands.register(commands)
    operator_commands.register(commands)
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
