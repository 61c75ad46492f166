"""The arguments of the client commands. What runs them is imported only when one is called."""

import argparse
import json
import math
import os
from functools import partial
from pathlib import Path
from typing import Any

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


def finite(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")
    return number


def count(text: str) -> int:
    if (number := int(text)) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is less than 1")
    return number


def number_or_word(text: str) -> Any:
    """Read a JSON value if the text is one; the service says whether it fits the field."""
    try:
        return json.loads(text, parse_constant=str, parse_float=finite)
    except ValueError:
        return text


def option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return name, number_or_word(value)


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
    _train(command("train", "job_commands", "train a model on a matrix"))
    _refine(command("refine", "job_commands", "refine a model's version into a new one"))
    _update(command("update", "job_commands", "bring a model up to its matrix's newest entries"))
    _predict(command("predict", "model_commands", "predict one pair, or a CSV file of pairs"))
    _recommend(command("recommend", "recommending", "list the best columns for a row, or the reverse"))
    _complete(command("complete", "table_commands", "fill in the blanks of a table, in one step"))
    _fill(command("fill", "table_commands", "fill in the blanks of a table with a trained model"))
    _events(command("events", "live_commands", "send entries as they happen"))
    _follow(command("follow", "live_commands", "keep a model current with its matrix's new entries"))
    _compare(command("compare", "job_commands", "score several recipes on the same splits"))
    _jobs(command("jobs", "job_commands", "list jobs, or show, follow or cancel one"))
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
    action = parser.add_mutually_exclusive_group()
    action.add_argument("--append", action="store_true", help="add and overwrite, instead of replacing all")
    summary = "download to a .csv, .parquet or .jsonl file, or - for standard output"
    action.add_argument("-o", "--output", type=Path, help=summary)
    action.add_argument("--delete", action="store_true", help="delete them")
    add_reading_flags(parser, ATTRIBUTE_OPTIONS)


def _stage(parser: argparse.ArgumentParser, algorithms: str) -> None:
    parser.add_argument("--algorithm", help=algorithms)
    parser.add_argument("--seed", type=int, help="the same seed gives the same factors")
    parser.add_argument(
        "--option", type=option, action="append", metavar="NAME=VALUE", help="an option of the algorithm"
    )
    _publishing(parser)


def _publishing(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--refit", action=SWITCH, help="serve factors that learned from every entry")
    parser.add_argument("--promote", action=SWITCH, help="make it live (default: unless it is worse)")
    _waiting(parser)


def _waiting(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--no-wait", action="store_true", help="print the job's id and return at once")


def _split(parser: argparse.ArgumentParser) -> None:
    for part in ("validation", "test"):
        summary = f"the {part} part: a fraction of the entries, or a matrix's name"
        parser.add_argument(f"--{part}", type=number_or_word, metavar="PART", help=summary)
    parser.add_argument("--split-seed", type=int, metavar="SEED", help="picks the held-out entries")
    summary = "hash, or time: test on the newest entries, and validate on those before"
    parser.add_argument("--split-by", metavar="HOW", help=summary)


def _train(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("matrix")
    summary = "what the model is for, which picks the recipe; other flags win"
    parser.add_argument(
        "--for", dest="purpose", choices=("estimates", "recommendations", "table"), help=summary
    )
    parser.add_argument("--model", help="the model's name (default: the matrix's)")
    parser.add_argument("--revision", type=int, help="the matrix's revision (default: the newest)")
    summary = "best: choose the scale, transform, factors and refiner on validation, unless they are given"
    parser.add_argument("--preset", help=summary)
    parser.add_argument("--factors", type=int, help="latent factors for each row and column")
    parser.add_argument("--regularization", type=number_or_word, help="λ, or auto")
    parser.add_argument("--max-epochs", type=int, help="stop after this many epochs")
    parser.add_argument("--scale", help="global, or column when columns have different units")
    summary = "for heavy tails: log, a power such as 0.5, by_skew or auto"
    parser.add_argument("--transform", type=number_or_word, help=summary)
    parser.add_argument("--refine", metavar="ALGORITHM", help="refine in the same job, e.g. with a2bas")
    parser.add_argument("--metric", help="the error to lower: rmse, mae or relative; implies --refine")
    parser.add_argument("--prior", help="auto, plain or learned; implies --refine")
    summary = "add a ranker, for recommend: auto (if none is named), ials, ease or popular"
    parser.add_argument("--ranking", nargs="?", const="auto", metavar="ALGORITHM", help=summary)
    summary = "the least value that the ranker counts as a hit, or auto; implies --ranking"
    parser.add_argument("--liked", type=number_or_word, metavar="VALUE", help=summary)
    _split(parser)
    _stage(parser, "plfa, sgd, adam, adagrad or adadelta")


def _refine(parser: argparse.ArgumentParser) -> None:
    _version(parser)
    parser.add_argument("--metric", help="rmse, mae or relative")
    parser.add_argument("--prior", help="auto, plain (one centre a side) or learned (one for each id)")
    parser.add_argument("--max-rounds", type=int, help="stop after this many rounds")
    _stage(parser, "a2bas, bas, bas_adam, beetle_swarm, hpl, als or bayes")


def _update(parser: argparse.ArgumentParser) -> None:
    _version(parser)
    _publishing(parser)


def _version(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model")
    parser.add_argument("--version", type=int, help="the version to use (default: the live one)")


def _predict(parser: argparse.ArgumentParser) -> None:
    _version(parser)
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
    _version(parser)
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
    _version(parser)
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


def _compare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("matrix")
    recipes = parser.add_mutually_exclusive_group()
    summary = "such as plfa+bayes, plfa+ease or ials (repeatable; default: the paper's four, or the rankers)"
    recipes.add_argument("--recipe", action="append", metavar="TRAINER[+REFINER][+RANKER]", help=summary)
    recipes.add_argument("--recipes", type=Path, metavar="FILE", help="a JSON list of recipes in full")
    parser.add_argument("--seeds", type=int, nargs="+", metavar="SEED", help="run once with each")
    _split(parser)
    _waiting(parser)


def _jobs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("id", nargs="?", help="show this job")
    action = parser.add_mutually_exclusive_group()
    action.add_argument("--wait", action="store_true", help="follow the job until it ends")
    action.add_argument("--cancel", action="store_true", help="cancel the job")
    parser.add_argument("--state", help="list only queued, running, succeeded, failed or cancelled jobs")
    parser.add_argument("--model", help="list only this model's jobs")
    parser.add_argument("--limit", type=count, default=20, help="how many to list (default: %(default)s)")


def _models(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", nargs="?", help="list this model's versions")
    parser.add_argument("--live", type=int, metavar="VERSION", help="promote, or roll back to, a version")
    parser.add_argument("--pin", action=SWITCH, help="with --live: whether to keep jobs from replacing it")
