"""What a version hands on to its updates: the recipe as it was asked for, and how long ago it ran in full.

A version's own recipe has what validation chose, which may no longer suit a matrix that has changed.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from itertools import groupby
from typing import Literal

from core.recipe import RefineRecipe
from core.version import Version, stored_recipe


@dataclass(frozen=True)
class Lineage:
    regularization: float | Literal["auto"]
    # It has those that gained nothing too, since they may gain on other entries.
    refinements: tuple[RefineRecipe, ...]
    # The size of the matrix when the factors were last trained from nothing, and the updates since.
    entries: int = 0
    warm_updates: int = 0

    @staticmethod
    def of(version: Version) -> "Lineage":
        """A version that was stored with none has only its own recipe."""
        stored = version.trace.get("lineage")
        given = stored["refinements"] if stored else version.trace.get("due", [])
        refinements = [stored_recipe(RefineRecipe, recipe) for recipe in given]
        if stored:
            return Lineage(**stored | {"refinements": tuple(refinements)})
        return Lineage(version.training.regularization, ()).refined(*refinements, *version.refinements)

    def refined(self, *more: RefineRecipe) -> "Lineage":
        """Of consecutive refinements with one algorithm and metric, only the last is worth repeating."""
        runs = groupby((*self.refinements, *more), lambda recipe: (recipe.algorithm, recipe.metric))
        return replace(self, refinements=tuple(list(same)[-1] for _, same in runs))

    def handed_to(self, versions: Sequence[Version]) -> list[Version]:
        """A job's versions with this lineage. Those before the last have only their own refinements."""
        lineages = [replace(self, refinements=version.refinements) for version in versions[:-1]] + [self]
        return [
            replace(version, trace=version.trace | {"lineage": asdict(own)})
            for version, own in zip(versions, lineages, strict=False)
        ]
