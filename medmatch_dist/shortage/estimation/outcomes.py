"""What parameters say of each market, of groups of them, and of elasticities."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Floats
from medmatch_dist.shortage.data.sample import SIDES, Sample
from medmatch_dist.shortage.data.wages import second_stage
from medmatch_dist.shortage.likelihood.log_likelihood import Likelihood
from medmatch_dist.shortage.likelihood.parameters import Parameters, parameter_names
from medmatch_dist.stats.dependence import NORMAL_95

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_REACH = 10.0  # standard deviations of the hidden side, beyond which its density is ignored
# The columns of a quantity that is not itself a number of people, given again in people.
IN_PEOPLE = {
    "quantity": "people",
    "expected_demand": "people_demanded",
    "expected_supply": "people_supplied",
    "excess_demand": "excess_people",
    "std_error": "people_std_error",
    "unobserved_sd": "people_unobserved_sd",
    "lower": "people_lower",
    "upper": "people_upper",
}


def expectations(likelihood: Likelihood, point: Floats, in_people: bool = False) -> Floats:
    """(4, markets): the chance of shortage, each side's expected surplus over the quantity, and the
    variance of excess demand. All are given the quantity and the indicators.
    """
    found, unit = likelihood.regimes(point), likelihood.unit
    gap, square = unit * found.gap, unit**2 * found.gap_square
    if in_people:
        gap, square = _gaps_in_people(likelihood.sample, found.edge, unit * found.spread)
    gaps, square = found.probability * gap, (found.probability * square).sum(axis=0)
    return np.array([found.probability[0], *gaps, np.maximum(square - (gaps[0] - gaps[1]) ** 2, 0)])


def _gaps_in_people(sample: Sample, edge: Floats, spread: Floats) -> tuple[Floats, Floats]:
    """The mean and mean square of the people by whom the hidden side exceeds the observed one.

    The hidden side is the quantity plus ``spread * t``, where t is normal around `edge` with unit
    variance and truncated below at zero. The integral over t is by Gauss and Legendre's rule.
    """
    peak, behind = np.maximum(edge, 0), np.minimum(edge, 0)
    low = np.maximum(peak - _REACH, 0)
    high = peak + _REACH**2 / (np.hypot(behind, _REACH) - behind)
    sums = np.zeros((3, *edge.shape))
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        t = low + (high - low) * (node + 1) / 2
        density = weight * np.exp(behind * t - (t - peak) ** 2 / 2)
        gap = sample.scale.to_people(sample.quantity + spread * t) - sample.scale.people
        sums += density, density * gap, density * gap * gap
    return sums[1] / sums[0], sums[2] / sums[0]


class Uncertainty:
    """Standard errors of functions of the parameters, by the delta method or over replicates.

    The model's parameters may be followed by the coefficients of a first stage.
    """

    def __init__(
        self, values: Floats, covariance: Floats | None, replicates: Floats | None
    ) -> None:
        self.values, self._covariance, self._replicates = values, covariance, replicates

    def errors(self, function: Callable[[Floats], Floats]) -> Floats:
        return np.linalg.norm(self.deviations(function), axis=0)

    def deviations(self, function: Callable[[Floats], Floats]) -> Floats:
        """Rows whose squares add up to the function's variance. Sums over its values keep that."""
        if self._replicates is not None and len(self._replicates) > 1:
            draws = np.array([function(values) for values in self._replicates])
            return (draws - draws.mean(axis=0)) / np.sqrt(len(draws) - 1)
        if self._covariance is None or np.isnan(self._covariance).any():
            return np.full((1, *np.shape(function(self.values))), np.nan)
        spread = np.sqrt(np.abs(np.diag(self._covariance)))
        spread = np.where(spread > 0, spread, 1.0)
        values, axes = np.linalg.eigh(self._covariance / np.outer(spread, spread))
        steps = 1e-4 * (axes * np.sqrt(np.maximum(values, 0))).T * spread
        moves = [function(self.values + step) - function(self.values - step) for step in steps]
        return np.array(moves) / 2e-4


class Excess:
    """Tables of excess demand. `sample` is the one before any first stage."""

    def __init__(self, sample: Sample, known: Uncertainty) -> None:
        count, fixed = len(parameter_names(sample)), Likelihood(second_stage(sample))
        units = [False, True] if sample.scale.is_transformed else [False]

        def expected(values: Floats) -> Floats:
            """(4, units, markets)."""
            own, first_stage = np.split(values, [count])
            likelihood = (
                Likelihood(second_stage(sample, first_stage)) if len(first_stage) else fixed
            )
            point = likelihood.point(Parameters.of(own, sample))
            return np.stack([expectations(likelihood, point, unit) for unit in units], axis=1)

        self._observed = np.array([sample.quantity, sample.scale.people][: len(units)])
        self._expected = expected(known.values)
        self._deviations = known.deviations(lambda values: np.subtract(*expected(values)[1:3]))

    def markets(self, ids: pd.DataFrame) -> pd.DataFrame:
        chance, figures = self._figures(lambda values: values)
        shown = {k: v for k, v in figures.items() if not k.endswith(("lower", "upper"))}
        return ids.assign(quantity=shown.pop("quantity"), shortage_probability=chance, **shown)

    def totals(self, groups: dict[str, np.ndarray]) -> pd.DataFrame:
        """The interval is for the true excess, which the parameters alone would not reveal."""
        members = np.array(list(groups.values()), dtype=float)
        short, figures = self._figures(lambda values: values @ members.T)
        counts = members.sum(axis=1).astype(np.int64)
        return pd.DataFrame(
            {"group": list(groups), "markets": counts, "in_shortage": short, **figures}
        )

    def _figures(self, add_up: Callable[[Floats], Floats]) -> tuple[Floats, dict[str, Floats]]:
        """The chance of shortage, and the columns of `IN_PEOPLE` in each unit."""
        observed, (short, demand, supply, variance) = add_up(self._observed), add_up(self._expected)
        error = np.linalg.norm(add_up(self._deviations), axis=0)
        margin = NORMAL_95 * np.sqrt(error**2 + variance)
        both = {
            "quantity": observed,
            "expected_demand": observed + demand,
            "expected_supply": observed + supply,
            "excess_demand": demand - supply,
            "std_error": error,
            "unobserved_sd": np.sqrt(variance),
            "lower": demand - supply - margin,
            "upper": demand - supply + margin,
        }
        figures = {name: values[0] for name, values in both.items()}
        if len(observed) > 1:
            figures |= {IN_PEOPLE[name]: values[1] for name, values in both.items()}
        return short[0], figures


def elasticity_table(sample: Sample, known: Uncertainty) -> pd.DataFrame:
    """The quantity's mean response to the log of the wage, over that to the log of people.

    `sample` is the one before any first stage, so a control is held fixed.
    """
    sizes, rows = np.cumsum([len(side.names) for side in sample.sides]), []
    scale = sample.scale.slope.mean()

    def both(values: Floats) -> Floats:
        parts = zip(sample.sides, np.split(values, sizes), strict=False)
        return np.array([np.mean(side.slopes @ b) for side, b in parts]) / scale

    found = zip(SIDES, sample.sides, both(known.values), known.errors(both), strict=True)
    for name, side, value, error in found:
        if side.is_wage.any():
            rows.append((name, value, error, "unknown" if np.isnan(scale) else "estimated"))
    if sample.elasticity is not None:
        rows.append((SIDES[1], sample.elasticity.mean(), np.nan, "given"))
    table = pd.DataFrame(rows, columns=["name", "estimate", "std_error", "status"])
    return table.astype({"name": str, "estimate": float, "std_error": float, "status": str})
