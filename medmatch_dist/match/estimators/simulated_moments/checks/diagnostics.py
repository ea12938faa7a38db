"""Reasons to doubt an estimate by simulated moments."""

from collections.abc import Iterator, Mapping

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.errors import listing
from medmatch_dist.match.data.design import Design
from medmatch_dist.match.estimators.simulated_moments.slopes.jacobian import TARGET_NOISE
from medmatch_dist.match.estimators.simulated_moments.variance.distribution import (
    SandwichDistribution,
)
from medmatch_dist.match.estimators.simulated_moments.warning_kinds import (
    before_search,
    search,
    standard_errors,
)
from medmatch_dist.match.inference.warning_kinds import AT_BOUND
from medmatch_dist.match.moments.selection import MomentSet
from medmatch_dist.match.sections import Sections
from medmatch_dist.stats.p_values import p_value_phrase
from medmatch_dist.warning import CodedWarning

_PROGRAMS_PER_MOMENT = 5
_MISFIT_LEVEL = 0.001


def design_warnings(
    design: Design, moments: MomentSet, sections: Sections
) -> Iterator[CodedWarning]:
    """What can be seen before estimating."""
    count, settings = len(moments.names), sections.estimate
    programs = sum(np.count_nonzero(market.capacity) for market in design.markets)
    if programs < _PROGRAMS_PER_MOMENT * count:
        yield before_search.FEW_PROGRAMS(programs=programs, moments=count)
    sizes = [market.residents for market in design.markets]
    if sections.moments.market_weights == "equal" and max(sizes) > 5 * min(sizes):
        yield before_search.UNEQUAL_MARKETS(fewest=min(sizes), most=max(sizes))
    if all(name.startswith("sorting:") for name in moments.names):
        yield before_search.ONLY_SORTING()
    if settings.standard_errors and not settings.skip and settings.replicates <= count:
        yield before_search.FEW_REPLICATES(
            replicates=settings.replicates, moments=count, enough=10 * count
        )


def search_warnings(
    outcome: str, start: Floats, fitted: SandwichDistribution, signs: Mapping[int, int]
) -> Iterator[CodedWarning]:
    """How the search ended."""
    space, values = fitted.space, fitted.values
    if outcome == "budget":
        yield search.OUT_OF_BUDGET()
    elif outcome in ("still improving", "out of evaluations"):
        yield search.NOT_CONVERGED(outcome=outcome)
    elif outcome == "noisy slopes":
        yield search.NOISY_SLOPES()
    elif outcome == "not finite":
        yield search.NOT_FINITE()
    if np.abs((values - start) * space.unit).max() < 1e-8:
        yield search.NEVER_MOVED()
    for k in np.flatnonzero(fitted.at_bound):
        name, value = space.names[k], values[k]
        if k in signs and abs(value) * space.own_unit[k] < 1e-4:
            yield search.WEAK_SIGN(form="binds", parameter=name, value=value)
        elif fitted.has_no_spread[k]:
            is_idiosyncratic = k in space.blocks.positions("idiosyncratic_sd")
            yield search.NO_SPREAD(parameter=name, value=value, is_idiosyncratic=is_idiosyncratic)
        else:
            yield AT_BOUND(parameter=name, value=value)


def scale_warnings(fitted: SandwichDistribution) -> Iterator[CodedWarning]:
    """Whether the levels of the utility coefficients mean anything."""
    space, inference = fitted.space, fitted.inference
    interval = inference.scale_interval if inference else None
    values = fitted.separation.remainder @ fitted.values
    if space.utility_scale(values) > 0.8 * space.scale_limit:
        yield standard_errors.WEAK_SCALE(form="at bound")
    elif interval and np.isinf(interval[1]):
        yield standard_errors.WEAK_SCALE(form="unbounded")
    elif interval and interval[1] > 1.5:
        yield standard_errors.WEAK_SCALE(form="weak", lower=interval[0], upper=interval[1])


def inference_warnings(
    fitted: SandwichDistribution, objective: float, signs: Mapping[int, int], is_refined: bool
) -> Iterator[CodedWarning]:
    """What the Jacobian and the replicates reveal. A refined estimate has tested its own gain."""
    inference = fitted.inference
    if inference is None:
        return
    table = fitted.tables()["parameters"]
    unidentified = table.name[(table.status == "not identified") & ~fitted.separation.involved]
    if len(unidentified):
        yield standard_errors.NOT_IDENTIFIED(parameters=listing(unidentified, 8))
    elif inference.sandwich.noise_share > 2 * TARGET_NOISE:
        yield standard_errors.NOISY_JACOBIAN(share=inference.sandwich.noise_share)
    restricted = table.iloc[list(signs)]
    weak = restricted.estimate.abs() < 2 * restricted.std_error
    if (weak & (restricted.status == "estimated")).all():
        yield search.WEAK_SIGN(form="weak", parameters=listing(restricted["name"]))
    if not is_refined and inference.remaining_gain > max(4.0, 0.05 * objective):
        yield search.COULD_FALL_FURTHER(fall=inference.remaining_gain)
    test = inference.overidentification
    if test.p_value < _MISFIT_LEVEL:
        yield standard_errors.MISFIT(
            statistic=test.value, degrees=test.df, p_value=p_value_phrase(test.p_value)
        )


def spread_warnings(fitted: SandwichDistribution) -> Iterator[CodedWarning]:
    """Where a taste's spread plus or minus two standard errors is no confidence interval."""
    space = fitted.space
    inside = space.is_sd & ~space.fixed & ~fitted.at_bound
    if fitted.inference is not None and fitted.inference.ridge is not None:
        inside &= ~space.blocks.flags("idiosyncratic_sd")  # its intervals follow the ridge
    weak = [space.names[k] for k in np.flatnonzero(inside) if fitted.is_near_zero(int(k))]
    if weak:
        yield standard_errors.SPREAD_NEAR_ZERO(parameters=listing(weak, 8))
