"""Common utility under simulated moments, from a regression on simulated matches.

In a simulated match each program's unobservable is known. Regressing it on what can be seen of the
program, such as how strong its residents are and whether it filled, gives a rule that is then
applied to the observed match. A second regression, of the squared residuals, says how far off that
rule is likely to be for a program of that size and kind.

Each match is simulated at its own draw of the parameters. Utility is measured in standard
deviations of common utility, which stay finite when the scale of the coefficients is unbounded.
"""

from collections.abc import Callable, Sequence

import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.match.estimators.base import Estimator
from medmatch_dist.match.inference.common_utility import ObservedPart, Prediction, Predictions
from medmatch_dist.match.inference.distribution import SavedDistribution
from medmatch_dist.match.model.market import Market
from medmatch_dist.match.model.shards import draw_unobserved, simulate
from medmatch_dist.match.model.utilities import observed_human_capital
from medmatch_dist.result import Result
from medmatch_dist.runtime.pool import Cache, Pool, Task
from medmatch_dist.runtime.streams import stream

_DRAWS = 100  # of the parameters
_FEWEST_ROWS = 4000  # in a market's regression. A small market is matched several times for a draw
_MOST_REPEATS, _VARIANCE_STEPS = 10, 5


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
    # The unobservable's standard deviation, in standard deviations of common utility.
    shares = 1 / np.sqrt(1 + np.average(variances, axis=0, weights=seats))
    salary = np.zeros(len(points))
    if design.salary is not None:
        salary = shares * points[:, design.position(design.salary)]
    errors = salary[1:] - salary[1:].mean()
    tasks = [
        Task(_predict, market.name, slot, (part, points, shares, errors, estimator.seed))
        for slot, (market, part) in enumerate(zip(design.markets, parts, strict=True))
    ]
    markets = [
        Prediction(*rows) for rows in pool.collect(("desirability", points), tasks, on_progress)
    ]
    return Predictions(markets, "standard deviations", salary[0], float(np.mean(errors**2)))


def _predict(
    market: Market,
    cache: Cache,
    part: ObservedPart,
    points: Floats,
    shares: Floats,
    salary_errors: Floats,
    seed: int,
) -> Floats:
    """Return the rows of a `Prediction`. The first of the `points` is the estimate."""
    used = part.is_bounded
    repeats = min(-(-_FEWEST_ROWS // (_DRAWS * int(used.sum()))), _MOST_REPEATS)
    draw = np.repeat(np.arange(1, len(points)), repeats)
    rng, matches, unobservables = stream(seed, "desirability", market.name), [], []
    for point in points[1:]:
        unobserved = draw_unobserved(market, rng, repeats)
        matches.append(simulate(market, point, unobserved))
        unobservables.append(unobserved.quality - (unobserved.quality @ part.weights)[:, None])

    outcomes = _outcomes(market, points[0], np.vstack([market.observed, *matches]))[..., used]
    simulated = outcomes[:, 1:]
    # The rule is not carried beyond the range of what was simulated.
    ends = (end(simulated, axis=(1, 2), keepdims=True) for end in (np.min, np.max))
    actual = np.clip(outcomes[:, :1], *ends)
    usual, observed = simulated.mean(axis=1, keepdims=True), shares[:, None] * (points @ part.terms)
    known = _features(simulated, usual, observed[draw][:, used], shares[draw], shares)
    wanted = _features(actual, usual, observed[:, used], shares, shares)
    mean, variance = _regress(known, np.vstack(unobservables)[:, used].ravel(), wanted)

    means, variances = observed.copy(), np.zeros(observed.shape)
    means[:, used] += shares[:, None] * mean.reshape(len(points), -1)
    variances[:, used] = shares[:, None] ** 2 * variance.reshape(len(points), -1)
    means -= (means @ part.weights)[:, None]
    errors = means[1:] - means[0]
    total = np.mean(variances[1:] + errors**2, axis=0)
    return np.array([observed[0], means[0], total, salary_errors @ errors / len(errors)])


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
    outcomes: Floats, usual: Floats, observed: Floats, share: Floats, all_shares: Floats
) -> Floats:
    """Return (features, matches * programs).

    `usual` holds each program's mean outcomes over the simulations, against which its own are
    read. How much a match reveals depends on the unobservable's `share`, so the main features also
    enter multiplied by it.
    """
    main = [np.ones(observed.shape), observed, *outcomes[:3], *usual[:3]]
    features = [*main, observed**2, observed * outcomes[1], *outcomes[3:], *usual[3:]]
    if np.ptp(all_shares) > 1e-6:
        deviation = np.sqrt(share[:, None]) - np.sqrt(all_shares).mean()
        features += [deviation * feature for feature in main]
    return np.array(np.broadcast_arrays(*features)).reshape(len(features), -1)


def _regress(known: Floats, target: Floats, wanted: Floats) -> tuple[Floats, Floats]:
    """Return the mean and the variance of the target at the `wanted` features.

    The mean is by least squares. The log of the variance is linear in the same features, and is
    fitted to the squared residuals by Fisher scoring, as in a gamma regression.
    """
    gram = known @ known.T
    sizes = np.sqrt(np.diag(gram)) + (np.diag(gram) == 0)
    scale = np.outer(sizes, sizes)
    inverse = np.linalg.pinv(gram / scale, rtol=1e-10, hermitian=True) / scale
    coefficients = inverse @ (known @ target)
    squares = (target - coefficients @ known) ** 2
    if not squares.any():  # a market of one program
        return coefficients @ wanted, np.zeros(wanted.shape[1])
    logs = np.full(len(target), np.log(squares.mean()))
    for _ in range(_VARIANCE_STEPS):
        in_logs = inverse @ (known @ (logs + np.minimum(squares / np.exp(logs), 20.0) - 1))
        logs = in_logs @ known
    return coefficients @ wanted, np.exp(np.clip(in_logs @ wanted, logs.min(), logs.max()))
