"""Common utility where the order of choice is observed, from the posterior of the effects."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtri

from medmatch_dist.arrays import Floats
from medmatch_dist.match.estimators.base import Estimator
from medmatch_dist.match.estimators.likelihood.choices import Choices, open_programs
from medmatch_dist.match.estimators.likelihood.laplace import Laplace
from medmatch_dist.match.estimators.likelihood.likelihood import Encoding
from medmatch_dist.match.estimators.likelihood.shared_quality import Scores
from medmatch_dist.match.inference.common_utility import ObservedPart, Prediction, Predictions
from medmatch_dist.match.inference.distribution import SavedDistribution
from medmatch_dist.match.inference.pooling import Pooling
from medmatch_dist.match.inference.shared_quality import SavedShares
from medmatch_dist.match.inference.spreads import decoded_sd
from medmatch_dist.match.model.market import Market
from medmatch_dist.result import Result
from medmatch_dist.runtime.pool import Cache, Pool, Task
from medmatch_dist.runtime.streams import stream

_QUANTILES = ndtri((np.arange(200) + 0.5) / 200)


def predict_by_posterior(
    estimator: Estimator,
    result: Result,
    pool: Pool,
    parts: Sequence[ObservedPart],
    on_progress: Callable[[int], None],
) -> Predictions:
    """The error is the posterior's own, and that of the parameters by the delta method."""
    design, encoding = estimator.design, Encoding.of(estimator.space)
    values = result.parameters["estimate"].to_numpy()
    point = encoding.point(values)
    saved = SavedDistribution.load(result.diagnostics, design.parameters)
    factor = np.reshape([] if saved is None else saved.factor, (-1, len(point)))
    spreads = decoded_sd(point[-1] + np.linalg.norm(factor[:, -1]) * _QUANTILES)
    mean_variance = float(np.mean(spreads[spreads > 0] ** 2)) if spreads.any() else 0.0
    arguments = *encoding.natural(point), mean_variance
    tasks = [
        Task(_posterior, market.name, slot, (*arguments, part.weights))
        for slot, (market, part) in enumerate(zip(design.markets, parts, strict=True))
    ]
    answers = pool.collect(("desirability", *arguments), tasks, on_progress)
    shares = SavedShares.load(result.diagnostics, design)
    if shares.shares.any():
        starts = [a[0, open_programs(m)] for a, m in zip(answers, design.markets, strict=True)]
        scores = Scores(design, pool, estimator.seed, starts, *encoding.natural(point))
        answers = _pooled(estimator, parts, answers, scores, shares)

    factor = factor * encoding.slopes(point)  # now of the coefficients and the effects' variance
    salary = np.zeros(len(factor)) if design.salary is None else factor[:, design.salary]
    markets = []
    for part, answer in zip(parts, answers, strict=True):
        observed, errors = values @ part.terms, factor @ (answer[2:] + part.terms[encoding.used])
        variance = answer[1] + np.sum(errors**2, axis=0)
        markets.append(Prediction(observed, observed + answer[0], variance, salary @ errors))
    coefficient = 0.0 if design.salary is None else values[design.salary]
    return Predictions(markets, "logit units", coefficient, float(salary @ salary))


def _pooled(
    estimator: Estimator,
    parts: Sequence[ObservedPart],
    answers: Sequence[Floats],
    scores: Scores,
    shares: SavedShares,
) -> list[Floats]:
    """Return the `answers` of `_posterior`, given what all the markets show of shared effects.

    Simulated scores say by what factor pooling changes each error's variance. Each of their data
    sets has its own draw of the shares, which are themselves uncertain.
    """
    markets = estimator.design.markets
    pooling = Pooling(markets, parts, shares.shares)
    used = np.hstack([p.is_bounded[m.capacity > 0] for m, p in zip(markets, parts, strict=True)])
    variances = 1 - scores.variance * scores.curvature[used]
    drawn = shares.draws(len(scores), stream(estimator.seed, "desirability shares"))

    def alone_and_true(at: Floats) -> list[Floats]:
        both = np.sqrt(scores.variance) * scores.simulated(at), scores.effects(at)
        return [pooling.centred(each[:, used]) for each in both]

    alone, true = alone_and_true(drawn)
    after = np.mean((pooling.means(alone, variances) - true) ** 2, axis=0)
    before = np.mean(np.subtract(*alone_and_true(0 * shares.shares)) ** 2, axis=0)
    rows = np.hstack([a[:, part.is_bounded] for a, part in zip(answers, parts, strict=True)])
    pooled = pooling.means(rows, variances)  # it is linear, and so serves for the slopes too
    pooled[1] = rows[1] * np.divide(after, before, out=np.ones(len(after)), where=before > 0)
    found = [answer.copy() for answer in answers]
    for answer, part, columns in zip(found, parts, pooling.columns, strict=True):
        answer[:, part.is_bounded] = pooled[:, columns]
    return found


def _posterior(
    market: Market,
    cache: Cache,
    coefficients: Floats,
    variance: float,
    mean_variance: float,
    weights: Floats,
) -> Floats:
    """Return `Laplace.posterior` as rows, with a column for each of the market's programs.

    A variance that is estimated near zero would make the effects look known. So the posterior's
    spread is taken at `mean_variance`, if that is larger. It is the mean over the part of the
    sampling distribution that is above zero.
    """
    choices, rows = Choices(market), np.zeros((len(coefficients) + 3, market.programs))
    if mean_variance == 0:
        return rows
    programs, start = choices.programs, np.zeros(len(choices.programs))
    weights = weights[programs]
    mean, spread, slopes = Laplace(choices, coefficients, variance, start).posterior(weights)
    if mean_variance > 1.05 * variance:
        spread = Laplace(choices, coefficients, mean_variance, start).posterior(weights)[1]
    rows[:, programs] = np.vstack([mean, spread, slopes.T])
    return rows
