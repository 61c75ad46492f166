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
    given = np.abs(numbers[places], dtype=np.float64)
    with np.errstate(all="ignore"):
        if _has_six_digits(given) or _is_computed(given[:_PROBE]).mean() > 0.99:
            return places[:0]
        # The finest decimal place that the error leaves alone. A tie, as .75 for .8, is no loss.
        kept = 10 ** np.ceil(np.log10(1.999999 * np.abs(np.abs(narrowed[places]) - given)))
        computed = _is_computed(given)
        lost = ~_is_whole(given / kept) & ~computed
    # Among computed numbers, a few end early by chance.
    return places[lost] if 100 * lost.sum() > computed.sum() else places[:0]


def _has_six_digits(sizes: np.ndarray) -> bool:
    """Of them all at once, which spares ratings such as 4.1 a logarithm each. float32 always keeps six."""
    return bool(_is_whole(sizes * 10 ** (5 - np.floor(np.log10(sizes.max())))).all())


def _is_computed(sizes: np.ndarray) -> np.ndarray:
    last_place = 10 ** np.minimum(np.floor(np.log10(sizes)) + 1 - MOST_WRITTEN_DIGITS, 0)
    return ~_is_whole(sizes / last_place) | (sizes > 2**53)


def _is_whole(sizes: np.ndarray) -> np.ndarray:
    return np.abs(sizes - np.rint(sizes)) <= 1e-15 * sizes
