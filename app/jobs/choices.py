"""Saying in words what a version was made with, since most of it is chosen without being asked for."""

from core.version import Version

SCALES = {"global": "one scale for all columns", "column": "a scale for each column"}
TRANSFORMS: dict[float | str, str] = {
    "none": "the values as they are",
    0.5: "the square root of the values",
    "log": "the logarithm of the values",
    "by_skew": "the powers of the values that even out their skew",
}
RANKERS = {"quick": "the quick ranker", "auto": "the tuned ranker", "popular": "popularity"}


def describe_choices(version: Version) -> str:
    recipe, likelihood, sentences = version.training, version.served.likelihood, []
    if version.served.has_values:
        learned = TRANSFORMS.get(recipe.transform, f"the values to the power {recipe.transform}")
        sentences.append(f"It learned {learned}, with {SCALES[recipe.scale]}.")
    if version.served.levels:
        sentences.append("Pairs are measured repeatedly, so each one's estimate uses its own observations.")
    if likelihood.binary:
        sentences.append("Estimates are probabilities.")
    elif likelihood.curve.bends:
        sentences.append("Estimates follow a response curve.")
    ranker = version.ranking["algorithm"] if version.ranking else None
    sentences.append(f"Lists are by {RANKERS.get(ranker, f'the ranker {ranker}') if ranker else 'value'}.")
    sentences.append(f"The split is {'by time' if version.cuts else 'at random'}.")
    return " ".join(sentences)
