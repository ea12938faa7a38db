"""The sampling distribution of an estimate, and the form in which a result keeps it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from medmatch_dist.arrays import Flags, Floats, Ints
from medmatch_dist.match.data.parameter_space import ParameterSpace
from medmatch_dist.match.inference.ridge import Ridge
from medmatch_dist.match.inference.separation import Separation


class SavedDistribution(NamedTuple):
    """What is needed to draw parameters from a distribution, which `Estimator.draws` does.

    Attributes:
        factor: The matrix R whose R'R is the covariance, in the estimator's own coordinates.
        separation: The directions that the data cannot bound, along which nothing is drawn.
        pivot: The coefficient that those coordinates hold still, if they hold one.
        ridge: The curve that the distribution follows, if it is bent.
    """

    factor: Floats
    separation: Separation
    pivot: int | None = None
    ridge: Ridge | None = None

    @classmethod
    def load(cls, diagnostics: Mapping[str, Any], names: Sequence[str]) -> Self | None:
        """Read it from a result's diagnostics. An estimate without standard errors has none."""
        if (record := diagnostics.get("sampling")) is None:
            return None
        ridge = Ridge.from_record(record["ridge"]) if "ridge" in record else None
        separation = saved_separation(diagnostics, names)
        return cls(np.array(record["factor"]), separation, record.get("pivot"), ridge)

    def diagnostics(self, names: Sequence[str]) -> dict[str, Any]:
        record = {
            "pivot": self.pivot,
            "factor": self.factor.tolist(),
            "separated": self.separation.record(names),
            "ridge": self.ridge and self.ridge.record(),
        }
        return {"sampling": {key: value for key, value in record.items() if value is not None}}


def saved_separation(diagnostics: Mapping[str, Any], names: Sequence[str]) -> Separation:
    """The terms that an estimate found unbounded. Older results list none."""
    record = diagnostics.get("sampling", diagnostics).get("separated", [])
    return Separation.from_record(record, names)


@dataclass(frozen=True, eq=False)
class SamplingDistribution(ABC):
    """Parameter values with their uncertainty, which is NaN wherever it cannot be trusted.

    Each estimator has its own kind, which is normal in coordinates that suit it.

    Attributes:
        separation: The directions in the parameters that the data cannot bound.
        has_errors: Whether standard errors were sought.
    """

    space: ParameterSpace
    values: Floats
    separation: Separation
    has_errors: bool

    @property
    @abstractmethod
    def whole_covariance(self) -> Floats:
        """The covariance of all the parameters, even those for which it means nothing."""

    @abstractmethod
    def ratios(self, rows: Ints, denominator: int, unit: float | None) -> Floats:
        """(rows, 4): ratios to a coefficient, their standard errors, and Fieller's 95% limits.

        With a `unit` they are dollars, and the denominator is a salary's, known to be positive. A
        standard deviation's ratio stays positive, whatever the sign of the denominator.
        """

    @abstractmethod
    def is_near_zero(self, term: int) -> bool:
        """Whether a parameter of utility is within three standard errors of zero."""

    @property
    def at_bound(self) -> Flags:
        return self.space.at_bound(self.values)

    @property
    def has_no_spread(self) -> Flags:
        """The standard deviations that ended at zero, below which no value exists."""
        space = self.space
        return self.at_bound & space.is_sd & (space.lower == 0) & (self.values < space.upper / 2)

    @property
    def without_error(self) -> Flags:
        """They include any parameter on a bound, whose distribution is far from normal."""
        return self.space.fixed | self.at_bound | self.separation.involved

    def covariance(self) -> Floats:
        without = self.without_error
        return np.where(without | without[:, None], np.nan, self.whole_covariance)

    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables ``parameters`` and ``covariance``."""
        names, covariance = self.space.names, self.covariance()
        errors = np.sqrt(np.diag(covariance))
        is_unknown = self.separation.involved | (np.isnan(errors) & self.has_errors)
        status = np.select(
            [self.space.fixed, self.at_bound, is_unknown],
            ["fixed", "at bound", "not identified"],
            "estimated",
        )
        columns = {"name": names, "estimate": self.values, "std_error": errors, "status": status}
        labelled = pd.DataFrame(covariance, pd.Index(names, name="name"), names)
        return {"parameters": pd.DataFrame(columns), "covariance": labelled.reset_index()}


def spread_evenly(normal: Floats, loadings: Floats) -> Floats:
    """Adjust standard normal draws, so that ``normal @ loadings`` has evenly spaced quantiles.

    Dollars divide by the salary coefficient. Their intervals turn on how many of its draws come
    near zero, which is then not left to chance.
    """
    if (length := np.linalg.norm(loadings)) <= 1e-12:
        return normal
    along = normal @ loadings / length
    quantiles = ndtri((along.argsort().argsort() + 0.5) / len(normal))
    return normal + np.outer(quantiles - along, loadings / length)
