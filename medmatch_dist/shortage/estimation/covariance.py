"""Covariances from the Hessian, robust and clustered, with the error of any first stage."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.shortage.data.sample import Sample
from medmatch_dist.shortage.data.wages import (
    first_stage_coefficients,
    first_stage_outcomes,
    second_stage,
)
from medmatch_dist.shortage.estimation.search import free_coordinates
from medmatch_dist.shortage.likelihood.log_likelihood import Likelihood
from medmatch_dist.shortage.model import EstimationSetup
from medmatch_dist.stats.clusters import group_sums
from medmatch_dist.stats.few_clusters import (
    Information,
    clustered_variance,
    least_squares_information,
)

_STEP = 1e-5  # of central differences in the likelihood's coordinates


def likelihood_covariances(
    setup: EstimationSetup, likelihood: Likelihood, point: Floats
) -> dict[str, Floats]:
    """By method, the covariance of the parameters followed by any first stage's coefficients.

    The estimates set the sums of the markets' scores to zero. Their covariance is
    ``effect @ variance @ effect.T``, where `effect` is their response to those sums, and `variance`
    is the variance of the sums if the model is right. A first stage's moments are stacked with the
    scores, which gives Murphy and Topel's correction. A correlation that is at its bound is held
    there, and so has no variance.
    """
    variance, scores = likelihood.negative_hessian(point), likelihood.scores(point)
    free = free_coordinates(likelihood, point)
    own = likelihood.curvature(point).without_negative_part().of_groups
    parts: list[Information] = [lambda markets: own(markets) * np.outer(free, free)]
    inverse = np.zeros_like(variance)
    inverse[np.ix_(free, free)] = np.linalg.inv(variance[np.ix_(free, free)])
    effect = _parameter_jacobian(likelihood, point) @ inverse
    if setup.sample.spec.first_stage:
        first = _first_stage_moments(setup.sample, likelihood, point)
        cross = scores.T @ first.moments
        if setup.sample.control is not None:
            # The likelihood is then conditional on the wage, so its scores are uncorrelated with
            # any function of the wage.
            cross = np.zeros_like(cross)
        variance = np.block([[variance, cross], [cross.T, first.moments.T @ first.moments]])
        zeros = np.zeros((len(first.effect_on_coefficients), len(point)))
        effect = np.block(
            [[effect, effect @ first.effect_on_score], [zeros, first.effect_on_coefficients]]
        )
        scores = np.hstack([scores, first.moments])
        parts += first.information
    return covariances_by_method(effect, variance, scores, _block_diagonal(parts), setup.clusters)


def covariances_by_method(
    effect: Floats, variance: Floats, scores: Floats, information: Information, clusters: Ints
) -> dict[str, Floats]:
    """`effect` is the estimate's response to the sum of the `scores`, which has a row by market.

    `variance` is that of the sum if the model is right.
    """
    total = information(np.arange(len(scores))[None])[0]
    by_method = {
        "hessian": variance,
        "robust": scores.T @ scores,
        "cluster": clustered_variance(scores, clusters, information, total),
    }
    return {method: effect @ each @ effect.T for method, each in by_method.items()}


def _block_diagonal(parts: list[Information]) -> Information:
    def information(markets: Ints) -> Floats:
        blocks = [part(markets) for part in parts]
        ends = np.cumsum([0, *(block.shape[1] for block in blocks)])
        matrices = np.zeros((len(markets), ends[-1], ends[-1]))
        for block, start, stop in zip(blocks, ends, ends[1:], strict=False):
            matrices[:, start:stop, start:stop] = block
        return matrices

    return information


def overdispersion(likelihood: Likelihood, point: Floats, clusters: Ints) -> float:
    """The mean ratio of clustered variances to the Hessian's, which is near 1 if the model holds.

    Differences in the log likelihood overstate the evidence by about this factor.
    """
    sums = group_sums(likelihood.scores(point), clusters)
    free = np.ix_(*[free_coordinates(likelihood, point)] * 2)
    ratios = np.linalg.solve(likelihood.negative_hessian(point)[free], (sums.T @ sums)[free])
    return float(np.trace(ratios) / len(ratios))


def _parameter_jacobian(likelihood: Likelihood, point: Floats) -> Floats:
    """The derivatives of the parameters in the coordinates: (parameters, coordinates)."""
    differences = [
        likelihood.parameters(point + step).vector - likelihood.parameters(point - step).vector
        for step in _STEP * np.eye(len(point))
    ]
    return np.array(differences).T / (2 * _STEP)


class _FirstStageMoments(NamedTuple):
    """The first stage's estimating equations.

    Attributes:
        moments: Each market's residuals times orthonormal instruments: (markets, moments).
        effect_on_coefficients: The derivatives of the first stage's coefficients in the sums of
            those moments.
        effect_on_score: The derivatives of the likelihood's gradient in the same sums.
        information: That of each regression.
    """

    moments: Floats
    effect_on_coefficients: Floats
    effect_on_score: Floats
    information: list[Information]


def _first_stage_moments(
    sample: Sample, likelihood: Likelihood, point: Floats
) -> _FirstStageMoments:
    basis, triangle = np.linalg.qr(sample.instruments.values)
    outcomes = first_stage_outcomes(sample).values()
    residuals = [values - basis @ (basis.T @ values) for values in outcomes]
    effect_on_coefficients = block_diag(*[np.linalg.inv(triangle)] * len(residuals))
    coefficients, parameters = first_stage_coefficients(sample), likelihood.parameters(point)
    nearby = [
        (likelihood.parameters(point + step), likelihood.parameters(point - step))
        for step in _STEP * np.eye(len(point))
    ]

    def gradient_after(change: Floats) -> Floats:
        """The gradient at the same parameters, after a change of the first stage's coefficients.

        The changed terms have other coordinates, so it is converted to those of `likelihood`.
        """
        other = Likelihood(second_stage(sample, coefficients + change))
        conversion = np.array([other.point(high) - other.point(low) for high, low in nearby])
        return conversion @ other.value_and_gradient(other.point(parameters))[1] / (2 * _STEP)

    steps = np.repeat([1e-2 * each.std() or 1.0 for each in residuals], len(triangle))
    effect_on_score = [
        (gradient_after(step * direction) - gradient_after(-step * direction)) / (2 * step)
        for step, direction in zip(steps, effect_on_coefficients.T, strict=True)
    ]
    moments = np.hstack([basis * each[:, None] for each in residuals])
    information = [least_squares_information(basis, each.var()) for each in residuals]
    return _FirstStageMoments(
        moments, effect_on_coefficients, np.array(effect_on_score).T, information
    )
