"""One market's residuals, and how much of their scatter chance explains.

The symbols are those of `log_likelihood.py`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from medmatch_dist.arrays import Floats

_Both = tuple[Floats, Floats]


@dataclass(frozen=True, eq=False)
class Scatter:
    """The first three fields are each split in two: where patients do not wait, and elsewhere.

    Attributes:
        matches, fitted: X and mu.
        odds: a in the first set of pairs, and b in the second.
        left_over, fitted_left_over: U and V, and u and v.
    """

    matches: _Both
    fitted: _Both
    odds: _Both
    left_over: _Both
    fitted_left_over: _Both

    @cached_property
    def residuals(self) -> _Both:
        """X - U a where patients do not wait, and X - V b elsewhere.

        Weighted by `Likelihood.match_influence`, they sum to the score. They use the observed U and
        V so that a shock to one type or physician stays in its own pairs. X - mu would spread it.
        """
        (X_a, X_b), (a, b), (U, V) = self.matches, self.odds, self.left_over
        return X_a - U[:, None] * a, X_b - V * b

    @property
    def not_waiting(self) -> Floats:
        """The number of pairs, and of matches, in which a side does not wait.

        The first row is for patients, and the second for physicians.
        """
        parts = zip(self.fitted, self.matches, strict=True)
        return np.array([(np.count_nonzero(mu), X.sum()) for mu, X in parts])

    @property
    def pair_residuals(self) -> Floats:
        """X - mu, over about its standard deviation. A pair that expects little counts for less."""
        mu = np.add(*self.fitted)
        return (np.add(*self.matches) - mu) / np.sqrt(mu + 1)

    @property
    def total_residuals(self) -> list[Floats]:
        """Each type's, and each physician's, total of `residuals` over its standard deviation.

        It is NaN if less than one match is expected.
        """
        return [
            total / np.sqrt(np.where(mean >= 1, variance, np.nan))
            for total, mean, variance, _ in self._totals
        ]

    @property
    def pearson_sums(self) -> Floats:
        """Pearson's statistic and its number of cells, over cells that expect a match or more.

        The first three rows are for the pairs, the types' totals and the physicians' totals. The
        last two are for those totals again, but measured against the pairs' actual scatter. So they
        are large only if all of a type's, or all of a physician's, pairs have a shock in common.
        """
        mu = np.add(*self.fitted)
        cells = [(np.add(*self.matches) - mu, mu, mu)]
        cells += [(total, mean, variance) for total, mean, variance, _ in self._totals]
        cells += [(total, mean, actual) for total, mean, _, actual in self._totals]
        return np.array(
            [
                (np.sum(deviation[mean >= 1] ** 2 / variance[mean >= 1]), np.sum(mean >= 1))
                for deviation, mean, variance in cells
            ]
        )

    @cached_property
    def _totals(self) -> list[tuple[Floats, Floats, Floats, Floats]]:
        """For each side: the totals of `residuals`, of mu, and two variances of the first.

        One is that of chance. The other has the pairs' squared residuals in place of their means.
        """
        # A total also varies with U and V. Their variance is the larger of the expected and the
        # observed count, or a rare count that did occur would dominate.
        var_U, var_V = map(np.maximum, self.fitted_left_over, self.left_over)
        residuals, mu, (a, b) = np.add(*self.residuals), np.add(*self.fitted), self.odds
        of_pairs = mu + a**2 * var_U[:, None] + b**2 * var_V
        found = []
        for axis, own, variance in (1, a, var_U), (0, b, var_V):
            in_common = (own.sum(axis) ** 2 - np.sum(own**2, axis)) * variance
            chance, actual = of_pairs.sum(axis), np.sum(residuals**2, axis)
            variances = chance + in_common, np.maximum(chance, actual) + in_common
            found.append((residuals.sum(axis), mu.sum(axis), *variances))
        return found
