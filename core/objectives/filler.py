"""What a version of a table keeps for filling in the blanks of any line."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from core.table import TableField


@dataclass(frozen=True, eq=False)
class Mixtures:
    """Several mixtures of Gaussians over the standardised columns, and how they are blended."""

    # For each column: standardised = (value − centre) / spread.
    centres: np.ndarray
    spreads: np.ndarray
    # For each Gaussian: the number of its mixture, its share of that, its mean and its inverse covariance.
    owners: np.ndarray
    shares: np.ndarray
    means: np.ndarray
    precisions: np.ndarray
    # A line for each mixture, with its weight in each column.
    weights: np.ndarray
    # A line for each field: the quantiles of |error| / deviation, at the calibration's levels.
    quantiles: np.ndarray


@dataclass(frozen=True, eq=False)
class Filler:
    fields: tuple[TableField, ...]
    # For each field. A number's lowest and highest value, and its decimal places, or −1 if they vary.
    # A category's estimates x become probabilities in proportion to exp(sharpness · x).
    ranges: np.ndarray
    decimals: np.ndarray
    sharpness: np.ndarray
    # None where the version's factors fill better.
    mixtures: Mixtures | None
    # The `method`, and each of the `fields` with its errors beside those of its mean or commonest level.
    report: dict[str, Any]
