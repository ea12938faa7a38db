"""What the parameters imply: excess demand in each market and in groups, and wage elasticities."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.shortage.data.sample import SIDES, Sample
from medmatch_dist.shortage.data.wages import second_stage
from medmatch_dist.shortage.estimation.lasting import lasting_shares
from medmatch_dist.shortage.estimation.uncertainty import (
    Uncertainty,
    bootstrap_p_values,
    replicate_deviations,
)
from medmatch_dist.shortage.likelihood.log_likelihood import Likelihood
from medmatch_dist.shortage.likelihood.parameters import Parameters, parameter_names
from medmatch_dist.stats.normal import NORMAL_95

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_RANGE = 10.0  # a density is ignored where it is as low as this many standard deviations out
# If the quantity is not itself a number of people, each of these columns is repeated in people.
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
P_VALUES = "p_value", "people_p_value"  # of totals in each unit, which only the bootstrap gives


class Expectations(NamedTuple):
    """What is expected of each market, given its quantity and its indicators.

    Attributes:
        demand_gap, supply_gap: The expected amount by which that side exceeds the quantity.
        excess_variance: The variance of excess demand, which comes from not seeing one side.
    """

    shortage_probability: Floats
    demand_gap: Floats
    supply_gap: Floats
    excess_variance: Floats

    @property
    def excess(self) -> Floats:
        return self.demand_gap - self.supply_gap


def expectations(likelihood: Likelihood, point: Floats, in_people: bool = False) -> Expectations:
    """Average over the two regimes. Gaps are in the quantity's own units, or else in people."""
    found, unit = likelihood.regimes(point), likelihood.unit
    if in_people:
        gap, square = _gaps_in_people(likelihood.sample, found.z_score, unit * found.conditional_sd)
    else:
        gap, square = unit * found.expected_gap, unit**2 * found.expected_square
    demand_gap, supply_gap = found.probability * gap
    variance = (found.probability * square).sum(axis=0) - (demand_gap - supply_gap) ** 2
    return Expectations(found.probability[0], demand_gap, supply_gap, np.maximum(variance, 0))


def _gaps_in_people(
    sample: Sample, z_score: Floats, conditional_sd: Floats
) -> tuple[Floats, Floats]:
    """In each regime, the mean and the mean square of the hidden side's gap, counted in people.

    As density.py shows, the hidden side is ``quantity + conditional_sd * t``, where t is
    Normal(z_score, 1) truncated below at zero. The integral over t is by Gauss-Legendre quadrature.
    Up to a constant, t has the log density::

        negative_part * t - (t - mode)**2 / 2

    where ``mode = max(z_score, 0)`` and ``negative_part = min(z_score, 0)``. This form is zero at
    the mode, so it cannot underflow there. It has fallen to ``-_RANGE**2 / 2`` at `high`.
    """
    mode, negative_part = np.maximum(z_score, 0), np.minimum(z_score, 0)
    low = np.maximum(mode - _RANGE, 0)
    high = mode + _RANGE**2 / (np.hypot(negative_part, _RANGE) - negative_part)
    mass, gap_sum, square_sum = np.zeros((3, *z_score.shape))
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        t = low + (high - low) * (node + 1) / 2
        density = weight * np.exp(negative_part * t - (t - mode) ** 2 / 2)
        gap = sample.scale.to_people(sample.quantity + conditional_sd * t) - sample.scale.people
        mass += density
        gap_sum += density * gap
        square_sum += density * gap * gap
    return gap_sum / mass, square_sum / mass


class ExcessDemand:
    """Tables of excess demand with standard errors. `sample` is the one before any first stage.

    Figures are in one or two units: the quantity's own, and people if those differ from it.

    Attributes:
        lasting: The shares of the errors that are common to the `groupings`, if there are any.
    """

    def __init__(
        self, sample: Sample, uncertainty: Uncertainty, groupings: dict[str, Ints]
    ) -> None:
        self._sample, self._likelihood = sample, Likelihood(second_stage(sample))
        self._parameter_count = len(parameter_names(sample))
        observed = [sample.quantity]
        if sample.scale.is_transformed:
            observed.append(sample.scale.people)
        self._observed = np.array(observed)
        self._expected = self._expectations(uncertainty.values)
        self.lasting = None
        if groupings:
            likelihood, point = self._at(uncertainty.values)
            self.lasting = lasting_shares(likelihood.errors(point), groupings)
        self._replicates = None
        if uncertainty.is_bootstrap:
            self._replicates = uncertainty.replicated(self._excess)
            self._deviations = replicate_deviations(self._replicates)
        else:
            self._deviations = uncertainty.deviations(self._excess)

    def markets(self, ids: pd.DataFrame) -> pd.DataFrame:
        """A row for each market, which starts with its `ids`."""
        probability, columns = self._columns(lambda values: values, 0.0)
        shown = {k: v for k, v in columns.items() if not k.endswith(("lower", "upper"))}
        return ids.assign(quantity=shown.pop("quantity"), shortage_probability=probability, **shown)

    def totals(self, groups: dict[str, np.ndarray]) -> pd.DataFrame:
        """A row for each group, given by its name and a flag for each market.

        The interval is for the true excess, so it adds the variance of what is not observed to
        the sampling error of the parameters. The bootstrap's p-value is for the expected excess,
        and so rests on that sampling error alone.
        """
        members = np.array(list(groups.values()), dtype=float)
        spreads = np.sqrt(Expectations(*self._expected).excess_variance)
        covariances = 0.0 if self.lasting is None else self.lasting.covariances(members, spreads)
        in_shortage, columns = self._columns(lambda values: values @ members.T, covariances)
        if self._replicates is not None:
            p_values = bootstrap_p_values(self._replicates @ members.T)
            columns |= dict(zip(P_VALUES, p_values, strict=False))
        counts = members.sum(axis=1).astype(np.int64)
        return pd.DataFrame(
            {"group": list(groups), "markets": counts, "in_shortage": in_shortage, **columns}
        )

    def _excess(self, values: Floats) -> Floats:
        return Expectations(*self._expectations(values)).excess

    def _at(self, values: Floats) -> tuple[Likelihood, Floats]:
        """The likelihood after any first stage of these values, and their point in it."""
        parameters, first_stage = np.split(values, [self._parameter_count])
        likelihood = self._likelihood
        if len(first_stage):
            likelihood = Likelihood(second_stage(self._sample, first_stage))
        return likelihood, likelihood.point(Parameters.from_vector(parameters, self._sample))

    def _expectations(self, values: Floats) -> Floats:
        """The fields of `Expectations` at other values: (fields, units, markets)."""
        likelihood, point = self._at(values)
        found = [expectations(likelihood, point)]
        if self._sample.scale.is_transformed:
            found.append(expectations(likelihood, point, in_people=True))
        return np.stack([np.array(each) for each in found], axis=1)

    def _columns(
        self, add_up: Callable[[Floats], Floats], covariances: Floats | float
    ) -> tuple[Floats, dict[str, Floats]]:
        """The probability of shortage, and the columns of `IN_PEOPLE` in each unit.

        `add_up` turns an array's last axis from the markets into the rows of the table, and
        `covariances` are what the dependence between a row's markets adds to its variance.
        """
        observed, expected = add_up(self._observed), Expectations(*add_up(self._expected))
        std_error = np.linalg.norm(add_up(self._deviations), axis=0)
        unobserved = np.maximum(expected.excess_variance + covariances, 0.0)
        margin = NORMAL_95 * np.sqrt(std_error**2 + unobserved)
        by_unit = {
            "quantity": observed,
            "expected_demand": observed + expected.demand_gap,
            "expected_supply": observed + expected.supply_gap,
            "excess_demand": expected.excess,
            "std_error": std_error,
            "unobserved_sd": np.sqrt(unobserved),
            "lower": expected.excess - margin,
            "upper": expected.excess + margin,
        }
        columns = {name: values[0] for name, values in by_unit.items()}
        if self._sample.scale.is_transformed:
            columns |= {IN_PEOPLE[name]: values[1] for name, values in by_unit.items()}
        return expected.shortage_probability[0], columns


def elasticity_table(sample: Sample, uncertainty: Uncertainty) -> pd.DataFrame:
    """The elasticities of the people demanded and supplied to the wage.

    Each is the side's mean derivative in the log of the wage, over the quantity's mean derivative
    in the log of people. `sample` is the one before any first stage, so a control is held fixed.
    """
    stops = np.cumsum([len(side.names) for side in sample.sides])
    mean_slope = sample.scale.slope.mean()

    def elasticities(values: Floats) -> Floats:
        sides = zip(sample.sides, np.split(values, stops)[:2], strict=True)
        return np.array([np.mean(side.wage_slopes @ b) for side, b in sides]) / mean_slope

    estimates, errors = elasticities(uncertainty.values), uncertainty.standard_errors(elasticities)
    status = "unknown" if np.isnan(mean_slope) else "estimated"
    shown = [k for k, side in enumerate(sample.sides) if side.reads_wage.any()]
    rows = [(SIDES[k], estimates[k], errors[k], status) for k in shown]
    if sample.elasticity is not None:
        rows.append(("supply", sample.elasticity.mean(), np.nan, "given"))
    table = pd.DataFrame(rows, columns=["name", "estimate", "std_error", "status"])
    if uncertainty.is_bootstrap:
        p_values = bootstrap_p_values(uncertainty.replicated(elasticities))
        table["p_value"] = pd.Series(p_values[shown])  # a given elasticity has none
    return table.astype({"name": str, "estimate": float, "std_error": float, "status": str})
