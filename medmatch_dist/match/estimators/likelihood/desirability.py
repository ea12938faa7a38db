"""Common utility where the order of choice is observed, from the posterior of the effects."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtri

from medmatch_dist.arrays import Floats
from medmatch_dist.match.estimators.base import Estimator
from medmatch_dist.match.estimators.likelihood.choices import Choices
from medmatch_dist.match.estimators.likelihood.laplace import Laplace
from medmatch_dist.match.estimators.likelihood.likelihood import Encoding
from medmatch_dist.match.inference.common_utility import ObservedPart, Prediction, Predictions
from medmatch_dist.match.inference.distribution import SavedDistribution
from medmatch_dist.match.inference.spreads import decoded_sd
from medmatch_dist.match.model.market import Market
from medmatch_dist.result import Result
from medmatch_dist.runtime.pool import Cache, Pool, Task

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

    factor = factor * encoding.slopes(point)  # now of the coefficients and the effects' variance
    salary = np.zeros(len(factor)) if design.salary is None else factor[:, design.salary]
    markets = []
    for part, answer in zip(parts, answers, strict=True):
        observed, errors = values @ part.terms, factor @ (answer[2:] + part.terms[encoding.used])
        variance = answer[1] + np.sum(errors**2, axis=0)
        markets.append(Prediction(observed, observed + answer[0], variance, salary @ errors))
    coefficient = 0.0 if design.salary is None else values[design.salary]
    return Predictions(markets, "logit units", coefficient, float(salary @ salary))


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
