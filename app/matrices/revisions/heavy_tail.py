"""Finding values that are mostly small and often large. Quantiles judge it, so a few outliers are no tail."""

from collections.abc import Iterator

import numpy as np

from app.matrices.readers.result import ReadWarning, warning
from app.matrices.revisions.sample import Sample
from app.matrices.revisions.summary import Summary

# From the median, the 95th percentile is this many times as far as the 5th, and the 75th as the 25th.
# An exponential tail has 3.6 and 1.7, and a log-normal one with σ = 1.1 has 6 and 2.1.
FAR_RATIO, NEAR_RATIO = 6, 1.5
# Distinct values in the top quarter. A rating scale has fewer, however its ratings crowd at the bottom.
LEAST_LEVELS = 20


def heavy_tail_warnings(sample: Sample, found: Summary, own_units: bool) -> Iterator[ReadWarning]:
    """With `own_units`, columns may differ in size, which alone is no tail."""
    counts = found.fields["distribution"]["values"]["counts"]
    if sum(counts[: len(counts) // 3]) < found.entries / 2:
        return
    _, columns, values = sample.entries
    judged = values = values.astype(np.float64)
    if own_units:
        sizes = np.bincount(columns, np.abs(values)) / np.maximum(np.bincount(columns), 1)
        judged = values / np.where(sizes, sizes, 1)[columns]
    lowest, low, middle, high, highest = np.quantile(judged, [0.05, 0.25, 0.5, 0.75, 0.95])
    is_skewed = highest - middle > FAR_RATIO * (middle - lowest) and high - middle >= NEAR_RATIO * (
        middle - low
    )
    if is_skewed and len(np.unique(values[judged >= high])) >= LEAST_LEVELS:
        median, tail = np.quantile(values, [0.5, 0.95])
        yield warning(
            "heavy_tail",
            f"The values have a heavy tail: half are at most {median:.3g}, and one in twenty is at least "
            f"{tail:.3g}. The large ones will swamp the estimates of the small. Train with `transform` set "
            'to "auto", and refine with `metric` set to "mae" or, for positive values, "relative".',
        )
