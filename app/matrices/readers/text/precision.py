"""Whether float32 keeps every digit that a number was written with."""

import numpy as np

# With more digits than this, a fraction is the result of a computation, and nobody means its last ones.
MOST_WRITTEN_DIGITS = 12
_PROBE = 1000


def lost_digits(numbers: np.ndarray, narrowed: np.ndarray) -> np.ndarray:
    """The places where `narrowed` differs from `numbers` in a digit that was given."""
    places = np.flatnonzero(narrowed != numbers)
    places = places[np.isfinite(narrowed[places])]
    if not len(places):
        return places
    given = numbers[places].astype(np.float64)
    sizes, errors = np.abs(given), np.abs(narrowed[places] - given)
    with np.errstate(all="ignore"):
        if _is_computed(sizes[:_PROBE]).mean() > 0.99:
            return places[:0]
        # Most files have a fixed number of decimals, which clears most values without a logarithm.
        scale = next((10.0**k for k in range(9) if _is_whole(sizes[:_PROBE] * 10.0**k).all()), 1.0)
        doubtful = (errors * scale >= 0.5) | ~_is_whole(sizes * scale)
        places, sizes, errors = places[doubtful], sizes[doubtful], errors[doubtful]
        # The finest decimal place that the error leaves alone. A tie, as .75 for .8, is no loss.
        kept = 10 ** np.ceil(np.log10(1.999999 * errors))
        computed = _is_computed(sizes)
        lost = ~_is_whole(sizes / kept) & ~computed
    # Among computed numbers, a few end early by chance.
    return places[lost] if 100 * lost.sum() > computed.sum() else places[:0]


def _is_computed(sizes: np.ndarray) -> np.ndarray:
    last_place = 10 ** np.minimum(np.floor(np.log10(sizes)) + 1 - MOST_WRITTEN_DIGITS, 0)
    return ~_is_whole(sizes / last_place) | (sizes > 2**53)


def _is_whole(sizes: np.ndarray) -> np.ndarray:
    return np.abs(sizes - np.rint(sizes)) <= 1e-15 * sizes
