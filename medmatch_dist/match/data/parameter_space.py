"""The parameters' natural sizes, and the bounds, starts and fixed values that apply to them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from medmatch_dist.arrays import Flags, Floats
from medmatch_dist.errors import InputError
from medmatch_dist.match.data.design import Design
from medmatch_dist.match.data.variation import Variation
from medmatch_dist.match.model.parameters import LARGEST_EFFECT, ParameterBlocks
from medmatch_dist.match.spec import Estimate
from medmatch_dist.stats.normal import correlation
from medmatch_dist.workflow.parameters import given_values


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """Arrays with an entry for each parameter. A fixed one has equal bounds.

    Attributes:
        unit: The standard deviation of what the parameter multiplies.
        metric: The correlations of those terms, which say how much a move changes the rankings.
        start: The user's starting values, NaN where there is none.
        scale_limit: The largest `utility_scale` that a search may reach.
    """

    blocks: ParameterBlocks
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
    def names(self) -> list[str]:
        return self.blocks.names

    @cached_property
    def in_utility_units(self) -> Flags:
        """The parameters that grow in proportion when all of utility is rescaled."""
        return self.blocks.each("in_utility_units")

    @cached_property
    def is_sd(self) -> Flags:
        """The standard deviations that may be zero."""
        return self.blocks.each("is_sd")

    @property
    def own_unit(self) -> Floats:
        """The standard deviation of the part of each term that the others do not explain."""
        return self.unit / np.sqrt(np.diag(np.linalg.inv(self.metric)))

    def effects(self, values: Floats) -> Floats:
        """How far one standard deviation of each term moves utility. Zero for human capital."""
        return np.where(self.in_utility_units, values * self.unit, 0)

    def utility_weights(self, values: Floats) -> Floats:
        """How much each utility coefficient matters, given the other terms. Zero for the rest."""
        return np.where(self.blocks.flags("utility"), np.abs(values) * self.own_unit, 0)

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
        lowest = np.where(self.is_sd, 0.0, -np.inf)
        return replace(
            self,
            lower=np.where(self.fixed, self.lower, lowest),
            upper=np.where(self.fixed, self.upper, np.inf),
        )


def parameter_space(design: Design, variation: Variation, settings: Estimate) -> ParameterSpace:
    """The space of this design. The default bounds come from the data, and the user's win."""
    blocks, names = design.layout.blocks, design.parameters
    unit, metric = np.ones(len(names)), np.eye(len(names))
    for flags, covariance in [
        (blocks.flags("human_capital"), variation.human_capital),
        (blocks.flags("utility", "outside"), variation.options),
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
    signs = 1.0 * blocks.each("is_sd")
    blocks.split(signs).human_capital[list(design.signs)] = list(design.signs.values())
    _check_signs(blocks, signs, start=start, fixed=fixed, bounds=np.where(signs < 0, low, high))
    _check_consistent(names, start, fixed, low, high)

    widest = blocks.each("largest_effect") * np.sqrt(np.diag(np.linalg.inv(metric))) / unit
    lowest, upper = blocks.each("lowest"), np.minimum(blocks.each("highest"), widest)
    lower = np.where(signs > 0, 0.0, np.maximum(lowest, -widest))
    lower, upper = np.fmin(lower, start), np.fmax(upper, start)
    lower = np.where(np.isnan(low), lower, low)
    upper = np.where(np.isnan(high), upper, high)
    lower = np.where(signs > 0, np.maximum(lower, 0), lower)
    upper = np.where(signs < 0, np.minimum(upper, 0), upper)
    too_low = blocks.each("is_sd_ratio") & (lower <= 0)
    lower[too_low] = lowest[too_low] * np.minimum(upper[too_low], 1)
    lower, upper = (np.where(np.isnan(fixed), bound, fixed) for bound in (lower, upper))
    space = ParameterSpace(blocks, unit, metric, lower, upper, start, LARGEST_EFFECT)
    asked = space.utility_scale(np.clip(np.nan_to_num(start), lower, upper))
    return replace(space, scale_limit=max(LARGEST_EFFECT, 2 * asked))


def _check_signs(blocks: ParameterBlocks, signs: Floats, **given: Floats) -> None:
    """`signs` is 1 or -1 for a parameter that must have that sign, and otherwise 0."""
    is_restricted = blocks.flags("human_capital")
    for key, values in given.items():
        signed = np.where(signs == 0, np.nan, signs) * values
        wrong = signed <= 0 if key == "bounds" else signed < 0
        for k in np.flatnonzero(np.where(blocks.each("is_sd_ratio"), values <= 0, wrong)):
            advice = "is a standard deviation. Give a value above zero"
            if is_restricted[k] and signs[k] > 0:
                advice = (
                    "is the sign restriction (spec.positive). Give a value above zero, or name the "
                    "term in spec.negative if less of it is better"
                )
            elif is_restricted[k]:
                advice = "is the sign restriction (spec.negative). Give a value below zero"
            raise InputError(f"estimate.{key}: {blocks.names[k]} {advice}.")


def _check_consistent(
    names: list[str], start: Floats, fixed: Floats, low: Floats, high: Floats
) -> None:
    for k in np.flatnonzero(np.isfinite(fixed) & ~(np.isnan(start) & np.isnan(low))):
        raise InputError(f"estimate.fixed: {names[k]} also has a start or bounds. Keep one.")
    for k in np.flatnonzero((start < low) | (start > high)):
        raise InputError(f"estimate.start: {names[k]} is outside its bounds. Change either.")
    if np.isfinite(fixed).all():
        raise InputError("estimate.fixed fixes every parameter. Leave at least one to estimate.")
