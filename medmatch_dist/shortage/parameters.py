"""The parameters in the data's own units, and their names."""

import itertools
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.errors import InputError
from medmatch_dist.shortage.sample import SIDES, Sample


class Parameters(NamedTuple):
    """Indicators have an equation each when joint, and otherwise one in all.

    Attributes:
        sds: Of demand's and supply's errors.
        covariance: Of the indicators' errors.
        weights: Of all indicators but the last, if estimated.
    """

    coefficients: tuple[Floats, Floats]
    sds: Floats
    intercepts: Floats
    slopes: Floats
    covariance: Floats
    weights: Floats

    @property
    def vector(self) -> Floats:
        """In the order of `parameter_names`."""
        spread = np.sqrt(np.diag(self.covariance))
        correlations = (self.covariance / np.outer(spread, spread))[np.triu_indices(len(spread), 1)]
        weights = (
            np.append(self.weights, 1 - self.weights.sum()) if len(self.weights) else self.weights
        )
        indicators = self.intercepts, self.slopes, spread, correlations, weights
        return np.concatenate([*self.coefficients, self.sds, *indicators])

    @classmethod
    def of(cls, vector: Floats, sample: Sample) -> "Parameters":
        kinds = sample.indicators.shape[1]
        count = 1 if sample.is_weighted else kinds
        sizes = [
            *(len(side.names) for side in sample.sides),
            2,
            *[count] * 3,
            count * (count - 1) // 2,
        ]
        demand, supply, sds, intercepts, slopes, spread, upper, weights = np.split(
            vector, np.cumsum(sizes)
        )
        correlation = np.zeros((count, count))
        correlation[np.triu_indices(count, 1)] = upper
        covariance = (correlation + correlation.T + np.eye(count)) * np.outer(spread, spread)
        return cls((demand, supply), sds, intercepts, slopes, covariance, weights[:-1])

    @property
    def is_valid(self) -> bool:
        return bool((self.sds > 0).all() and (np.linalg.eigvalsh(self.covariance) > 0).all())

    @classmethod
    def given(cls, vector: Floats, sample: Sample, key: str) -> "Parameters":
        """A user's values, checked."""
        found = cls.of(vector, sample)
        if not found.is_valid:
            raise InputError(f"{key}: give each sd above zero, and correlations that are possible.")
        return found


def parameter_names(sample: Sample, method: str = "likelihood") -> list[str]:
    sides = zip(SIDES, sample.sides, strict=True)
    names = [f"{part}:{name}" for part, side in sides for name in side.names]
    if method != "likelihood":
        return names
    indicators = sample.spec.indicators
    is_joint = sample.indicators.shape[1] > 1 and not sample.is_weighted
    each = [f"[{name}]" for name in indicators] if is_joint else [""] * bool(indicators)
    names += [f"sd:{part}" for part in SIDES]
    for stem in "indicator:Intercept", "indicator:slope", "sd:indicator":
        names += [stem + suffix for suffix in each]
    names += [f"correlation:{a}{b}" for a, b in itertools.combinations(each, 2)]
    return names + [f"weight:{name}" for name in indicators] * sample.is_weighted
