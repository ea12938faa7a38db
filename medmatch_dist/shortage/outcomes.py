"""What parameters say of each market, of groups of them, and of elasticities."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Floats
from medmatch_dist.shortage.likelihood import Likelihood
from medmatch_dist.shortage.parameters import Parameters
from medmatch_dist.shortage.sample import SIDES, Sample
from medmatch_dist.stats.dependence import NORMAL_95


def expectations(likelihood: Likelihood, values: Floats) -> Floats:
    """(4, markets): the chance of shortage, each side's expected surplus over the quantity, and the
    variance of excess demand. All are given the quantity and the indicators.
    """
    found = likelihood.regimes(likelihood.point(Parameters.of(values, likelihood.sample)))
    gaps = likelihood.unit * found.probability * found.gap
    square = likelihood.unit**2 * (found.probability * found.gap_square).sum(axis=0)
    return np.array([found.probability[0], *gaps, np.maximum(square - (gaps[0] - gaps[1]) ** 2, 0)])


class Uncertainty:
    """Standard errors of functions of the parameters, by the delta method or over replicates."""

    def __init__(
        self, values: Floats, covariance: Floats | None, replicates: Floats | None
    ) -> None:
        self.values, self._covariance, self._replicates = values, covariance, replicates

    def errors(self, function: Callable[[Floats], Floats]) -> Floats:
        if self._replicates is not None and len(self._replicates) > 1:
            return np.std([function(values) for values in self._replicates], axis=0, ddof=1)
        if self._covariance is None or np.isnan(self._covariance).any():
            return np.full(np.shape(function(self.values)), np.nan)
        spread = np.sqrt(np.abs(np.diag(self._covariance)))
        spread = np.where(spread > 0, spread, 1.0)
        values, axes = np.linalg.eigh(self._covariance / np.outer(spread, spread))
        steps = 1e-4 * (axes * np.sqrt(np.maximum(values, 0))).T * spread
        moves = [function(self.values + step) - function(self.values - step) for step in steps]
        return np.sqrt(np.sum(np.square(moves), axis=0)) / 2e-4


def market_table(likelihood: Likelihood, known: Uncertainty, ids: pd.DataFrame) -> pd.DataFrame:
    quantity = likelihood.sample.quantity
    chance, demand, supply, variance = expectations(likelihood, known.values)
    return ids.assign(
        quantity=quantity,
        shortage_probability=chance,
        expected_demand=quantity + demand,
        expected_supply=quantity + supply,
        excess_demand=demand - supply,
        std_error=known.errors(lambda values: np.subtract(*expectations(likelihood, values)[1:3])),
        unobserved_sd=np.sqrt(variance),
    )


def total_table(
    likelihood: Likelihood, known: Uncertainty, groups: dict[str, np.ndarray]
) -> pd.DataFrame:
    """The interval is for the true excess, which the parameters alone would not reveal."""
    members = np.array(list(groups.values()), dtype=float)
    quantity = members @ likelihood.sample.quantity
    short, demand, supply, variance = expectations(likelihood, known.values) @ members.T
    error = known.errors(lambda v: members @ np.subtract(*expectations(likelihood, v)[1:3]))
    margin = NORMAL_95 * np.sqrt(error**2 + variance)
    return pd.DataFrame(
        {
            "group": list(groups),
            "markets": members.sum(axis=1).astype(np.int64),
            "in_shortage": short,
            "quantity": quantity,
            "expected_demand": quantity + demand,
            "expected_supply": quantity + supply,
            "excess_demand": demand - supply,
            "std_error": error,
            "unobserved_sd": np.sqrt(variance),
            "lower": demand - supply - margin,
            "upper": demand - supply + margin,
        }
    )


def elasticity_table(sample: Sample, known: Uncertainty, quantity_slope: Floats) -> pd.DataFrame:
    """The mean response to the log of the wage, over the mean quantity.

    `quantity_slope` is the derivative of the modelled quantity in the log of its column.
    """
    sizes, rows = np.cumsum([len(side.names) for side in sample.sides]), []

    def both(values: Floats) -> Floats:
        parts = zip(sample.sides, np.split(values, sizes), strict=False)
        return np.array([np.mean(side.slopes @ b) for side, b in parts]) / quantity_slope.mean()

    found = zip(SIDES, sample.sides, both(known.values), known.errors(both), strict=True)
    for name, side, value, error in found:
        if side.is_wage.any():
            rows.append((name, value, error, "estimated"))
    if sample.elasticity is not None:
        rows.append((SIDES[1], sample.elasticity.mean(), np.nan, "given"))
    table = pd.DataFrame(rows, columns=["name", "estimate", "std_error", "status"])
    return table.astype({"name": str, "estimate": float, "std_error": float, "status": str})
