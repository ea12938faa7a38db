"""An estimate as tidy tables."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Flags, Floats, Ints
from medmatch_dist.match.data.design import Design
from medmatch_dist.match.data.parameter_space import ParameterSpace
from medmatch_dist.match.estimators.simulated_moments.search.coordinates import decoded_sd
from medmatch_dist.match.estimators.simulated_moments.variance.standard_errors import Inference
from medmatch_dist.match.moments.selection import MomentSet
from medmatch_dist.stats.fieller import ratio_interval
from medmatch_dist.stats.normal import NORMAL_95

_SLICES = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 41))


@dataclass(frozen=True, eq=False)
class FittedParameters:
    """Parameter values with their uncertainty, which is NaN wherever it cannot be trusted."""

    space: ParameterSpace
    values: Floats
    inference: Inference | None

    @property
    def separated(self) -> Flags:
        """The parameters that the data cannot bound. They are sought along with standard errors."""
        if self.inference is None:
            return np.zeros(len(self.values), dtype=bool)
        return self.inference.separation.involved

    def covariance(self) -> Floats:
        return self._delta_method(np.eye(len(self.values)), self._without_error())

    def parameters(self) -> pd.DataFrame:
        """The table ``parameters``."""
        errors = np.sqrt(np.diag(self.covariance()))
        unidentified = np.isnan(errors) & (self.inference is not None)
        status = np.select(
            [self.space.fixed, self.space.at_bound(self.values), unidentified],
            ["fixed", "at bound", "not identified"],
            "estimated",
        )
        columns = {"estimate": self.values, "std_error": errors, "status": status}
        return pd.DataFrame({"name": self.space.names, **columns})

    def denominator(self, chosen: int | None) -> int | None:
        """The parameter to divide by: `chosen`, or the first utility term of some weight.

        Always taking the weightiest would favour overestimates, and bias every ratio towards zero.
        """
        if chosen is not None and self.values[chosen] != 0:
            return chosen
        weight = self.space.utility_weights(np.where(self.separated, 0.0, self.values))
        if (inside := weight * ~self.space.at_bound(self.values)).any():
            weight = inside
        return int(np.argmax(weight > weight.max() / 4)) if weight.any() else None

    def is_clear_of_zero(self, term: int) -> bool:
        """Whether the term's share of utility, which is free of the scale, is clearly not zero."""
        if self.inference is None:
            return True
        return not self.inference.shares.distance_from_zero(term, self.inference.sandwich) < 3

    def ratios(self, denominator: int, unit: float | None = None) -> pd.DataFrame:
        """Utility parameters over one of them. The scale of utility cancels.

        With a `unit` they are dollars, and the denominator is a salary's, known to be positive.
        """
        rows, ratios, gradients = self.ratio_gradients(denominator, unit or 1.0)
        without_error = self._without_error()[rows] & (
            self.space.fixed[denominator] | (ratios == 0)
        )
        at_bound = self.space.at_bound(self.values)
        without_error |= self.separated[rows] | self.separated[denominator]
        without_error |= at_bound[rows] | at_bound[denominator]
        ends = np.array([self._interval(row, denominator, unit is not None) for row in rows])
        ends[without_error & self.space.fixed[rows]] = np.nan
        stopped = stopped_by_bound(self.space, self.values)
        ends[stopped[rows] | stopped[denominator]] = np.nan
        return pd.DataFrame(
            {
                "name": [self.space.names[row] for row in rows],
                "estimate": ratios,
                "std_error": np.sqrt(np.diag(self._delta_method(gradients, without_error))),
                "lower": (unit or 1.0) * ends[:, 0],
                "upper": (unit or 1.0) * ends[:, 1],
                "relative_to": self.space.names[denominator],
            }
        )

    def ratio_gradients(self, denominator: int, factor: float) -> tuple[Ints, Floats, Floats]:
        """The numerators' positions, the ratios times `factor`, and their gradients."""
        rows = np.flatnonzero(self.space.in_utility_units)
        rows = rows[rows != denominator]
        below = self.values[denominator]
        # A standard deviation stays positive whatever the sign of the denominator.
        signs = np.where(self.space.is_sd[rows], np.sign(below), 1.0)
        ratios = factor * signs * self.values[rows] / below
        gradients = factor * signs[:, None] * np.eye(len(self.values))[rows] / below
        gradients[:, denominator] = -ratios / below
        return rows, ratios, gradients

    def chained(self, gradients: Floats) -> Floats:
        """Gradients in the parameters, as gradients in the sandwich's coordinates."""
        assert self.inference is not None
        return gradients @ (self.inference.coordinates.gradients() * ~self.space.fixed[:, None])

    def _interval(self, row: int, denominator: int, known_sign: bool) -> tuple[float, float]:
        """Fieller's interval for a ratio. It uses `Shares`, so a weak scale does not widen it."""
        if self.inference is None:
            return np.nan, np.nan
        if self.separated[[row, denominator]].any():
            return -np.inf, np.inf
        encoded, gradients = self.inference.shares.centre, self.inference.shares.gradients
        pair = [row, denominator]
        is_taste = self.space.is_sd[row]
        signs = np.array([1.0, np.sign(encoded[denominator]) if is_taste else 1.0])
        covariance = self.inference.sandwich.covariance(signs[:, None] * gradients[pair])
        interval = partial(
            ratio_interval, known_sign=known_sign, numerator=decoded_sd if is_taste else np.positive
        )
        ridge, shares = self.inference.ridge, self.inference.shares
        if ridge is None or np.isnan(covariance).any():
            lower, upper = interval(signs * encoded[pair], covariance)
        else:
            # The confidence region is a ball that is bent along the ridge. Take it slice by slice.
            tangent = signs * shares.tangent(ridge, self.inference.sandwich.factor())[pair]
            across = covariance - np.outer(tangent, tangent)
            centres = signs * shares.on_ridge(ridge, NORMAL_95 * _SLICES)[:, pair]
            ends = np.array(
                [
                    interval(centre, across * (1 - place**2))
                    if centre[1] * signs[1] * encoded[denominator] > 0
                    else (-np.inf, np.inf)
                    for centre, place in zip(centres, _SLICES, strict=True)
                ]
            )
            lower, upper = ends[:, 0].min(), ends[:, 1].max()
        units = self.space.unit[denominator] / self.space.unit[row]
        return units * (np.maximum(lower, 0.0) if is_taste else lower), units * upper

    def _without_error(self) -> np.ndarray:
        """The parameters that get no standard error.

        They include any on a bound, whose sampling distribution is far from normal.
        """
        return self.space.fixed | self.space.at_bound(self.values) | self.separated

    def _delta_method(self, gradients: Floats, without_error: np.ndarray) -> Floats:
        """The covariance of quantities with these gradients, by the delta method."""
        if self.inference is None:
            return np.full((len(gradients), len(gradients)), np.nan)
        covariance = self.inference.sandwich.covariance(self.chained(gradients))
        covariance[without_error, :] = covariance[:, without_error] = np.nan
        return covariance


def stopped_by_bound(space: ParameterSpace, values: Floats) -> Flags:
    """The parameters that a bound kept from their best value, so that a ratio has no interval.

    A standard deviation of zero is not one: no lower value exists, and its interval starts there.
    """
    is_spread = space.is_sd
    return space.at_bound(values) & ~(is_spread & (space.lower == 0) & (values < space.upper / 2))


def market_table(design: Design) -> pd.DataFrame:
    """What was read, by market."""
    rows = [
        {
            "market": market.name,
            "residents": market.residents,
            "programs": market.programs,
            "seats": int(market.capacity.sum()),
            "empty_seats": int(market.capacity.sum() - (market.observed >= 0).sum()),
            "unmatched": int((market.observed < 0).sum()),
        }
        for market in design.markets
    ]
    return pd.DataFrame(rows)


def moment_table(
    moments: MomentSet, simulated: Floats, inference: Inference | None
) -> pd.DataFrame:
    """`gap` is observed less simulated, in standard deviations of that difference."""
    spread = np.full(len(simulated), np.nan)
    if inference is not None:
        spread = np.where(inference.moment_sd > 0, inference.moment_sd, np.nan)
    gap = (moments.observed - simulated) / spread
    return pd.DataFrame(
        {"name": moments.names, "observed": moments.observed, "simulated": simulated, "gap": gap}
    )
