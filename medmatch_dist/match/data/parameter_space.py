"""The parameters' natural sizes, and the bounds, starts and fixed values that apply to them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from medmatch_dist.arrays import Flags, Floats
from medmatch_dist.errors import InputError
from medmatch_dist.match.data.design import Design
from medmatch_dist.match.data.variation import Variation
from medmatch_dist.match.spec import Estimate
from medmatch_dist.stats.normal import correlation
from medmatch_dist.workflow.parameters import given_values

LARGEST_EFFECT = 25.0  # of a term, in standard deviations of the unobservable beside it
SPREAD_RANGE = (0.02, 50.0)  # of a group's human capital, relative to the reference group's


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """Arrays with an entry for each parameter. A fixed one has equal bounds.

    Attributes:
        part: ``human_capital``, ``human_capital_sd``, ``utility``, ``taste_sd``, ``outside`` or
            ``program_sd``.
        unit: The standard deviation of what the parameter multiplies.
        metric: The correlations of those terms, which say how much a move changes the rankings.
        start: The user's starting values, NaN where there is none.
        scale_limit: The largest `utility_scale` that a search may reach.
    """

    names: list[str]
    part: np.ndarray
    unit: Floats
    metric: Floats
    lower: Floats
    upper: Floats
    start: Floats
    scale_limit: float

    @property
    def fixed(self) -> Flags:
        return self.lower == self.upper

    @property
    def scales(self) -> Flags:
        """The parameters that are measured in standard deviations of the program unobservable."""
        return np.isin(self.part, ("utility", "taste_sd", "outside", "program_sd"))

    @property
    def own_unit(self) -> Floats:
        """The standard deviation of the part of each term that the others do not explain."""
        return self.unit / np.sqrt(np.diag(np.linalg.inv(self.metric)))

    def effects(self, values: Floats) -> Floats:
        """How far one standard deviation of each term moves utility. Zero for human capital."""
        return np.where(self.scales, values * self.unit, 0)

    def utility_weights(self, values: Floats) -> Floats:
        """How much each utility coefficient matters, given the other terms. Zero for the rest."""
        return np.where(self.part == "utility", np.abs(values) * self.own_unit, 0)

    def observed_spread(self, values: Floats) -> float:
        """The standard deviation of utility across seats, without the program unobservable."""
        effects = self.effects(values)
        return float(np.sqrt(effects @ self.metric @ effects))

    def utility_scale(self, values: Floats) -> float:
        """The standard deviation of utility with the unobservable, whose own is 1."""
        effects = self.effects(values)
        return float(np.sqrt(1 + effects @ self.metric @ effects))

    def at_bound(self, values: Floats) -> Flags:
        gap = np.minimum(values - self.lower, self.upper - values)
        return ~self.fixed & (gap * self.own_unit < 1e-4)

    def unrestricted(self) -> Self:
        """The same space with no bounds but those that the model needs. Fixed values stay."""
        lowest = np.where(self.part == "taste_sd", 0.0, -np.inf)
        return replace(
            self,
            lower=np.where(self.fixed, self.lower, lowest),
            upper=np.where(self.fixed, self.upper, np.inf),
        )


def parameter_space(design: Design, variation: Variation, settings: Estimate) -> ParameterSpace:
    """The space of this design. The default bounds come from the data, and the user's win."""
    names = design.parameters
    part = np.array([name.split(":")[0] for name in names])
    unit, metric = np.ones(len(names)), np.eye(len(names))
    for flags, covariance in [
        (part == "human_capital", variation.human_capital),
        (np.isin(part, ("utility", "outside")), variation.options),
    ]:
        unit[flags] = np.sqrt(np.diag(covariance))
        metric[np.ix_(flags, flags)] = correlation(covariance)
    units = design.layout.split(unit)
    units.taste_sd[:] = units.utility[design.layout.random_terms]
    start = given_values(names, settings.start, "estimate.start")
    fixed = given_values(names, settings.fixed, "estimate.fixed")
    low, high = (
        given_values(
            names, {name: pair[end] for name, pair in settings.bounds.items()}, "estimate.bounds"
        )
        for end in (0, 1)
    )
    for name, (first, last) in settings.bounds.items():
        if not first < last:
            raise InputError(
                f"estimate.bounds: {name} has [{first}, {last}]. Put the lower bound first, or "
                "use estimate.fixed for one value."
            )
    signs = 1.0 * np.isin(part, ("taste_sd", "program_sd"))
    signs[list(design.signs)] = list(design.signs.values())
    bounds = np.where(signs < 0, low, high)
    _check_signs(names, part, signs, start=start, fixed=fixed, bounds=bounds)
    _check_consistent(names, start, fixed, low, high)

    # Utility is limited as a whole, through its scale. The rest is limited term by term.
    widest = LARGEST_EFFECT * np.sqrt(np.diag(np.linalg.inv(metric))) / unit
    is_spread = part == "human_capital_sd"
    upper = np.select([part == "human_capital", is_spread], [widest, SPREAD_RANGE[1]], np.inf)
    lower = np.select([signs > 0, is_spread], [0.0, SPREAD_RANGE[0]], -upper)
    lower, upper = np.fmin(lower, start), np.fmax(upper, start)
    lower = np.where(np.isnan(low), lower, low)
    upper = np.where(np.isnan(high), upper, high)
    lower = np.where(signs > 0, np.maximum(lower, 0), lower)
    upper = np.where(signs < 0, np.minimum(upper, 0), upper)
    lower = np.where(is_spread & (lower <= 0), SPREAD_RANGE[0] * np.minimum(upper, 1), lower)
    lower, upper = (np.where(np.isnan(fixed), bound, fixed) for bound in (lower, upper))
    space = ParameterSpace(names, part, unit, metric, lower, upper, start, LARGEST_EFFECT)
    asked = space.utility_scale(np.clip(np.nan_to_num(start), lower, upper))
    return replace(space, scale_limit=max(LARGEST_EFFECT, 2 * asked))


def _check_signs(names: list[str], part: np.ndarray, signs: Floats, **given: Floats) -> None:
    """`signs` is 1 or -1 for a parameter that must have that sign, and otherwise 0."""
    for key, values in given.items():
        signed = np.where(signs == 0, np.nan, signs) * values
        wrong = signed <= 0 if key == "bounds" else signed < 0
        for k in np.flatnonzero(np.where(part == "human_capital_sd", values <= 0, wrong)):
            advice = "is a standard deviation. Give a value above zero"
            if part[k] == "human_capital" and signs[k] > 0:
                advice = (
                    "is the sign restriction (spec.positive). Give a value above zero, or name the "
                    "term in spec.negative if less of it is better"
                )
            elif part[k] == "human_capital":
                advice = "is the sign restriction (spec.negative). Give a value below zero"
            raise InputError(f"estimate.{key}: {names[k]} {advice}.")


def _check_consistent(
    names: list[str], start: Floats, fixed: Floats, low: Floats, high: Floats
) -> None:
    for k in np.flatnonzero(np.isfinite(fixed) & ~(np.isnan(start) & np.isnan(low))):
        raise InputError(f"estimate.fixed: {names[k]} also has a start or bounds. Keep one.")
    for k in np.flatnonzero((start < low) | (start > high)):
        raise InputError(f"estimate.start: {names[k]} is outside its bounds. Change either.")
    if np.isfinite(fixed).all():
        raise InputError("estimate.fixed fixes every parameter. Leave at least one to estimate.")
