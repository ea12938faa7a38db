"""The parameters in the data's own units, and their names."""

import itertools
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.errors import InputError
from medmatch_dist.shortage.data.sample import SIDES, Sample


class Parameters(NamedTuple):
    """Indicators have an equation each when joint, and otherwise one in all.

    Attributes:
        sds: Of demand's and supply's errors.
        covariance: Of the indicators' errors.
        weights: Of all indicators but the last, if estimated.
        has_control: Whether each side's last coefficient is that of the wage's residual. Those two
            end the vector, so that the other parameters keep their places.
    """

    coefficients: tuple[Floats, Floats]
    sds: Floats
    intercepts: Floats
    slopes: Floats
    covariance: Floats
    weights: Floats
    has_control: bool

    @property
    def vector(self) -> Floats:
        """In the order of `parameter_names`."""
        spread = np.sqrt(np.diag(self.covariance))
        correlations = (self.covariance / np.outer(spread, spread))[np.triu_indices(len(spread), 1)]
        weights = (
            np.append(self.weights, 1 - self.weights.sum()) if len(self.weights) else self.weights
        )
        indicators = self.intercepts, self.slopes, spread, correlations, weights
        cut = [np.split(side, [len(side) - self.has_control]) for side in self.coefficients]
        terms, controls = zip(*cut, strict=True)
        return np.concatenate([*terms, self.sds, *indicators, *controls])

    @classmethod
    def of(cls, vector: Floats, sample: Sample) -> "Parameters":
        kinds, has_control = sample.indicators.shape[1], sample.control is not None
        vector, controls = np.split(vector, [len(vector) - 2 * has_control])
        count = 1 if sample.is_weighted else kinds
        sizes = [
            *map(len, _terms(sample)),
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
        sides = np.append(demand, controls[:1]), np.append(supply, controls[1:])
        return cls(sides, sds, intercepts, slopes, covariance, weights[:-1], has_control)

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


def _terms(sample: Sample) -> list[list[str]]:
    """Each side's own, whether or not the sample has been through its first stage."""
    control = sample.control and sample.control.term
    return [[name for name in side.names if name != control] for side in sample.sides]


def parameter_names(sample: Sample, method: str = "likelihood") -> list[str]:
    sides = zip(SIDES, _terms(sample), strict=True)
    names = [f"{part}:{name}" for part, terms in sides for name in terms]
    if method != "likelihood":
        return names
    indicators = sample.spec.indicators
    is_joint = sample.indicators.shape[1] > 1 and not sample.is_weighted
    each = [f"[{name}]" for name in indicators] if is_joint else [""] * bool(indicators)
    names += [f"sd:{part}" for part in SIDES]
    for stem in "indicator:Intercept", "indicator:slope", "sd:indicator":
        names += [stem + suffix for suffix in each]
    names += [f"correlation:{a}{b}" for a, b in itertools.combinations(each, 2)]
    names += [f"weight:{name}" for name in indicators] * sample.is_weighted
    if sample.control is not None:
        names += [f"{part}:{sample.control.term}" for part in SIDES]
    return names
