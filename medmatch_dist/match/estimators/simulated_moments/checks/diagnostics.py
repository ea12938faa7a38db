"""Reasons to doubt an estimate, in plain words and with what to do."""

from collections.abc import Iterator, Mapping

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.errors import listing
from medmatch_dist.match.data.design import Design
from medmatch_dist.match.estimators.simulated_moments.slopes.jacobian import TARGET_NOISE
from medmatch_dist.match.estimators.simulated_moments.variance.distribution import (
    SandwichDistribution,
)
from medmatch_dist.match.inference.distribution import BOUND_ADVICE
from medmatch_dist.match.model.parameters import IDIOSYNCRATIC
from medmatch_dist.match.moments.selection import MomentSet
from medmatch_dist.match.spec import Estimate, Moments
from medmatch_dist.stats.p_values import p_value_phrase
from medmatch_dist.stats.sandwich import UNUSABLE_NOISE

_PROGRAMS_PER_MOMENT = 5
_MISFIT_LEVEL = 0.001


def design_warnings(design: Design, moments: MomentSet, settings: Moments) -> Iterator[str]:
    """What can be seen before estimating."""
    programs = sum(int((market.capacity > 0).sum()) for market in design.markets)
    if programs < _PROGRAMS_PER_MOMENT * len(moments.names):
        yield (
            f"There are only {programs} programs for {len(moments.names)} moments, so the weight "
            "matrix is noisy and can bias the estimates. Select fewer moments under [moments]."
        )
    sizes = [market.residents for market in design.markets]
    if settings.market_weights == "equal" and max(sizes) > 5 * min(sizes):
        yield (
            f"Markets have from {min(sizes)} to {max(sizes)} residents but count equally, so the "
            'small ones add much noise. Consider moments.market_weights = "residents".'
        )
    if all(name.startswith("sorting:") for name in moments.names):
        yield (
            "Only sorting moments are in use, and they barely separate the two sides' "
            "preferences. Add the within or peer family under [moments]."
        )


def replicate_warnings(moments: MomentSet, settings: Estimate) -> Iterator[str]:
    """Whether the bootstrap has too few replicates to give the moments' variance full rank."""
    count = len(moments.names)
    if settings.standard_errors and not settings.skip and settings.replicates <= count:
        yield (
            f"estimate.replicates is {settings.replicates} for {count} moments, so their estimated "
            "variance is singular. The standard errors are noisy, and the test of fit is absent or "
            f"unreliable. Raise it to {10 * count} or more."
        )


def search_warnings(
    outcome: str, start: Floats, fitted: SandwichDistribution, signs: Mapping[int, int]
) -> Iterator[str]:
    """How the search ended."""
    space, values = fitted.space, fitted.values
    if outcome == "budget":
        yield (
            "The search was cut short by its budget, so this may not be the minimum. "
            "Raise or remove estimate.budget."
        )
    if outcome == "still improving":
        yield (
            "The search was still improving after its last restart. Run again with these "
            "estimates under [estimate.start]."
        )
    if outcome == "out of evaluations":
        yield (
            "The search used up its evaluations before it met its test of convergence, so this "
            "may not be the minimum. Run again with these estimates under [estimate.start]."
        )
    if outcome == "not finite":
        yield (
            "The objective had no finite value where the search ended, so these are not estimates. "
            "Check the data, the starts and the bounds for extreme values."
        )
    if np.abs((values - start) * space.unit).max() < 1e-8:
        yield (
            "The search never moved: these are the starting values. Unless they came from a "
            "finished search, allow a larger budget or try other starts."
        )
    for k in np.flatnonzero(space.at_bound(values)):
        advice = BOUND_ADVICE
        if k in signs and abs(values[k]) * space.own_unit[k] < 1e-4:
            advice = (
                "This is the sign restriction, so all signs may be reversed. Set spec.positive to "
                "a term that clearly raises human capital, or spec.negative to one that lowers it."
            )
        elif space.is_sd[k] and space.lower[k] == 0 and values[k] < space.upper[k] / 2:
            advice = "The data show no spread in this taste, and no normal interval applies."
            if space.names[k] == IDIOSYNCRATIC:
                advice = "The data show no such tastes. The intervals allow for small ones."
        yield f"{space.names[k]} ended at its bound ({values[k]:.4g}). {advice}"


def scale_warnings(fitted: SandwichDistribution) -> Iterator[str]:
    """Whether the levels of the utility coefficients mean anything."""
    space, inference = fitted.space, fitted.inference
    interval = inference.scale_interval if inference else None
    advice = "Report their ratios, and the human-capital parameters, which do not depend on it."
    values = fitted.separation.remainder @ fitted.values
    if space.utility_scale(values) > 0.8 * space.scale_limit:
        yield (
            "The scale of utility is unbounded: the search took the program unobservable down to "
            f"its bound, so the levels of the utility coefficients are arbitrary. {advice}"
        )
    elif interval and np.isinf(interval[1]):
        yield (
            "The scale of utility is unbounded: the data cannot rule out that all the utility "
            f"coefficients are any number of times larger. {advice}"
        )
    elif interval and interval[1] > 1.5:
        yield (
            "The scale of utility is weakly identified: all the utility coefficients could be "
            f"{interval[0]:.2f} to {interval[1]:.2f} times as large (95%), and their standard "
            f"errors hide that asymmetry. {advice}"
        )


def inference_warnings(
    fitted: SandwichDistribution, objective: float, signs: Mapping[int, int]
) -> Iterator[str]:
    """What the Jacobian and the replicates reveal."""
    inference = fitted.inference
    if inference is None:
        return
    table = fitted.tables()["parameters"]
    unidentified = table.name[(table.status == "not identified") & ~fitted.separation.involved]
    if len(unidentified):
        yield (
            f"No standard error is given for {listing(unidentified, 8)}: along some combination "
            "of them the moments move no more than simulation noise, so these estimates are "
            "arbitrary. Fix one, drop a term or add moments."
        )
    elif inference.sandwich.noise_share > 2 * TARGET_NOISE:
        shortfall = 1 - np.sqrt(1 - min(inference.sandwich.noise_share, UNUSABLE_NOISE))
        yield (
            f"Simulation noise in the Jacobian may make standard errors up to {shortfall:.0%} too "
            "small. Some parameter is weakly identified: simplify the model or add moments."
        )
    restricted = table.iloc[list(signs)]
    weak = restricted.estimate.abs() < 2 * restricted.std_error
    if (weak & (restricted.status == "estimated")).all():
        yield (
            f"The sign restriction rests on {listing(restricted['name'])}, which is not clearly "
            "away from zero, so all signs may be reversed. Set spec.positive or spec.negative to a "
            "stronger term."
        )
    if inference.remaining_gain > max(4.0, 0.05 * objective):
        yield (
            f"The Jacobian suggests that the objective could fall by another "
            f"{inference.remaining_gain:.3g}. Run again from these estimates, or with more draws."
        )
    test = inference.overidentification
    if test.p_value < _MISFIT_LEVEL:
        yield (
            f"The model does not fit: the overidentification statistic is {test.value:.4g} on "
            f"{test.df} degrees of freedom ({p_value_phrase(test.p_value)}). The standard errors "
            "assume a correct model. The table of moments shows what is missed."
        )


def spread_warnings(fitted: SandwichDistribution) -> Iterator[str]:
    """Where a taste's spread plus or minus two standard errors is no confidence interval."""
    space, values = fitted.space, fitted.values
    inside = space.is_sd & ~space.fixed & ~space.at_bound(values)
    if fitted.inference is not None and fitted.inference.ridge is not None:
        inside[space.names.index(IDIOSYNCRATIC)] = False  # its intervals follow the ridge
    weak = [space.names[k] for k in np.flatnonzero(inside) if fitted.is_near_zero(int(k))]
    if weak:
        yield (
            f"Within three standard errors of zero: {listing(weak, 8)}. The objective is lopsided "
            "there, and the true spread can be much larger than the standard error suggests, along "
            "with the resident-by-program terms. Fix it at larger values and compare objectives."
        )
