"""The part `transform`: what turns the scores of `factors` into values."""

from collections.abc import Mapping
from dataclasses import fields, replace

import numpy as np

from core.likelihood import Transform
from core.model import Model
from core.storing.arrays import checked_array, damaged

NAMES = [f"scale/transform/{field.name}" for field in fields(Transform)]


def read(arrays: Mapping[str, np.ndarray], prefix: str, model: Model) -> Model:
    """The model with its transform."""

    def array(name: str, size: int | None) -> np.ndarray:
        return checked_array(arrays, f"{prefix}/scale/transform/{name}", np.float64, (size,))

    power, shift, unit = (array(name, len(model.likelihood.mean)) for name in ("power", "shift", "unit"))
    knots = array("knots", None)
    offsets = array("offsets", len(knots))
    if power.min() < 0 or power.max() > 1 or min(shift.min(), unit.min()) < 1e-100:
        raise damaged("a power, a shift or a spread of its transform is out of range")
    if not len(knots) or (np.diff([knots, knots + offsets]) < 0).any():
        raise damaged("the correction of its transform does not rise")
    transform = Transform(power, shift, unit, knots, offsets)
    return replace(model, likelihood=replace(model.likelihood, transform=transform))


def check_choice(choice: object, model: Model) -> None:
    """Refining and updating go by the recipe's `transform`, so it must agree with the arrays."""
    own = model.likelihood.transform
    if choice == "none":
        agrees = own is None or bool((own.power == 1).all() and (own.shift == 1).all())
    else:
        is_power = isinstance(choice, int | float) and 0 < choice <= 1
        agrees = own is not None and (is_power or choice in ("log", "by_skew"))
    if not agrees:
        raise damaged("its recipe's transform does not match its arrays")
