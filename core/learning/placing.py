"""A model on other ids. Those that it lacks have no entries, and score as an unknown id does."""

from dataclasses import replace

import numpy as np

from core.ids import Ids
from core.model import Model
from core.version import Version


def placed(model: Model, ids: tuple[Ids, Ids]) -> Model:
    return model.reindex(ids).with_attributes((None, None))


def placed_version(version: Version, ids: tuple[Ids, Ids]) -> Version:
    limits = version.trained_range
    if limits is not None and version.held_out.likelihood.per_column:
        limits = limits.take(np.append(version.held_out.columns.ids.find_hashes(ids[1].hashes), -1), axis=1)
    return replace(version.with_models(lambda model: placed(model, ids)), trained_range=limits)
