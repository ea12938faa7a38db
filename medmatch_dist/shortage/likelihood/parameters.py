"""The parameters in the data's own units, and their names."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.errors import InputError, listing
from medmatch_dist.shortage.data.sample import SIDES, Sample

ERROR_CORRELATION = "correlation:demand_supply"
_WEIGHT_TOLERANCE = 1e-6  # within which the weights that a user gives must add up to 1


class Parameters(NamedTuple):
    """The parameters, grouped by their role.

    Joint indicators have an equation each. Otherwise the indicators have one equation in all.

    Attributes:
        coefficients: Those of demand's terms, and those of supply's.
        sds: The standard deviations of demand's and supply's errors.
        correlation: That of those two errors, as one element. It is empty if they are independent.
        intercepts, slopes: One for each of the indicators' equations.
        covariance: That of the errors in those equations.
        weights: If they are estimated, those of all indicators but the last, which has the rest.
        has_control: Whether each side's last coefficient is that of the wage's residual. Those two
            come last in `vector`, so that the other parameters keep their places.
    """

    coefficients: tuple[Floats, Floats]
    sds: Floats
    correlation: Floats
    intercepts: Floats
    slopes: Floats
    covariance: Floats
    weights: Floats
    has_control: bool

    @property
    def vector(self) -> Floats:
        """All parameters, in the order of `parameter_names`."""
        indicator_sds = np.sqrt(np.diag(self.covariance))
        correlation = self.covariance / np.outer(indicator_sds, indicator_sds)
        correlations = correlation[np.triu_indices(len(correlation), 1)]
        weights = self.weights
        if len(weights):
            weights = np.append(weights, 1 - weights.sum())
        errors = self.sds, self.correlation
        indicators = self.intercepts, self.slopes, indicator_sds, correlations, weights
        if not self.has_control:
            return np.concatenate([*self.coefficients, *errors, *indicators])
        demand, supply = self.coefficients
        controls = demand[-1:], supply[-1:]
        return np.concatenate([demand[:-1], supply[:-1], *errors, *indicators, *controls])

    @classmethod
    def from_vector(cls, vector: Floats, sample: Sample) -> "Parameters":
        """Group values that are in the order of `parameter_names`."""
        has_control = sample.control is not None
        vector, controls = np.split(vector, [len(vector) - (2 if has_control else 0)])
        equations = 1 if sample.is_weighted else sample.indicators.shape[1]
        pairs = equations * (equations - 1) // 2
        sizes = [*map(len, _formula_terms(sample)), 2, int(sample.spec.correlated_errors)]
        demand, supply, sds, correlation, of_indicators = np.split(vector, np.cumsum(sizes))
        intercepts, slopes, indicator_sds, correlations, weights = np.split(
            of_indicators, np.cumsum([equations, equations, equations, pairs])
        )
        covariance = correlation_matrix(correlations, equations)
        covariance *= np.outer(indicator_sds, indicator_sds)
        sides = np.append(demand, controls[:1]), np.append(supply, controls[1:])
        return cls(
            sides, sds, correlation, intercepts, slopes, covariance, weights[:-1], has_control
        )

    @classmethod
    def checked(cls, vector: Floats, sample: Sample, key: str) -> "Parameters":
        """Like `from_vector`, but for a user's values. An error names the job's `key`."""
        found = cls.from_vector(vector, sample)
        named = dict(zip(parameter_names(sample), vector, strict=True))
        if (
            any(value <= 0 for name, value in named.items() if name.startswith("sd:"))
            or (np.abs(found.correlation) >= 1).any()
            or (np.linalg.eigvalsh(found.covariance) <= 0).any()
        ):
            raise InputError(f"{key}: give each sd above zero, and correlations that are possible.")
        check_weights(named, sample, key)
        return found


def weight_names(sample: Sample) -> list[str]:
    """The names of the indicators' weights, if those are parameters."""
    return [f"weight:{name}" for name in sample.spec.indicators] if sample.is_weighted else []


def check_weights(values: Mapping[str, float], sample: Sample, key: str) -> None:
    """Refuse values that have some of the indicators' weights, unless they have all and sum to 1.

    The model takes the last weight to be 1 less the others, and would ignore any other value.
    """
    names = weight_names(sample)
    absent = [name for name in names if name not in values]
    if absent == names:
        return
    if absent:
        raise InputError(
            f"{key}: the indicators' weights add up to 1, so one cannot change alone. Give "
            f"{listing(absent, 10)} too."
        )
    total = sum(values[name] for name in names)
    if abs(total - 1) > _WEIGHT_TOLERANCE:
        raise InputError(
            f"{key}: the indicators' weights must add up to 1, and {listing(names, 10)} add up to "
            f"{total:.9g}. Correct them, for example with {names[-1]} = "
            f"{values[names[-1]] + 1 - total:.9g}."
        )


def correlation_matrix(correlations: Floats, size: int) -> Floats:
    """The matrix that has these correlations above its diagonal, row by row."""
    upper = np.zeros((size, size))
    upper[np.triu_indices(size, 1)] = correlations
    return upper + upper.T + np.eye(size)


def _formula_terms(sample: Sample) -> list[list[str]]:
    """The names of each side's terms, without the control that a first stage may have added."""
    control = None if sample.control is None else sample.control.term
    return [[name for name in side.names if name != control] for side in sample.sides]


def parameter_names(sample: Sample, method: str = "likelihood") -> list[str]:
    """Each name is ``part:term``. The equilibrium methods have only the sides' coefficients."""
    sides = zip(SIDES, _formula_terms(sample), strict=True)
    names = [f"{side}:{term}" for side, terms in sides for term in terms]
    if method != "likelihood":
        return names
    names += [f"sd:{side}" for side in SIDES]
    if sample.spec.correlated_errors:
        names.append(ERROR_CORRELATION)
    indicators = sample.spec.indicators
    if sample.is_joint:
        suffixes = [f"[{name}]" for name in indicators]
    else:
        suffixes = [""] if indicators else []
    for stem in "indicator:Intercept", "indicator:slope", "sd:indicator":
        names += [stem + suffix for suffix in suffixes]
    names += [f"correlation:{a}{b}" for a, b in itertools.combinations(suffixes, 2)]
    names += weight_names(sample)
    if sample.control is not None:
        names += [f"{side}:{sample.control.term}" for side in SIDES]
    return names
