"""Draws for multiple imputation: copies of a table whose fills vary as much as the unknown values may.

Each copy refits a mixture to a bootstrap sample, which carries the doubt about the mixture itself (Honaker
and King 2010), and draws each line's blanks jointly from that.
"""

from dataclasses import dataclass

import numpy as np

from core.errors import EngineError
from core.filling.estimates import fitted_numbers, standardised
from core.filling.mixture import (
    BATCH,
    FIRST_ROUNDS,
    POOLING,
    ROUNDS,
    Candidates,
    Mixture,
    Shape,
    improve,
    posterior,
    standard,
)
from core.filling.trial import FEWEST, TableSample, owners_of
from core.model import Model
from core.table import Filler, Mixtures, columns_of, spans_of


@dataclass(frozen=True, eq=False)
class Imputer:
    """Draws the blanks of some lines."""

    filler: Filler
    mixtures: Mixtures
    scaled: np.ndarray
    # A few new lines know less than the version does. So many lines from its mixture then make up for that,
    # with each field known as often as it was in training.
    simulated: int
    known_shares: np.ndarray
    # The most lines that one Gaussian is refitted to.
    most_lines: int

    @staticmethod
    def of(model: Model, filler: Filler, lines: np.ndarray) -> "Imputer":
        columns = model.columns.ids.lookup(columns_of(filler.fields))
        lines = np.where(model.admits(lines, columns), lines, np.nan)
        starts, rows = [span.start for span in spans_of(filler.fields)], len(model.rows.ids)
        known = np.count_nonzero(~np.isnan(lines[:, starts]), axis=0)
        trained = np.maximum.reduceat(model.columns.counts[columns], starts).clip(1)
        mixtures, most = filler.mixtures, Candidates.of(lines).single_lines
        if not most:
            raise EngineError("cannot_draw", "The table's lines have too many blanks to draw them jointly.")
        if mixtures:
            simulated = int(rows * (1 - known / trained).max().clip(0))
        elif known.min() >= FEWEST:
            mixtures, simulated = _independent(TableSample(filler.fields, lines, np.empty(0))), 0
        else:
            raise EngineError(
                "cannot_draw",
                "This version fills by its factors, so draws learn from the table that is sent. "
                f"It needs at least {FEWEST} known cells in each of the version's fields.",
            )
        return Imputer(filler, mixtures, standardised(mixtures, lines), simulated, trained / rows, most)

    def draw(self, seed: int, number: int) -> np.ndarray:
        """One copy, as `Fills.values`. It depends on nothing but the seed and its number."""
        random = np.random.default_rng([seed, number])
        mixture, lines = self._refitted(random), self.scaled.copy()
        values = np.zeros((len(lines), len(self.filler.fields)))
        # Each field is drawn given those before it, so numbers agree with the levels that were drawn.
        for k, span in enumerate(spans_of(self.filler.fields)):
            blanks = np.flatnonzero(np.isnan(lines[:, span.start]))
            for start in range(0, len(blanks), BATCH):
                own = blanks[start : start + BATCH]
                values[own, k] = self._drawn(mixture, lines[own], k, span, random)
                cells = values[own, k, None]
                if levels := self.filler.fields[k].levels:
                    cells = cells == np.arange(len(levels))
                lines[own, span] = (cells - self.mixtures.centres[span]) / self.mixtures.spreads[span]
        return values

    def _refitted(self, random: np.random.Generator) -> Mixture:
        """One of the version's mixtures, after more rounds of EM on a bootstrap sample."""
        stored, (sent, width) = self.mixtures, self.scaled.shape
        mixtures = [Mixture.among(stored, number) for number in range(len(stored.weights))]
        # The plain means help a field that nothing predicts, but would cut all other fields loose.
        odds = stored.weights.mean(axis=1).clip(0) * [own.means.any() for own in mixtures] + 1e-12
        start = mixtures[random.choice(len(odds), p=odds / odds.sum())]
        gaussians = len(start.shares)
        share = min(1, max(self.most_lines / gaussians, 2 * width) / (sent + self.simulated))
        resampled = self.scaled[random.integers(sent, size=round(share * sent))]
        sample = np.vstack([resampled, self._simulate(start, round(share * self.simulated), random)])
        # A larger ridge would fill better, but would weaken the relations that are to be measured.
        shape = Shape(gaussians, max(1, width**2 / len(sample)), POOLING)
        return improve(start, sample, shape, FIRST_ROUNDS if gaussians == 1 else ROUNDS)

    def _simulate(self, mixture: Mixture, count: int, random: np.random.Generator) -> np.ndarray:
        counts = random.multinomial(count, mixture.shares / mixture.shares.sum())
        lines = np.vstack(
            [
                mean + random.normal(size=(n, len(mean))) @ np.linalg.inv(np.linalg.cholesky(precision))
                for n, mean, precision in zip(counts, mixture.means, mixture.precisions, strict=True)
            ]
        )
        are_known = random.random((count, len(self.known_shares))) < self.known_shares
        return np.where(are_known[:, owners_of(self.filler.fields)], lines, np.nan)

    def _drawn(
        self, mixture: Mixture, lines: np.ndarray, k: int, span: slice, random: np.random.Generator
    ) -> np.ndarray:
        """Draw the field `k` of these lines, given their known cells."""
        field, (given, shares) = self.filler.fields[k], posterior(mixture, lines)
        centres, spreads = self.mixtures.centres[span], self.mixtures.spreads[span]
        offsets = np.array([own.offsets[:, span] for own in given])
        means = centres + spreads * (mixture.means[:, None, span] + offsets)
        expected = np.einsum("gl,glc->lc", shares, means)
        # A level's chance is its indicator's mean. Rounding a normal draw would favour the rare ones.
        if field.levels:
            return _chosen(expected, random)
        if len(few := np.array(self.filler.values.get(field.name, ()))) == 2:
            return few[_chosen(np.hstack([few[1] - expected, expected - few[0]]), random)]
        chosen = _chosen(shares.T, random), np.arange(len(lines))
        deviations = spreads * np.sqrt([own.variances[:, span.start] for own in given])[chosen]
        return fitted_numbers(self.filler, k, random.normal(means[chosen][:, 0], deviations))


def _chosen(odds: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """For each line, a position in proportion to its odds. Negative ones count as none."""
    sums = odds.clip(1e-12).cumsum(axis=1)
    return (sums[:, :-1] < random.random((len(sums), 1)) * sums[:, -1:]).sum(axis=1)


def _independent(lines: TableSample) -> Mixtures:
    """Where EM starts for a version that has no mixtures."""
    width = lines.values.shape[1]
    owners, weights = np.zeros(1, np.int32), np.ones((1, width))
    return Mixtures(lines.centres, lines.spreads, owners, *standard(width), weights, np.empty(0))
