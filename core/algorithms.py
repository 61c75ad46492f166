"""Every trainer, refiner and ranker, by name. No kernel is imported, so the server can list them cheaply."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from pkgutil import resolve_name
from typing import Any

from core import options
from core.errors import EngineError


@dataclass(frozen=True)
class Algorithm:
    """Where an algorithm's code is, which options it takes, and what it costs."""

    # "module:class", imported when the algorithm first runs.
    location: str
    options: type
    summary: str
    # How many rounds a refiner runs unless the recipe says otherwise.
    max_rounds: int = 0
    # How many copies of the factors a job holds at its peak, for the estimate of its memory. They are the
    # initial, current and best factors, the optimizer's state and the finished models.
    copies: int = 9
    # The most rows that a ranker's lists are measured on.
    judged_rows: int = 20_000

    def load(self) -> Any:
        return resolve_name(self.location)

    def resolve(self, given: Mapping[str, Any]) -> Any:
        """Return the algorithm's options, with defaults for those that are not given."""
        known = [field.name for field in fields(self.options)]
        for name in given:
            if name not in known:
                raise EngineError(
                    "unknown_option", f"There is no option {name!r}; use {', '.join(known) or 'none'}."
                )
        return self.options(**given)


def _trainer(location: str, options: type, summary: str, copies: int) -> Algorithm:
    return Algorithm(f"core.learning.trainers:{location}", options, summary, copies=copies)


def _refiner(location: str, options: type, summary: str, rounds: int = 10, copies: int = 9) -> Algorithm:
    return Algorithm(f"core.learning.refiners.{location}", options, summary, rounds, copies)


def _ranker(location: str, options: type, summary: str, rows: int = Algorithm.judged_rows) -> Algorithm:
    return Algorithm(f"core.learning.rankers.{location}", options, summary, judged_rows=rows)


TRAINERS = {
    "plfa": _trainer("Plfa", options.PlfaOptions, "SGD whose rate a particle swarm sets.", copies=7),
    "sgd": _trainer("Sgd", options.SgdOptions, "SGD on a fixed schedule of rates.", copies=7),
    "adam": _trainer("Adam", options.AdamOptions, "Adam, entry by entry.", copies=13),
    "adagrad": _trainer("Adagrad", options.AdagradOptions, "AdaGrad, entry by entry.", copies=13),
    "adadelta": _trainer("Adadelta", options.AdadeltaOptions, "AdaDelta, entry by entry.", copies=13),
}

REFINERS = {
    "a2bas": _refiner("beetles:A2bas", options.A2basOptions, "One beetle a vector; Adam sets its antennae."),
    "bas": _refiner("beetles:Bas", options.BasOptions, "Plain beetle antennae search."),
    "bas_adam": _refiner("beetles:BasAdam", options.BasAdamOptions, "Adam on a gradient felt by antennae."),
    "beetle_swarm": _refiner("swarms:Swarm", options.BeetleSwarmOptions, "A swarm of beetles a vector."),
    "hpl": _refiner("swarms:Swarm", options.HplOptions, "A particle swarm a vector."),
    "als": _refiner("sequential:Als", options.AlsOptions, "The exact minimum for each vector.", rounds=20),
    "bayes": _refiner(
        "bayes:Bayes", options.BayesOptions, "Gibbs sampling: the most accurate.", 40, copies=20
    ),
}

RANKERS = {
    "auto": _ranker("auto:Auto", options.NoOptions, "The others, each tuned, then weighed."),
    "quick": _ranker("quick:Quick", options.NoOptions, "A short run of iALS, with no tuning.", rows=1500),
    "ials": _ranker("ials:Ials", options.IalsOptions, "Factors for which every blank is a weak zero."),
    "ease": _ranker("ease:Ease", options.EaseOptions, "A weight from each column to each other."),
    "sequence": _ranker("sequence:Sequence", options.SequenceOptions, "What follows the latest choices."),
    "popular": _ranker("popular:Popular", options.NoOptions, "The same list for everyone."),
}


def find(table: Mapping[str, Algorithm], name: str) -> Algorithm:
    if name not in table:
        raise EngineError("unknown_algorithm", f"There is no algorithm {name!r}; use {', '.join(table)}.")
    return table[name]
