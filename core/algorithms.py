"""The table of algorithms. Importing it loads no kernel, so a server can describe them cheaply."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from importlib import import_module
from typing import Any

from core import options
from core.errors import EngineError


@dataclass(frozen=True)
class Algorithm:
    # "module:class", imported when the algorithm first runs.
    location: str
    options: type
    summary: str
    max_rounds: int = 0

    def load(self) -> Any:
        module, name = self.location.split(":")
        return getattr(import_module(module), name)

    def resolve(self, given: Mapping[str, Any]) -> Any:
        """The options, with defaults filled in."""
        known = [field.name for field in fields(self.options)]
        for name in given:
            if name not in known:
                raise EngineError("unknown_option", f"There is no option {name!r}; use {', '.join(known)}.")
        return self.options(**given)


TRAINERS = {
    "plfa": Algorithm(
        "core.learning.trainers.plfa:Plfa", options.PlfaOptions, "SGD whose rate a particle swarm sets."
    ),
    "sgd": Algorithm(
        "core.learning.trainers.sgd:Sgd", options.SgdOptions, "SGD on a fixed schedule of rates."
    ),
    "adam": Algorithm("core.learning.trainers.adaptive:Adam", options.AdamOptions, "Adam, entry by entry."),
    "adagrad": Algorithm(
        "core.learning.trainers.adaptive:Adagrad", options.AdagradOptions, "AdaGrad, entry by entry."
    ),
    "adadelta": Algorithm(
        "core.learning.trainers.adaptive:Adadelta", options.AdadeltaOptions, "AdaDelta, entry by entry."
    ),
}

REFINERS = {
    "a2bas": Algorithm(
        "core.learning.refiners.searches:A2bas",
        options.A2basOptions,
        "One beetle a vector; Adam sets its antennae.",
        10,
    ),
    "bas": Algorithm(
        "core.learning.refiners.searches:Bas", options.BasOptions, "Plain beetle antennae search.", 10
    ),
    "bas_adam": Algorithm(
        "core.learning.refiners.searches:BasAdam",
        options.BasAdamOptions,
        "Adam on a gradient felt by antennae.",
        10,
    ),
    "beetle_swarm": Algorithm(
        "core.learning.refiners.searches:BeetleSwarm",
        options.BeetleSwarmOptions,
        "A swarm of beetles a vector.",
        10,
    ),
    "hpl": Algorithm(
        "core.learning.refiners.searches:Hpl", options.HplOptions, "A particle swarm a vector.", 10
    ),
    "als": Algorithm(
        "core.learning.refiners.searches:Als", options.AlsOptions, "The exact minimum for each vector.", 20
    ),
    "bayes": Algorithm(
        "core.learning.refiners.bayes:Bayes", options.BayesOptions, "Gibbs sampling: the most accurate.", 40
    ),
}


def find(table: Mapping[str, Algorithm], name: str) -> Algorithm:
    if name not in table:
        raise EngineError("unknown_algorithm", f"There is no algorithm {name!r}; use {', '.join(table)}.")
    return table[name]
