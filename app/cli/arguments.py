"""The arguments of the commands that use the client. A command's code is imported only when it runs."""

import argparse
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from app.cli.flags import (
    ATTRIBUTE_OPTIONS,
    FILL_OPTIONS,
    READING_OPTIONS,
    SWITCH,
    add_matrix_flags,
    add_reading_flags,
    count,
    finite,
    name_and_value,
    number_or_word,
    value_or_action,
)

DEFAULT_PORT = 8000
DEFAULT_URL = f"http://127.0.0.1:{DEFAULT_PORT}"


class CommandParser(argparse.ArgumentParser):
    """A parser that adds its flags only when its command is chosen, so that no other is slowed by them."""

    add_flags: Callable[[argparse.ArgumentParser], None] | None = None

    def parse_known_args(self, *arguments: Any, **options: Any) -> Any:
        if self.add_flags:
            self.add_flags(self)
            self.add_flags = None
        return super().parse_known_args(*arguments, **options)


def add_client_commands(commands: Any) -> None:
    def command(name: str, module: str, add_flags: Callable[..., None], summary: str) -> None:
        parser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        parser.add_flags = add_flags
        parser.set_defaults(run=partial(_run, f"app.cli.{module}:{name}"), json=False)
        if name != "demo":  # The demo starts a service of its own.
            where = f"the service (default: $A2BAS_URL, or {DEFAULT_URL})"
            parser.add_argument("--url", default=os.environ.get("A2BAS_URL"), help=where)
            parser.add_argument("--json", action="store_true", help="print the answer as JSON")

    summary = "take a file through upload, PLFA, A²BAS and a ranker on a temporary service"
    command("demo", "demo", _demo, summary)
    command("upload", "matrix_commands", _upload, "store a file as a matrix")
    summary = "upload, show, download or delete the attributes of a matrix's rows or columns"
    command("attributes", "matrix_commands", _attributes, summary)
    command("train", "job_commands", _train, "train a model on a matrix")
    command("refine", "job_commands", _refine, "refine a model's version into a new one")
    command("update", "job_commands", _update, "bring a model up to its matrix's newest entries")
    command("predict", "model_commands", _predict, "predict one pair, or a CSV file of pairs")
    command("recommend", "model_commands", _recommend, "list the best columns for a row, or the reverse")
    command("factors", "model_commands", _factors, "download the factors of a model's rows or columns")
    command("complete", "table_commands", _complete, "fill in the blanks of a table, in one step")
    command("fill", "table_commands", _fill, "fill in the blanks of a table with a trained model")
    command("events", "live_commands", _events, "send entries as they happen")
    command("follow", "live_commands", _follow, "keep a model current with its matrix's new entries")
    command("compare", "job_commands", _compare, "score several recipes on the same splits")
    command("erase", "job_commands", _erase, "erase ids from a matrix, its past and its models")
    command("jobs", "job_commands", _jobs, "list jobs, or show, follow or cancel one")
    command("models", "model_commands", _models, "list models, or one model's versions")


def _run(target: str, args: argparse.Namespace) -> int:
    # Importing it here keeps httpx and rich out of `a2bas serve` and `a2bas --help`.
    from app.cli.failure import dispatch

    return dispatch(target, args)


def _demo(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, nargs="?", help="a file of entries (default: a synthetic matrix)")
    parser.add_argument("--keep", action="store_true", help="go on serving afterwards, until Ctrl-C")
    parser.add_argument("--port", type=int, help=f"default: {DEFAULT_PORT} with --keep, otherwise a free one")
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
    _model_and_version(parser)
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
    _model_and_version(parser)
    parser.add_argument("rows", nargs="*", metavar="row", help="rank columns for this row, or for each")
    parser.add_argument("--column", help="rank rows for this column instead")
    summary = "a column that was chosen since, or by a visitor (repeatable, oldest first)"
    parser.add_argument("--history", action="append", metavar="ID", help=summary)
    parser.add_argument("-n", type=int, help="how many")
    parser.add_argument("--offset", type=int, help="skip so many first")
    parser.add_argument("--by", help="relevance (the default if the version has a ranker) or value")
    summary = "name the own entries that weigh most for each"
    parser.add_argument("--explain", action="store_true", default=None, help=summary)
    parser.add_argument("--order", help="highest or lowest")
    parser.add_argument("--exclude-known", action=SWITCH, help="leave out pairs that have an entry")
    parser.add_argument("--exclude", action="append", metavar="ID", help="leave this out (repeatable)")
    parser.add_argument("--min-entries", type=int, help="leave out ids with fewer entries")
    summary = "keep ids by attribute: 'genres=Comedy|Drama', 'genres!=Horror' or 'year>=1990' (repeatable)"
    parser.add_argument("--where", action="append", metavar="CONDITION", help=summary)
    summary = "at most so many with one value of an attribute, such as brand=2 (repeatable)"
    parser.add_argument("--max-per", action="append", type=name_and_value, metavar="FIELD=N", help=summary)
    summary = "show this attribute of each, such as title (repeatable)"
    parser.add_argument("--include", action="append", metavar="FIELD", help=summary)
    group = parser.add_argument_group("every row's list")
    group.add_argument("--all", action="store_true", help="download them, as row, rank, column, score")
    summary = "a .csv or .parquet file (default: CSV on standard output)"
    group.add_argument("-o", "--output", type=Path, help=summary)


def _factors(parser: argparse.ArgumentParser) -> None:
    _model_and_version(parser)
    parser.add_argument("side", choices=("rows", "columns"))
    parser.add_argument("--limit", type=count, help="only so many ids: those with the most entries")
    summary = "a .csv or .parquet file (default: CSV on standard output)"
    parser.add_argument("-o", "--output", type=Path, help=summary)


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
    _draws(parser)
    add_matrix_flags(parser)


def _fill(parser: argparse.ArgumentParser) -> None:
    _model_and_version(parser)
    parser.add_argument("file", type=Path, help="the table, or - for standard input")
    summary = "a file, or -; .csv, .xlsx and .parquet convert (default: beside FILE, as NAME-filled)"
    parser.add_argument("-o", "--output", type=Path, help=summary)
    summary = "add each number's bounds and each level's probability, e.g. 0.9"
    parser.add_argument("--interval", type=finite, metavar="LEVEL", help=summary)
    _draws(parser)
    add_reading_flags(parser, FILL_OPTIONS)


def _draws(parser: argparse.ArgumentParser) -> None:
    summary = "write so many copies for multiple imputation, numbered in a first field, draw"
    parser.add_argument("--draws", type=count, metavar="N", help=summary)
    parser.add_argument("--seed", type=int, help="with --draws: the same seed gives the same copies")


def _events(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("matrix")
    parser.add_argument("row", nargs="?")
    parser.add_argument("column", nargs="?")
    parser.add_argument(
        "value", nargs="?", type=value_or_action, help="for an interaction, its action or none"
    )
    parser.add_argument("--time", type=number_or_word, help="a date or a Unix time (default: now)")
    summary = (
        "lines of row,column[,value or action[,time]] with no header, or - for standard input as it comes"
    )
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


def _publishing(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--refit", action=SWITCH, help="serve factors that learned from every entry")
    parser.add_argument("--promote", action=SWITCH, help="make it live (default: unless it is worse)")
    _waiting(parser)


def _waiting(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--no-wait", action="store_true", help="print the job's id and return at once")


def _train(parser: argparse.ArgumentParser) -> None:
    from app.cli.recipe_flags import add_train_recipe

    parser.add_argument("matrix")
    summary = "what the model is for, which picks the recipe; other flags win"
    parser.add_argument(
        "--for", dest="purpose", choices=("estimates", "recommendations", "table"), help=summary
    )
    parser.add_argument("--model", help="the model's name (default: the matrix's)")
    parser.add_argument("--revision", type=int, help="the matrix's revision (default: the newest)")
    _publishing(parser)
    add_train_recipe(parser)


def _refine(parser: argparse.ArgumentParser) -> None:
    from app.cli.recipe_flags import add_refine_recipe

    _model_and_version(parser)
    _publishing(parser)
    add_refine_recipe(parser)


def _update(parser: argparse.ArgumentParser) -> None:
    _model_and_version(parser)
    _publishing(parser)


def _model_and_version(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model")
    parser.add_argument("--version", type=int, help="the version to use (default: the live one)")


def _compare(parser: argparse.ArgumentParser) -> None:
    from app.cli.recipe_flags import add_split

    parser.add_argument("matrix")
    recipes = parser.add_mutually_exclusive_group()
    summary = "such as plfa+bayes, plfa+ease or ials (repeatable; default: the paper's four, or the rankers)"
    recipes.add_argument("--recipe", action="append", metavar="TRAINER[+REFINER][+RANKER]", help=summary)
    recipes.add_argument("--recipes", type=Path, metavar="FILE", help="a JSON list of recipes in full")
    parser.add_argument("--seeds", type=int, nargs="+", metavar="SEED", help="run once with each")
    add_split(parser)
    _waiting(parser)


def _erase(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("matrix")
    for side in ("row", "column"):
        summary = f"a {side} to erase (repeatable)"
        parser.add_argument(f"--{side}", action="append", default=[], metavar="ID", help=summary)
    _waiting(parser)


def _jobs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("id", nargs="?", help="show this job")
    action = parser.add_mutually_exclusive_group()
    action.add_argument("--wait", action="store_true", help="follow the job until it ends")
    action.add_argument("--cancel", action="store_true", help="cancel the job")
    parser.add_argument("--state", help="list only queued, running, succeeded, failed or cancelled jobs")
    parser.add_argument("--model", help="list only this model's jobs")
    parser.add_argument("--limit", type=count, default=20, help="how many to list (default: %(default)s)")
