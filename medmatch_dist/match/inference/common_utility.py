"""What desirability measures, and the form in which either estimator predicts it.

A program's *common utility* is its unobservable plus its observed part: the utility terms, for a
resident with her market's average traits. Terms with same() or a pair covariate are left out, since
they say who is near a program and not how good it is.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from medmatch_dist.arrays import Flags, Floats
from medmatch_dist.match.inference.separation import Separation
from medmatch_dist.match.model.market import Market


@dataclass(frozen=True, eq=False)
class ObservedPart:
    """The observed part of one market's common utility, less its average over seats.

    Attributes:
        terms: (parameters, programs). A parameter vector times this is the observed part.
        weights: (programs,), each one's share in the average. It is zero for a program without
            seats, and for one whose utility depends on a term that the data cannot bound.
    """

    terms: Floats
    weights: Floats

    @classmethod
    def of(cls, market: Market, separation: Separation) -> Self:
        values = market.resident_values.mean(axis=1, keepdims=True) * market.program_values
        values[market.layout.located_terms] = 0.0
        terms = np.zeros((separation.directions.shape[1], market.programs))
        terms[market.layout.blocks.slices["utility"]] = values
        weights = market.capacity.astype(float)
        for direction in separation.directions:
            # The programs that this direction moves are those that differ from the usual seat.
            moves = direction @ terms
            usual = np.quantile(moves, 0.5, weights=weights, method="inverted_cdf")
            weights[np.abs(moves - usual) > 1e-6 * (np.abs(direction) @ np.abs(terms)).max()] = 0.0
        weights /= weights.sum()
        return cls(terms - (terms @ weights)[:, None], weights)

    @property
    def is_bounded(self) -> Flags:
        return self.weights > 0


class Prediction(NamedTuple):
    """Common utility in one market, less its average. Each array has an entry for every program.

    Attributes:
        observed: Its observed part.
        mean: The best prediction of the whole.
        variance: Of that prediction's error.
        with_salary: The covariance of that error with the error in the salary coefficient.
    """

    observed: Floats
    mean: Floats
    variance: Floats
    with_salary: Floats


class Predictions(NamedTuple):
    """Every market's prediction, and the salary coefficient in the same unit of utility.

    Attributes:
        unit: That unit's name.
        salary: The coefficient, or zero without one.
    """

    markets: list[Prediction]
    unit: str
    salary: float
    salary_variance: float
