"""Covariances from the Hessian, robust and clustered, with the error of any first stage."""

import numpy as np
from scipy.linalg import block_diag

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.shortage.data.sample import Sample
from medmatch_dist.shortage.data.wages import (
    Linear,
    first_stage_coefficients,
    first_stage_outcomes,
    second_stage,
)
from medmatch_dist.shortage.likelihood.log_likelihood import Likelihood
from medmatch_dist.shortage.model import Study
from medmatch_dist.stats.clusters import cluster_covariance, group_sums

_STEP = 1e-5


def likelihood_covariances(
    study: Study, likelihood: Likelihood, point: Floats
) -> dict[str, Floats]:
    """Of the parameters, followed by the coefficients of any first stage.

    The two stages' estimating equations are stacked, which gives Murphy and Topel's correction.
    `effect` is the response of the estimates to the sums of those equations, and `variance` is the
    variance of the sums if the model is right.
    """
    variance, scores = likelihood.curvature(point), likelihood.scores(point)
    effect = _slopes(likelihood, point) @ np.linalg.inv(variance)
    if study.sample.spec.first_stage:
        moments, to_coefficients, to_score = _first_stage(study.sample, likelihood, point)
        shared = scores.T @ moments
        if study.sample.control is not None:
            # The likelihood is then conditional on the wage, so its scores are uncorrelated with
            # any function of the wage.
            shared = np.zeros_like(shared)
        variance = np.block([[variance, shared], [shared.T, moments.T @ moments]])
        below = np.zeros((len(to_coefficients), len(point)))
        effect = np.block([[effect, effect @ to_score], [below, to_coefficients]])
        scores = np.hstack([scores, moments])
    return _all(effect @ variance @ effect.T, scores @ effect.T, study.clusters)


def linear_covariances(study: Study, found: Linear) -> dict[str, Floats]:
    return _all(found.covariance, found.influence, study.clusters)


def dispersion(study: Study, likelihood: Likelihood, point: Floats) -> float:
    """The mean ratio of clustered variances to the Hessian's, which is near 1 if the model holds.

    Differences in the log likelihood overstate the evidence by about this factor.
    """
    sums = group_sums(likelihood.scores(point), study.clusters)
    return float(np.trace(np.linalg.solve(likelihood.curvature(point), sums.T @ sums)) / len(point))


def _all(plain: Floats, influence: Floats, clusters: Ints) -> dict[str, Floats]:
    clustered = cluster_covariance(influence, clusters)
    return {"hessian": plain, "robust": influence.T @ influence, "cluster": clustered}


def _slopes(likelihood: Likelihood, point: Floats) -> Floats:
    """(parameters, coordinates)."""
    moves = [
        likelihood.parameters(point + step).vector - likelihood.parameters(point - step).vector
        for step in _STEP * np.eye(len(point))
    ]
    return np.array(moves).T / (2 * _STEP)


def _first_stage(
    sample: Sample, likelihood: Likelihood, point: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each market's residuals times orthonormal instruments, and how the sums of those products
    move the first stage's coefficients and the likelihood's total score.
    """
    basis, root = np.linalg.qr(sample.instruments[1])
    outcomes = first_stage_outcomes(sample).values()
    residuals = [values - basis @ (basis.T @ values) for values in outcomes]
    to_coefficients = block_diag(*[np.linalg.inv(root)] * len(residuals))
    coefficients, parameters = first_stage_coefficients(sample), likelihood.parameters(point)
    nearby = [
        (likelihood.parameters(point + step), likelihood.parameters(point - step))
        for step in _STEP * np.eye(len(point))
    ]

    def score(change: Floats) -> Floats:
        """In the coordinates of `likelihood`, although other wages have other coordinates."""
        other = Likelihood(second_stage(sample, coefficients + change))
        turn = np.array([other.point(high) - other.point(low) for high, low in nearby])
        return turn @ other.value_and_gradient(other.point(parameters))[1] / (2 * _STEP)

    sizes = np.repeat([1e-2 * each.std() or 1.0 for each in residuals], len(root))
    to_score = [
        (score(size * axis) - score(-size * axis)) / (2 * size)
        for size, axis in zip(sizes, to_coefficients.T, strict=True)
    ]
    moments = np.hstack([basis * each[:, None] for each in residuals])
    return moments, to_coefficients, np.array(to_score).T
