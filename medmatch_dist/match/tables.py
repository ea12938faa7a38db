"""An estimate as tidy tables."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Floats
from medmatch_dist.match.design import Design
from medmatch_dist.match.inference import Inference
from medmatch_dist.match.moments import MomentSet
from medmatch_dist.match.parameters import ParameterSpace


@dataclass(frozen=True, eq=False)
class Estimates:
    """Parameter values with their uncertainty, which is NaN wherever it cannot be trusted."""

    space: ParameterSpace
    values: Floats
    inference: Inference | None

    def covariance(self) -> Floats:
        return self._propagate(np.eye(len(self.values)), self._errorless())

    def parameters(self) -> pd.DataFrame:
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
        weight = self.space.utility_weights(self.values)
        return int(np.argmax(weight > weight.max() / 4)) if weight.any() else None

    def is_clear_of_zero(self, term: int) -> bool:
        """Whether the term's share of utility, which is free of the scale, is clearly not zero."""
        effects = self.space.effects(self.values)
        pull = (
            self.space.metric @ effects * self.space.unit / (effects @ self.space.metric @ effects)
        )
        gradient = np.eye(len(effects))[term] - self.values[term] * pull
        variance = self._propagate(gradient[None], np.zeros(1, dtype=bool))[0, 0]
        return not abs(self.values[term]) < 3 * np.sqrt(variance)

    def ratios(self, denominator: int, factor: float = 1.0) -> pd.DataFrame:
        """Utility parameters over one of them, times `factor`. The scale of utility cancels."""
        rows = np.flatnonzero(self.space.scales)
        rows = rows[rows != denominator]
        below = self.values[denominator]
        # A standard deviation stays positive whatever the sign of the denominator.
        signs = np.where(self.space.part[rows] == "taste_sd", np.sign(below), 1.0)
        ratios = factor * signs * self.values[rows] / below
        gradients = factor * signs[:, None] * np.eye(len(self.values))[rows] / below
        gradients[:, denominator] = -ratios / below
        errorless = self._errorless()[rows] & (self.space.fixed[denominator] | (ratios == 0))
        return pd.DataFrame(
            {
                "name": [self.space.names[row] for row in rows],
                "estimate": ratios,
                "std_error": np.sqrt(np.diag(self._propagate(gradients, errorless))),
                "relative_to": self.space.names[denominator],
            }
        )

    def _errorless(self) -> np.ndarray:
        """At zero, a standard deviation's sampling distribution is not normal to any order."""
        return self.space.fixed | ((self.space.part == "taste_sd") & (self.values == 0))

    def _propagate(self, gradients: Floats, errorless: np.ndarray) -> Floats:
        if self.inference is None:
            return np.full((len(gradients), len(gradients)), np.nan)
        chain = self.inference.gradients * ~self.space.fixed[:, None]
        covariance = self.inference.sandwich.covariance(gradients @ chain)
        covariance[errorless, :] = covariance[:, errorless] = np.nan
        return covariance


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
