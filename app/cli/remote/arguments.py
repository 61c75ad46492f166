"""The arguments of the client commands. What runs them is imported only when one is called."""

import argparse
import os
from functools import partial
from pathlib import Path
from typing import Any

from app.cli.remote.flag_values import count, finite, number_or_word
from app.cli.remote.job_flags import (
    add_compare_flags,
    add_erase_flags,
    add_jobs_flags,
    add_refine_flags,
    add_train_flags,
    add_update_flags,
    add_version_flags,
)
from app.cli.remote.reading_flags import (
    ATTRIBUTE_OPTIONS,
    FILL_OPTIONS,
    READING_OPTIONS,
    SWITCH,
    add_matrix_flags,
    add_reading_flags,
)

DEFAULT_PORT = 8000
DEFAULT_URL = f"http://127.0.0.1:{DEFAULT_PORT}"


def run_command(target: str, args: argparse.Namespace) -> int:
    """Keep httpx and rich out of `a2bas serve` and `a2bas --help`."""
    from app.cli.remote.failure import dispatch

    return dispatch(target, args)


def register(commands: Any) -> None:
    def command(name: str, module: str, summary: str) -> argparse.ArgumentParser:
        parser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        where = f"the service (default: $A2BAS_URL, or {DEFAULT_URL})"
        parser.add_argument("--url", default=os.environ.get("A2BAS_URL"), help=where)
        parser.add_argument("--json", action="store_true", help="print the answer as JSON")
        parser.set_defaults(run=partial(run_command, f"app.cli.remote.{module}:{name}"))
        return parser

    summary = "take a file through upload, PLFA, A²BAS and a ranker on a temporary service"
    _demo(commands.add_parser("demo", help=summary, description=summary, allow_abbrev=False))
    _upload(command("upload", "matrix_commands", "store a file as a matrix"))
    summary = "upload, show, download or delete the attributes of a matrix's rows or columns"
    _attributes(command("attributes", "attribute_commands", summary))
    add_train_flags(command("train", "job_commands", "train a model on a matrix"))
    add_refine_flags(command("refine", "job_commands", "refine a model's version into a new one"))
    add_update_flags(command("update", "job_commands", "bring a model up to its matrix's newest entries"))
    _predict(command("predict", "model_commands", "predict one pair, or a CSV file of pairs"))
    _recommend(command("recommend", "recommending", "list the best columns for a row, or the reverse"))
    _complete(command("complete", "table_commands", "fill in the blanks of a table, in one step"))
    _fill(command("fill", "table_commands", "fill in the blanks of a table with a trained model"))
    _events(command("events", "live_commands", "send entries as they happen"))
    _follow(command("follow", "live_commands", "keep a model current with its matrix's new entries"))
    add_compare_flags(command("compare", "job_commands", "score several recipes on the same splits"))
    add_erase_flags(command("erase", "job_commands", "erase ids from a matrix, its past and its models"))
    add_jobs_flags(command("jobs", "job_commands", "list jobs, or show, follow or cancel one"))
    _models(command("models", "model_commands", "list models, or one model's versions"))


def _demo(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, nargs="?", help="a file of entries (default: a synthetic matrix)")
    parser.add_argument("--keep", action="store_true", help="go on serving afterwards, until Ctrl-C")
    parser.add_argument("--port", type=int, help=f"default: {DEFAULT_PORT} with --keep, otherwise a free one")
    parser.set_defaults(run=partial(run_command, "app.cli.remote.demo:demo"), json=False)
    add_matrix_flags(parser)


def _upload(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="the file, or - for standard input")
    parser.add_argument("--name", help="the matrix's name (default: from the file's)")
    change = parser.add_mutually_exclusive_group()
    change.add_argument("--append", action="store_true", help="add to the entries of an existing matrix")
    change.add_argument("--replace", action="store_true", help="swap all entries of an existing matrix")
    add_matrix_flags(parser)


def _attributes(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("matrix")
    parser.add_argument("side", choices=("rows", "columns"))
    summary = "a table with one line an id, or - for standard input (default: show what is stored)"
    # With nargs="?", a flag before the file would make argparse refuse it.
    parser.add_argument("file", type=Path, metavar="[file]", help=summary).required = False
    summary = "let read keys see and filter on the file's fields of rows (default: keep them private)"
    parser.add_argument("--public", action=argparse.BooleanOptionalAction, help=summary)
    action = parser.add_mutually_exclusive_group()
    action.add_argument("--append", action="store_true", help="add and overwrite, instead of replacing all")
    summary = "download to a .csv, .parquet or .jsonl file, or - for standard output"
    action.add_argument("-o", "--output", type=Path, help=summary)
    action.add_argument("--delete", action="store_true", help="delete them")
    add_reading_flags(parser, ATTRIBUTE_OPTIONS)


def _predict(parser: argparse.ArgumentParser) -> None:
    add_version_flags(parser)
    parser.add_argument("row", nargs="?")
    parser.add_argument("column", nargs="?")
    parser.add_argument("--interval", type=finite, metavar="LEVEL", help="add bounds, e.g. 0.9")
    parser.add_argument("--clip", action=SWITCH, help="keep values within the matrix's range")
    parser.add_argument("--unknown", help="error: fail on an id that the model has not seen")
    group = parser.add_argument_group("a file of pairs")
    group.add_argument("--pairs", type=Path, metavar="FILE", help="a CSV file, or - for standard input")
    group.add_argument("-o", "--output", type=Path, help="where to write it (default: standard output)")
    group.add_argument("--header", action=SWITCH, help=READING_OPTIONS["header"])
    for name in ("row_field", "column_field", "encoding"):
        group.add_argument(f"--{name.replace('_', '-')}", help=READING_OPTIONS[name])


def _recommend(parser: argparse.ArgumentParser) -> None:
    add_version_flags(parser)
    parser.add_argument("rows", nargs="*", metavar="row", help="rank columns for this row, or for each")
    parser.add_argument("--column", help="rank rows for this column instead")
    parser.add_argument("-n", type=int, help="how many")
    parser.add_argument("--offset", type=int, help="skip so many first")
    parser.add_argument("--by", help="relevance (the default if the version has a ranker) or value")
    summary = "name the own entries that weigh most for each"
    parser.add_argument("--explain", action="store_true", default=None, help=summary)
    parser.add_argument("--order", help="highest or lowest")
    parser.add_argument("--exclude-known", action=SWITCH, help="leave out pairs that have an entry")
    parser.add_argument("--exclude", action="append", metavar="ID", help="leave this out (repeatable)")
    parser.add_argument("--min-entries", type=int, help="leave out ids with fewer entries")
    summary = "keep ids by attribute: genres=Comedy, 'genres=Comedy|Drama' or 'year>=1990' (repeatable)"
    parser.add_argument("--where", action="append", metavar="CONDITION", help=summary)
    summary = "show this attribute of each, such as title (repeatable)"
    parser.add_argument("--include", action="append", metavar="FIELD", help=summary)
    group = parser.add_argument_group("every row's list")
    group.add_argument("--all", action="store_true", help="download them, as row, rank, column, score")
    summary = "a .csv or .parquet file (default: CSV on standard output)"
    group.add_argument("-o", "--output", type=Path, help=summary)


def _complete(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="the table, or - for standard input")
    summary = "a .csv or .xlsx file, one of FILE's own format, or - (default: beside FILE, as NAME-completed)"
    parser.add_argument("-o", "--output", type=Path, help=summary)
    parser.add_argument("--name", help="keep the matrix and the model in the service under this name")
    parser.add_argument("--scale", help="global or column (default: column, for a table or if ranges differ)")
    summary = "none, log, a power or auto (default: auto if the values have a heavy tail)"
    parser.add_argument("--transform", type=number_or_word, help=summary)
    parser.add_argument("--factors", type=int, help="latent factors for each row and column")
    parser.add_argument(
        "--refine", metavar="ALGORITHM", help="default: bayes, unless a long table needs none"
    )
    add_matrix_flags(parser)


def _fill(parser: argparse.ArgumentParser) -> None:
    add_version_flags(parser)
    parser.add_argument("file", type=Path, help="the table, or - for standard input")
    summary = "a file, or -; .csv, .xlsx and .parquet convert (default: beside FILE, as NAME-filled)"
    parser.add_argument("-o", "--output", type=Path, help=summary)
    summary = "add each number's bounds and each level's probability, e.g. 0.9"
    parser.add_argument("--interval", type=finite, metavar="LEVEL", help=summary)
    add_reading_flags(parser, FILL_OPTIONS)


def _events(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("matrix")
    parser.add_argument("row", nargs="?")
    parser.add_argument("column", nargs="?")
    parser.add_argument("value", nargs="?", type=finite, help="none for an interaction")
    parser.add_argument("--time", type=number_or_word, help="a date or a Unix time (default: now)")
    summary = "lines of row,column[,value[,time]] with no header, or - to send standard input as it comes"
    parser.add_argument("--file", type=Path, help=summary)


def _follow(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model")
    parser.add_argument("--entries", action=SWITCH, help="whether answers count new entries at once")
    summary = "queue an update once so many entries are new"
    parser.add_argument("--update-after-entries", type=count, metavar="N", help=summary)
    summary = "queue an update after so long, if anything is new"
    parser.add_argument("--update-after-seconds", type=finite, metavar="SECONDS", help=summary)
    action = parser.add_mutually_exclusive_group()
    action.add_argument("--show", action="store_true", help="only say how it follows")
    action.add_argument("--stop", action="store_true", help="stop following")


def _models(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", nargs="?", help="list this model's versions")
    parser.add_argument("--live", type=int, metavar="VERSION", help="promote, or roll back to, a version")
    parser.add_argument("--pin", action=SWITCH, help="with --live: whether to keep jobs from replacing it")
