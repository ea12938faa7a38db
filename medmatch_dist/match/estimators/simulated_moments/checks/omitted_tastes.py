"""Testing an estimate without idiosyncratic tastes for whether the data have them.

A model without them fits the paper's moments almost as well as the true one, by shrinking every
resident-by-program term. The overidentification test therefore rarely notices. This test looks in
the one direction that matters, with the choice moments that the estimate did not use:

1. Give the tastes a moderate spread, and fit everything else so that the moments of the estimation
   stay as they were. The choice moments then move, which shows what the tastes would look like.
2. Find the combination of all the moments that best detects that move, and that no error in the
   estimate can change. This is Neyman's C(alpha) test.
3. Compare the observed value of that combination with its values in simulated data sets.

Step 1 affects only the test's power. Its size rests on steps 2 and 3.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from medmatch_dist.arrays import Floats
from medmatch_dist.match.data.design import Design
from medmatch_dist.match.estimators.base import Estimator
from medmatch_dist.match.estimators.simulated_moments.search.recipes import descent_options
from medmatch_dist.match.estimators.simulated_moments.slopes.jacobian import inference_coordinates
from medmatch_dist.match.estimators.simulated_moments.variance.replicates import redrawn_moments
from medmatch_dist.match.inference.distribution import SamplingDistribution
from medmatch_dist.match.model.layout import Layout
from medmatch_dist.match.model.market import Market
from medmatch_dist.match.model.shards import draw_unobserved, simulate
from medmatch_dist.match.model.unobservables import GUMBEL_TASTES
from medmatch_dist.match.moments.choices import choice_moments
from medmatch_dist.match.moments.selection import MomentSet, observed_moments
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.match.moments.sums import total_moments
from medmatch_dist.optimize.gauss_newton import gauss_newton
from medmatch_dist.optimize.slopes import (
    Slopes,
    choose_steps,
    fewest_pairs,
    paired_points,
    usual_signal,
)
from medmatch_dist.runtime.streams import stream
from medmatch_dist.stats.dependence import dependent_columns
from medmatch_dist.stats.weighting import whitener

LEVEL = 0.005  # a p-value below this raises the warning
ALTERNATIVE = 0.3  # the spread of the tastes in step 1, over that of the rest of utility
_FIT_DRAWS, _FIT_ITERATIONS = 4, 3
_PAIRS = 0, 0, 128  # in the rounds of slopes, each of which chooses the steps of the next
_MOVE_DRAWS = 100
_REPLICATES_PER_MOMENT = 7


class TasteTest(NamedTuple):
    """The result, which is NaN if no choice moment varies. Tastes make `statistic` large."""

    statistic: float
    p_value: float
    alternative_sd: float = ALTERNATIVE


def tested_markets(design: Design) -> list[Market]:
    """Return the markets with the tastes added, under other names. None if the model has them."""
    if "idiosyncratic_sd" in design.layout.blocks:
        return []
    layout = _with_tastes(design)
    # No user's market has a null character in its name.
    return [replace(m, name=f"{m.name}\0with the shock", layout=layout) for m in design.markets]


def warm_up(design: Design, point: Floats) -> None:
    """Compile the kernels that the test needs. `point` is any vector of the model's parameters."""
    for market in tested_markets(design)[:1]:
        unobserved = draw_unobserved(market, np.random.default_rng(0), 1)
        total_moments(
            market, simulate(market, _with_spread(design, point[None], 1.0)[0], unobserved)
        )


def taste_test_draws(free: int) -> int:
    """A forecast of the cost of `taste_test`, in draws of every market."""
    pairs = sum(max(each, fewest_pairs(free)) for each in (*_PAIRS, *[0] * _FIT_ITERATIONS))
    return 2 * pairs + 5 * _FIT_DRAWS * _FIT_ITERATIONS + 2 * _MOVE_DRAWS


def simulator_for_test(simulator: Simulator, design: Design) -> Simulator:
    """Return a simulator of `tested_markets`, with the choice moments after the estimate's own."""
    markets, own = tested_markets(design), simulator.moments
    wider = list(choice_moments(replace(design, layout=markets[0].layout)))
    observed = observed_moments(own.market_weights, markets)
    unused = [
        (position, moment.name)
        for position, (moment, before) in enumerate(
            zip(wider, choice_moments(design), strict=True), len(observed) - len(wider)
        )
        if moment.is_used and not before.is_used
    ]
    index = np.append(own.index, [position for position, _ in unused])
    names = [*own.names, *(name for _, name in unused)]
    # The weights ignore the choice moments, so its residuals are those of the estimation.
    weights = np.pad(own.whitener, ((0, 0), (0, len(unused))))
    moments = MomentSet(names, index, own.market_weights, observed[index], weights, {})
    return simulator.of(markets, moments)


def data_sets_for_test(estimator: Estimator, simulator: Simulator, values: Floats) -> Floats:
    """Return all the moments of data sets simulated at the estimate, for `taste_test`.

    `simulator` is from `simulator_for_test`. The first columns serve the standard errors too.
    """
    design, moments = estimator.design, len(simulator.moments.names)
    count = max(estimator.sections.estimate.replicates, _REPLICATES_PER_MOMENT * moments)
    estimate = _with_spread(design, values[None], 0.0)[0]
    return redrawn_moments(simulator, design.first_stage, estimate, count, "redrawn")


def taste_test(
    estimator: Estimator, simulator: Simulator, fitted: SamplingDistribution, data_sets: Floats
) -> TasteTest:
    """Test the estimate. `simulator` is from `simulator_for_test`."""
    design, moments = estimator.design, simulator.moments
    space, values, separation = fitted.space, fitted.values, fitted.separation
    coordinates = inference_coordinates(space.unrestricted(), values, separation)

    def parameters(points: Floats, spread: float) -> Floats:
        own = coordinates.parameters(points)
        sizes = np.array([space.utility_scale(separation.remainder @ each) for each in own])
        return _with_spread(design, own, spread * sizes)

    def means(points: Floats, spread: float, draws: int, purpose: str) -> Floats:
        return simulator.means(parameters(points, spread), draws, purpose)

    def differences(ahead: Floats, behind: Floats, spread: float) -> Floats:
        return simulator.differences(parameters(ahead, spread), parameters(behind, spread), "test")

    geometry, rng = coordinates.geometry, stream(simulator.seed, "test signs")
    origin, information = geometry.box.clip(coordinates.origin), None
    for pairs in _PAIRS:
        steps = choose_steps(geometry, information, usual_signal(len(moments.whitener)))
        ahead, behind = paired_points(origin, steps, geometry.box, pairs, rng)
        changes = differences(ahead, behind, 0.0)
        whitened = Slopes.regressed(ahead - behind, changes @ moments.whitener.T)
        information = whitened.information
    jacobian = Slopes.regressed(ahead - behind, changes).jacobian

    without = means(origin[None], 0.0, _MOVE_DRAWS, "test move")[0]

    def gaps(points: Floats) -> Floats:
        return (means(points, ALTERNATIVE, _FIT_DRAWS, "test fit") - without) @ moments.whitener.T

    def gap_differences(ahead: Floats, behind: Floats) -> Floats:
        return differences(ahead, behind, ALTERNATIVE) @ moments.whitener.T

    options = descent_options(_FIT_ITERATIONS, _FIT_DRAWS)
    closest, _ = gauss_newton(gaps, gap_differences, origin, geometry, options, rng, whitened)
    move = means(closest.point[None], ALTERNATIVE, _MOVE_DRAWS, "test move")[0] - without

    return directed_test(moments.observed, data_sets, jacobian, move, len(moments.whitener))


def directed_test(
    observed: Floats, data_sets: Floats, jacobian: Floats, move: Floats, used: int
) -> TasteTest:
    """Test whether the `observed` moments lie further along `move` than simulated ones do.

    Any direction in the columns of `jacobian` is ignored. The first `used` moments are those of the
    estimation. Counts of programs can be far from normal, so the p-value is the larger of the
    normal one and the share of `data_sets` that lie at least as far along.
    """
    centre = data_sets.mean(axis=0)
    deviations = data_sets - centre
    varies = deviations.std(axis=0) > 1e-10 * np.maximum(np.abs(centre), np.abs(move))
    kept = np.delete(np.arange(len(move)), list(dependent_columns(deviations * varies, 1e-6)))
    if not (kept >= used).any():
        return TasteTest(np.nan, np.nan)
    whiten = whitener(data_sets[:, kept])
    slopes, target = whiten @ jacobian[kept], whiten @ move[kept]
    direction = target - slopes @ np.linalg.lstsq(slopes, target)[0]
    if not np.linalg.norm(direction) > 1e-6 * np.linalg.norm(target):
        return TasteTest(np.nan, np.nan)
    # The weights were fitted to these data sets, so a new one spreads further along them.
    count = len(data_sets)
    weights = direction @ whiten / np.linalg.norm(direction)
    statistic = weights @ (observed - centre)[kept] * (1 - len(kept) / count)
    beyond = np.mean(deviations[:, kept] @ weights >= statistic)
    return TasteTest(float(statistic), float(max(ndtr(-statistic), beyond)))


def _with_spread(design: Design, points: Floats, spread: Floats | float) -> Floats:
    """Insert the tastes' spread into each row of the model's own parameters."""
    return _with_tastes(design).blocks.extended(points, "idiosyncratic_sd", spread)


def _with_tastes(design: Design) -> Layout:
    unobservables = design.layout.unobservables._replace(tastes=GUMBEL_TASTES)
    return replace(design.layout, unobservables=unobservables)
