"""The arguments of the commands that start and list jobs."""

import argparse
from pathlib import Path

from app.cli.remote.flag_values import count, number_or_word, option
from app.cli.remote.reading_flags import SWITCH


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


def add_train_flags(parser: argparse.ArgumentParser) -> None:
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
    parser.add_argument("--outliers", help="leave_out (the default) or keep values far from all the rest")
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


def add_refine_flags(parser: argparse.ArgumentParser) -> None:
    add_version_flags(parser)
    parser.add_argument("--metric", help="rmse, mae or relative")
    parser.add_argument("--prior", help="auto, plain (one centre a side) or learned (one for each id)")
    parser.add_argument("--max-rounds", type=int, help="stop after this many rounds")
    _stage(parser, "a2bas, bas, bas_adam, beetle_swarm, hpl, als or bayes")


def add_update_flags(parser: argparse.ArgumentParser) -> None:
    add_version_flags(parser)
    _publishing(parser)


def add_version_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model")
    parser.add_argument("--version", type=int, help="the version to use (default: the live one)")


def add_compare_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("matrix")
    recipes = parser.add_mutually_exclusive_group()
    summary = "such as plfa+bayes, plfa+ease or ials (repeatable; default: the paper's four, or the rankers)"
    recipes.add_argument("--recipe", action="append", metavar="TRAINER[+REFINER][+RANKER]", help=summary)
    recipes.add_argument("--recipes", type=Path, metavar="FILE", help="a JSON list of recipes in full")
    parser.add_argument("--seeds", type=int, nargs="+", metavar="SEED", help="run once with each")
    _split(parser)
    _waiting(parser)


def add_erase_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("matrix")
    for side in ("row", "column"):
        summary = f"a {side} to erase (repeatable)"
        parser.add_argument(f"--{side}", action="append", default=[], metavar="ID", help=summary)
    _waiting(parser)


def add_jobs_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("id", nargs="?", help="show this job")
    action = parser.add_mutually_exclusive_group()
    action.add_argument("--wait", action="store_true", help="follow the job until it ends")
    action.add_argument("--cancel", action="store_true", help="cancel the job")
    parser.add_argument("--state", help="list only queued, running, succeeded, failed or cancelled jobs")
    parser.add_argument("--model", help="list only this model's jobs")
    parser.add_argument("--limit", type=count, default=20, help="how many to list (default: %(default)s)")
