"""Common utility under simulated moments, from a regression on simulated matches.

In a simulated match each program's unobservable is known. Regressing it on what can be seen of the
program, such as how strong its residents are and whether it filled, gives a rule that is then
applied to the observed match. A second regression, of the squared residuals, says how far off that
rule is likely to be for a program of that size and kind.

If programs share their quality, `inference/pooling.py` combines the markets' predictions. That is
done in the simulated data sets too, and the same two regressions then correct it and give its
error.

Each match is simulated at its own draw of the parameters. Utility is measured in standard
deviations of common utility, which stay finite when the scale of the coefficients is unbounded.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.match.estimators.base import Estimator
from medmatch_dist.match.inference.common_utility import ObservedPart, Prediction, Predictions
from medmatch_dist.match.inference.distribution import SavedDistribution
from medmatch_dist.match.inference.pooling import Pooling
from medmatch_dist.match.inference.shared_quality import SavedShares
from medmatch_dist.match.model.market import Market
from medmatch_dist.match.model.shards import Shard, draw_unobserved, simulate
from medmatch_dist.match.model.sharing import Sharing
from medmatch_dist.match.model.utilities import observed_human_capital
from medmatch_dist.result import Result
from medmatch_dist.runtime.pool import Cache, Pool, Task
from medmatch_dist.runtime.streams import stream

_DRAWS = 100  # of the parameters
_FEWEST_ROWS = 4000  # in a market's regression. A small market is matched several times for a draw
_MOST_REPEATS, _VARIANCE_STEPS = 10, 5
_POOLED_ROWS = 100_000  # in the regression over all markets

_Rule = Callable[[Floats], tuple[Floats, Floats]]


class _Runs(NamedTuple):
    """What is simulated.

    Attributes:
        points: The estimate, and then the draws of the parameters.
        sizes: At each point, the unobservable's standard deviation over that of common utility.
        salary_errors: The deviation of each draw's salary coefficient, in that unit.
        sharings: For each draw, its own draw of how programs share their quality.
    """

    points: Floats
    sizes: Floats
    salary_errors: Floats
    sharings: list[Sharing]
    seed: int


def predict_by_regression(
    estimator: Estimator,
    result: Result,
    pool: Pool,
    parts: Sequence[ObservedPart],
    on_progress: Callable[[int], None],
) -> Predictions:
    design, point = estimator.design, result.parameters["estimate"].to_numpy()
    draws = np.tile(point, (_DRAWS, 1))
    if saved := SavedDistribution.load(result.diagnostics, design.parameters):
        rng = stream(estimator.seed, "desirability parameters")
        draws = estimator.draws(saved, point, _DRAWS, rng)
    points = np.vstack([point, draws])
    seats = [market.capacity.sum() for market in design.markets]
    variances = [(points @ part.terms) ** 2 @ part.weights for part in parts]
    sizes = 1 / np.sqrt(1 + np.average(variances, axis=0, weights=seats))
    salary = np.zeros(len(points))
    if design.salary is not None:
        salary = sizes * points[:, design.position(design.salary)]
    errors = salary[1:] - salary[1:].mean()
    shared = SavedShares.load(result.diagnostics, design)
    drawn = shared.draws(_DRAWS, stream(estimator.seed, "desirability shares"))
    sharings = [design.quality_columns.sharing(each * shared.shares.any()) for each in drawn]
    runs = _Runs(points, sizes, errors, sharings, estimator.seed)

    def collect(task: Callable[..., Floats], *more: int) -> list[Floats]:
        tasks = [
            Task(task, market.name, slot, (part, runs, *more))
            for slot, (market, part) in enumerate(zip(design.markets, parts, strict=True))
        ]
        return pool.collect(("desirability", points, drawn), tasks, on_progress)

    if shared.shares.any():
        pooling = Pooling(design.markets, parts, shared.shares)
        count = int(np.clip(_POOLED_ROWS / pooling.columns[-1].stop, 5, _DRAWS))
        pooled = _pooled(pooling, collect(_for_pooling, count), count)
        answers = [_summary(part, runs, *each) for part, each in zip(parts, pooled, strict=True)]
    else:
        answers = collect(_predict)
    markets = [Prediction(*rows) for rows in answers]
    return Predictions(markets, "standard deviations", salary[0], float(np.mean(errors**2)))


def _predict(market: Market, cache: Cache, part: ObservedPart, runs: _Runs) -> Floats:
    """Return the rows of a `Prediction`."""
    return _summary(part, runs, *_in_one_market(market, part, runs, 0)[-2:])


def _for_pooling(
    market: Market, cache: Cache, part: ObservedPart, runs: _Runs, count: int
) -> Floats:
    return np.vstack(_in_one_market(market, part, runs, count)).astype(np.float32)


def _in_one_market(market: Market, part: ObservedPart, runs: _Runs, count: int) -> list[Floats]:
    """Return five arrays, each with a column for every program that has a weight.

    The first three are the unobservable, its prediction and that prediction's variance in `count`
    simulated data sets. The last two are the prediction and its variance for the observed match,
    at each of the points.
    """
    (points, sizes, _, sharings, seed), used = runs, part.is_bounded
    repeats = min(-(-_FEWEST_ROWS // (_DRAWS * int(used.sum()))), _MOST_REPEATS)
    draw = np.repeat(np.arange(1, len(points)), repeats)
    rng, matches, unobservables = stream(seed, "desirability", market.name), [], []
    for number, (point, sharing) in enumerate(zip(points[1:], sharings, strict=True)):
        shard = Shard(seed, "desirability", number, repeats, sharing)
        unobserved = shard.shared(market, draw_unobserved(market, rng, repeats))
        matches.append(simulate(market, point, unobserved))
        unobservables.append(unobserved.quality - (unobserved.quality @ part.weights)[:, None])

    outcomes = _outcomes(market, points[0], np.vstack([market.observed, *matches]))[..., used]
    simulated = outcomes[:, 1:]
    # The rule is not carried beyond the range of what was simulated.
    ends = (end(simulated, axis=(1, 2), keepdims=True) for end in (np.min, np.max))
    actual = np.clip(outcomes[:, :1], *ends)
    usual, observed = simulated.mean(axis=1, keepdims=True), sizes[:, None] * (points @ part.terms)
    known = _features(simulated, usual, observed[draw][:, used], sizes[draw], sizes)
    target = np.vstack(unobservables)[:, used]
    rule = _regress(known, target)
    # Only the first match at each point is part of a whole data set, as markets differ in repeats.
    linked = slice(0, count * repeats, repeats)
    wanted = _features(actual, usual, observed[:, used], sizes, sizes)
    return [target[linked], *rule(known[:, linked]), *rule(wanted)]


def _pooled(pooling: Pooling, answers: list[Floats], count: int) -> Iterator[tuple[Floats, Floats]]:
    """Yield each market's pooled predictions and variances, from the rows of `_for_pooling`."""
    ends = np.cumsum([count, count, count, _DRAWS + 1])
    target, alone, variances, actual, actual_variances = np.split(np.hstack(answers), ends)

    def features(alone: Floats, pooled: Floats, variances: Floats, rough: Floats) -> Floats:
        logs = np.log(np.maximum(np.broadcast_arrays(variances, rough), 1e-6))
        return np.array([np.ones(alone.shape), alone, pooled, alone**2, pooled**2, *logs])

    pooled = np.vstack([pooling.means(m[None], v) for m, v in zip(alone, variances, strict=True)])
    rough = np.array([pooling.rough_variances(each) for each in variances])
    rule = _regress(features(alone, pooled, variances, rough), target)
    pooled = pooling.means(actual, actual_variances[0])
    # With a small share the two variances are nearly equal, and the rule gives their difference a
    # large weight. So both must be taken at the same point, as they were when it was fitted.
    rough = np.array([pooling.rough_variances(each) for each in actual_variances])
    for own in pooling.columns:
        yield rule(features(*(each[:, own] for each in (actual, pooled, actual_variances, rough))))


def _summary(part: ObservedPart, runs: _Runs, mean: Floats, variance: Floats) -> Floats:
    """Return the rows of a `Prediction`, from the unobservable's prediction at each point."""
    used, sizes = part.is_bounded, runs.sizes[:, None]
    observed = sizes * (runs.points @ part.terms)
    means, variances = observed.copy(), np.zeros(observed.shape)
    means[:, used] += sizes * mean
    variances[:, used] = sizes**2 * variance
    means -= (means @ part.weights)[:, None]
    errors = means[1:] - means[0]
    total = np.mean(variances[1:] + errors**2, axis=0)
    return np.array([observed[0], means[0], total, runs.salary_errors @ errors / len(errors)])


def _outcomes(market: Market, point: Floats, matches: Ints) -> Floats:
    """Return (outcomes, matches, programs): what a match shows of each program.

    The first is its residents' mean index, shrunk to zero if they are few, and the second is the
    share of its seats that are empty.
    """
    cells = np.arange(len(matches))[:, None] * (market.programs + 1) + matches + 1

    def sums(values: Floats) -> Floats:
        weights = np.broadcast_to(values, matches.shape).ravel()
        totals = np.bincount(cells.ravel(), weights, len(matches) * (market.programs + 1))
        return totals.reshape(len(matches), -1)[:, 1:].astype(float)

    index = observed_human_capital(market, point)
    index = (index - index.mean()) / (index.std() or 1.0)
    count, total = sums(np.ones(1)), sums(index)
    mean, empty = total / (count + 1), 1 - count / np.maximum(market.capacity, 1)
    outcomes = [mean, empty, total / (count + 8), mean**2, mean * empty, 1.0 * (empty > 0)]
    outcomes += [1.0 * (count == 0), np.log1p(count)]
    if len(located := market.layout.located_terms):
        # Residents who live near a program may have chosen it for that reason alone.
        coefficients, residents = market.layout.split(point).utility, np.arange(market.residents)
        near = np.zeros(matches.shape)
        for term in located:
            near += coefficients[term] * market.term_value(term, residents, matches)
        outcomes.append(sums(near - near[matches >= 0].mean()) / (count + 1))
    return np.array(outcomes)


def _features(
    outcomes: Floats, usual: Floats, observed: Floats, size: Floats, all_sizes: Floats
) -> Floats:
    """Return (features, matches, programs).

    `usual` holds each program's mean outcomes over the simulations, against which its own are
    read. How much a match reveals depends on the unobservable's `size`, so the main features also
    enter multiplied by it.
    """
    main = [np.ones(observed.shape), observed, *outcomes[:3], *usual[:3]]
    features = [*main, observed**2, observed * outcomes[1], *outcomes[3:], *usual[3:]]
    if np.ptp(all_sizes) > 1e-6:
        deviation = np.sqrt(size[:, None]) - np.sqrt(all_sizes).mean()
        features += [deviation * feature for feature in main]
    return np.array(np.broadcast_arrays(*features))


def _regress(known: Floats, target: Floats) -> _Rule:
    """Return the rule that gives the mean and the variance of the target, from its features.

    The mean is by least squares. The log of the variance is linear in the same features, and is
    fitted to the squared residuals by Fisher scoring, as in a gamma regression.
    """
    known, target = known.reshape(len(known), -1), target.ravel()
    gram = known @ known.T
    sizes = np.sqrt(np.diag(gram)) + (np.diag(gram) == 0)
    scale = np.outer(sizes, sizes)
    inverse = np.linalg.pinv(gram / scale, rtol=1e-10, hermitian=True) / scale
    coefficients = inverse @ (known @ target)
    squares = (target - coefficients @ known) ** 2
    logs, in_logs = np.full(len(target), -np.inf), np.zeros(len(known))
    if squares.any():  # they are all zero in a market of one program
        logs[:] = np.log(squares.mean())
        for _ in range(_VARIANCE_STEPS):
            in_logs = inverse @ (known @ (logs + np.minimum(squares / np.exp(logs), 20.0) - 1))
            logs = in_logs @ known
    ends = logs.min(), logs.max()

    def rule(wanted: Floats) -> tuple[Floats, Floats]:
        mean, log_variance = np.tensordot([coefficients, in_logs], wanted, 1)
        return mean, np.exp(np.clip(log_variance, *ends))

    return rule
