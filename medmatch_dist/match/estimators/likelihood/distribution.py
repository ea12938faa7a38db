"""The sampling distribution of an estimate by maximum likelihood, from its curvature."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.match.estimators.likelihood.likelihood import Encoding
from medmatch_dist.match.inference.distribution import SamplingDistribution
from medmatch_dist.match.inference.spreads import KNEE, decoded_sd
from medmatch_dist.stats.fieller import ratio_interval


@dataclass(frozen=True, eq=False)
class CurvatureDistribution(SamplingDistribution):
    """Its `factor` is that of `uncertainty.py`, or None if there are no standard errors."""

    encoding: Encoding
    factor: Floats | None

    @property
    def is_flat(self) -> bool:
        """Whether standard errors were sought, and the likelihood's shape allowed none."""
        return self.has_errors and self.factor is None

    @cached_property
    def _encoded_covariance(self) -> Floats:
        """Of the parameters, but with the effects' spread encoded as it is in a point."""
        used = self.encoding.used
        if self.factor is None:
            return np.full((len(used), len(used)), np.nan)
        factor = np.zeros((len(self.factor), len(used)))
        factor[:, used] = self.factor / np.append(self.encoding.unit, 1.0)
        return factor.T @ factor

    @cached_property
    def whole_covariance(self) -> Floats:
        """Of the parameters, with zeros for those that are held still."""
        slopes, spread = np.ones(len(self.values)), self.values[-1]
        slopes[-1] = np.hypot(spread, KNEE) / spread if spread else 0.0
        return np.outer(slopes, slopes) * self._encoded_covariance

    def is_near_zero(self, term: int) -> bool:
        return bool(abs(self.values[term]) < 3 * np.sqrt(self.covariance()[term, term]))

    def ratios(self, rows: Ints, denominator: int, unit: float | None) -> Floats:
        numbers = [self._ratio(row, denominator, unit is not None) for row in rows]
        return (unit or 1.0) * np.array(numbers)

    def _ratio(self, row: int, denominator: int, known_sign: bool) -> tuple[float, ...]:
        pair, is_spread = [row, denominator], self.space.is_sd[row]
        signs = np.array([1.0, np.sign(self.values[denominator]) if is_spread else 1.0])
        above, below = signs * self.values[pair]
        gradient = signs * np.array([1.0, -above / below]) / below
        error = np.sqrt(gradient @ self.whole_covariance[np.ix_(pair, pair)] @ gradient)
        is_encoded = row == len(self.values) - 1
        lower, upper = ratio_interval(
            np.array([np.hypot(above, KNEE) - KNEE if is_encoded else above, below]),
            np.outer(signs, signs) * self._encoded_covariance[np.ix_(pair, pair)],
            known_sign=known_sign,
            numerator=decoded_sd if is_encoded else np.positive,
        )
        return above / below, error, np.maximum(lower, 0.0) if is_spread else lower, upper
